"""What all filters share: they are densities of a whole series, which sum over hidden states."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxdiff._data.series import Panel
from jaxdiff._filters.kalman.start import diffuse_states
from jaxdiff._model.closed_forms import is_valid
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.observed import writes_law
from jaxdiff._model.system import counts_first_date, lower, process_of
from jaxdiff._model.vector import states_of
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Flag, Matrix, Rows, Scalar, Steps, Tails, Vector
from jaxdiff._transitions.density import Density
from jaxdiff._transitions.likelihood import Likelihood


class Filter(Density):
    def log_density(self, model: Diffusion, x: Rows, x0: Rows, dt: Steps, t0: Steps) -> Rows:
        raise ModelError(f"{self!r} needs a whole series. Use jaxdiff.log_likelihood.")


class Filtered(Likelihood):
    """A likelihood that is computed date by date."""

    data: Any

    @abc.abstractmethod
    def weights(self, model: Diffusion) -> Rows:
        """Of each of the `terms`: 0 for padding."""

    def near(self, model: Diffusion) -> Self:
        return self

    def is_resolved(self, model: Diffusion) -> Flag:
        return jnp.array(True)

    def is_possible(self, model: Diffusion) -> Flag:
        system = lower(model)
        regimes = system.each_regime() if system.switches else []
        return jnp.stack([*map(is_valid, [model, *regimes]), jnp.all(self.data.dt > 0)]).all()

    def total(self, model: Diffusion) -> Scalar:
        total = jnp.sum(jnp.where(self.weights(model) > 0, self.terms(model), 0.0))
        return jnp.where(self.is_possible(model), total, -jnp.inf)

    def score_products(self, model_at: Callable[[Vector], Diffusion], vector: Vector) -> Matrix:
        scores = self.scores(model_at, vector)
        scores = jnp.where(self.weights(model_at(vector))[:, None] > 0, scores, 0.0)
        return scores.T @ scores


def steps_before(dt: Steps) -> Rows:
    """A regime's move into a step takes the time of the step before, or else of the first."""
    return jnp.append(dt[0], dt[:-1]) if dt.ndim else dt[None]


def uncounted_dates(model: Diffusion, series: int) -> int:
    """The first dates that a likelihood is given: to settle the states that start diffusely."""
    if not (observed := lower(model).observed):
        return 1
    wandering = 0 if writes_law(observed) else int(diffuse_states(model).sum())
    return max(not counts_first_date(model), math.ceil(wandering / series))


class OfPanel(Filtered):
    data: Panel

    @property
    def is_causal(self) -> bool:
        return False

    def given(self, model: Any) -> int:
        return uncounted_dates(model, self.data.values.shape[1])

    def weights(self, model: Diffusion) -> Rows:
        return self.data.weight[self.given(model) :]

    def as_residuals(self, model: Any, tails: Array) -> Tails:
        """From the axes (date, series, side): the dates that count, and no axis for one series."""
        tails = tails[self.given(model) :]
        return tails[:, 0] if tails.shape[1] == 1 else tails

    def is_possible(self, model: Any) -> Flag:
        possible = super().is_possible(model)
        if lower(model).shows_exact_states:
            ranges = list(states_of(process_of(model)).values())
            for k, i in enumerate(model.observed.places(process_of(model))):
                possible &= jnp.all(
                    ranges[i].contains(self.data.values[:, k]) | ~self.data.mask[:, k]
                )
        return possible
