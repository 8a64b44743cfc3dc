"""What estimators need to know of a model's family."""

import abc
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx

from jaxdiff._data.observations import Observations
from jaxdiff._estimation.coordinates import Coordinates
from jaxdiff._estimation.status import Status
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._numerics.optimize.minimize import Minimum, Objective
from jaxdiff._runtime.shapes import Count, Data, Flag


class Ending(NamedTuple):
    """How a search ended, as far as the objective alone shows."""

    arrived: Flag
    failed: Flag  # also if it arrived on a boundary or a flat
    is_likelihood: bool  # which may grow without limit, as other objectives do not
    nearby: Diffusion  # with every free parameter changed a little


Cause = tuple[Flag, Status | Count]  # whether it applies, and the status that it gives
Minimizer = Callable[..., Minimum]  # of an objective, a start and perhaps a `guess`
Searched = TypeVar("Searched", bound=Objective)


class Rules(eqx.Module):
    @abc.abstractmethod
    def data(self, observations: Observations, length: int | None = None) -> Data:
        """The series as estimators take it, padded to `length` dates if that is given."""

    @abc.abstractmethod
    def starts(self, coordinates: Coordinates, data: Data) -> list[Diffusion]:
        """Where to search from: one start, or several if one search would miss an optimum."""

    @abc.abstractmethod
    def search(
        self,
        objective_near: Callable[[Diffusion], Searched],
        minimizer: Minimizer,
        coordinates: Coordinates,
        start: Diffusion,
        data: Data,
    ) -> tuple[Minimum, Searched]:
        """Minimise a negative log-likelihood, clear of the family's own pitfalls."""

    @abc.abstractmethod
    def causes(self, model: Diffusion, data: Data, ending: Ending) -> list[Cause]:
        """The family's own reasons for a failure, the likeliest first."""

    @abc.abstractmethod
    def fingerprint(self, model: Diffusion) -> list[float]:
        """Numbers that change when the model is edited, but not with a release."""
