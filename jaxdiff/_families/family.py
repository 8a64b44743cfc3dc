"""All that differs between kinds of model, beyond the `Rules` that estimators need."""

import abc
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from jaxdiff._data.dataset import Dataset
from jaxdiff._estimation.coordinates import Coordinates
from jaxdiff._estimation.estimator import Estimator
from jaxdiff._estimation.problem import Problem
from jaxdiff._estimation.rules import Rules
from jaxdiff._estimation.status import Status
from jaxdiff._inference.delta import Derived
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.system import process_of
from jaxdiff._model.vector import states_of
from jaxdiff._numerics.interval import Interval
from jaxdiff._report.caution import Caution
from jaxdiff._report.page import Figure
from jaxdiff._runtime.shapes import Data, Scalar
from jaxdiff._simulation.simulate import Simulator
from jaxdiff._transitions.density import Density


class PlotData(NamedTuple):
    """A fit, as figures need it."""

    model: Diffusion
    derived: Derived
    transform: np.ndarray | None  # the probability integral transform, if there is a likelihood
    states: tuple[pd.DataFrame, pd.DataFrame] | None = None  # their means and spreads, if hidden
    curve: Any = None  # of a yield panel


class PathRequest(NamedTuple):
    """The paths that are wanted, from the end of a series."""

    t0: np.ndarray
    dt: np.ndarray  # from each date to the next, all the same
    step: np.ndarray  # of the series, which is how long a regime holds
    each: int  # for every vector of parameters
    seed: np.ndarray
    density: Density | None = None  # which finds the last state
    is_risk_neutral: bool = False
    has_noise: bool = True  # of measurement


class ForecastRequest(NamedTuple):
    """A later date, whose law is wanted given a series."""

    values: np.ndarray  # that came to pass, of each series
    horizon: float
    steps: int
    levels: np.ndarray  # of the quantiles
    length: int  # to pad the series to, so that many questions share their compiled code
    density: Density | None  # that is known to be accurate over one step


class Family(Rules):
    """One kind of model. `fit`, the tests, `sample`, `study` and reports ask it what to do."""

    @abc.abstractmethod
    def default_estimator(self, model: Diffusion) -> Estimator: ...

    @abc.abstractmethod
    def check_data(self, model: Diffusion, series: Dataset) -> None:
        """Raise a `DataError` if the model could not have made the series."""

    @abc.abstractmethod
    def derived(self, model: Diffusion, data: Data) -> Float[Array, " derived"]:
        """The quantities that the three methods below need, as a pure function of the model."""

    @abc.abstractmethod
    def derived_table(self, model: Diffusion, derived: Derived) -> pd.DataFrame:
        """The rows that a summary adds below the parameters, laid out as by `wald_table`."""

    @abc.abstractmethod
    def cautions(self, problem: Problem, derived: Derived, series: Dataset) -> list[Caution]:
        """Where the theory behind an estimate that converged does not hold."""

    @abc.abstractmethod
    def figures(
        self, series: Dataset, fits: Mapping[str, PlotData], forecast: pd.DataFrame | None
    ) -> list[Figure]:
        """For a report. The forecast is the first fit's, or without fits a posterior's."""

    @abc.abstractmethod
    def simulator(self, model: Diffusion, series: Dataset, density: Density | None) -> Simulator:
        """Of series that are observed as this one was."""

    @abc.abstractmethod
    def exact_forecast(
        self,
        model: Diffusion,
        series: Dataset,
        horizons: np.ndarray,
        levels: np.ndarray,
        density: Density | None,
    ) -> np.ndarray | None:
        """A row for each horizon, with the mean and the quantiles; None if it takes simulation."""

    @abc.abstractmethod
    def future_paths(
        self, coordinates: Coordinates, vectors: np.ndarray, series: Dataset, future: PathRequest
    ) -> np.ndarray:
        """By (path, date), with no date for the start. Several series add an axis."""

    @abc.abstractmethod
    def predict(
        self,
        coordinates: Coordinates,
        vector: np.ndarray,
        series: Dataset,
        question: ForecastRequest,
    ) -> np.ndarray:
        """A row for each series: the mean, the quantiles, and the log-density of what happened."""

    @abc.abstractmethod
    def one_step_means(self, model: Diffusion, data: Data, density: Density | None) -> Array:
        """Of each date after the first, given those before it. It is pure, by (date, series)."""

    @abc.abstractmethod
    def population(self, model: Diffusion, dt: Scalar, n: Scalar) -> Data:
        """Data of the total weight n, over which a sum is an expectation under the model."""

    def predict_each(
        self,
        coordinates: Coordinates,
        vector: np.ndarray,
        series: Dataset,
        questions: Mapping[int, ForecastRequest],
    ) -> Iterator[np.ndarray]:
        """`predict` from each of some places in the series, in order, given the dates up to it."""
        for origin, question in questions.items():
            yield self.predict(coordinates, vector, series.between(0, origin + 1), question)

    def uncounted(self, model: Diffusion, series: Dataset) -> int:
        """How many of the first dates the likelihood is given."""
        return 1

    def state_names(self, model: Diffusion) -> list[str]:
        return list(states_of(process_of(model)))

    def hopeless(self, derived: Derived) -> Status | None:
        """Why no better density would help, if the end of a search that failed shows that."""
        return None

    def unenforced_ranges(self, problem: Problem) -> dict[str, Interval]:
        """Of the states that a filter's estimate could take beyond their ends, by name."""
        return {}

    def may_need_restarts(self, coordinates: Coordinates) -> bool:
        """Whether an estimate could show that the likelihood has other maxima."""
        return False

    def restarts(self, fitted: Problem, data: Data) -> dict[Hashable, Diffusion]:
        """A few starts towards those. Equal keys lead to the same maximum."""
        return {}

    def padded(self, series: Dataset) -> Data:
        """The series in one of a few lengths, so that compiled code is shared."""
        length = 512
        while length < series.nobs:
            length *= 4 if length < 32_768 else 2
        return self.data(series.observations, length)
