"""An estimate with its problem and its series: what `Fit`, `compare` and `sample` build on."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from jaxdiff._data.dataset import Dataset
from jaxdiff._estimation.problem import Problem
from jaxdiff._estimation.result import Estimate, Status, details
from jaxdiff._filters.base import uncounted_dates
from jaxdiff._filters.choice import fallback_filter, finer, is_last_resort, reference_density
from jaxdiff._filters.columns import padded
from jaxdiff._filters.kalman.filter import Kalman
from jaxdiff._fitting import cautions, remarks
from jaxdiff._fitting.reflection import reflections
from jaxdiff._fitting.remarks import outlier
from jaxdiff._inference.delta import ACCURATE, Correction, Derived, correction
from jaxdiff._model import parameters
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.system import lower
from jaxdiff._model.vector import states_of
from jaxdiff._numerics.interval import Magnitude
from jaxdiff._report.caution import Caution, Concern
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Data, Tails
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._simulation.forecasts import one_step_means
from jaxdiff._transitions.density import Density, is_quasi, likelihood_of
from jaxdiff._transitions.likelihood import Likelihood

OPTIMISE_AFTER = 8  # fits, after which a loop is likely, and so worth optimising
_correction = compiled(correction, optimise_after=OPTIMISE_AFTER)
_EDGE = (
    "The likelihood is highest on an edge of the parameters, with no standard error for {}. The "
    "log-likelihood, the other errors, states and forecasts are those of the model in that limit."
)
_NO_EFFECTS = (
    "A subject's likelihood could not be averaged over its random effects. If the model fails at "
    "some values of a random parameter, as a stationary one does at a negative speed, declare its "
    "bounds, as in parameter(lower=0). Or make fewer parameters random."
)


@compiled
def _residuals(likelihood: Likelihood, model: Diffusion) -> Tails:
    return likelihood.residuals(model)


def state_moments(likelihood: Likelihood, model: Diffusion, smooth: bool) -> tuple[Array, Array]:
    """The means and the spreads by date, in the order of `System.state_names`."""
    beliefs, names = likelihood.near(model).beliefs(model, smooth=smooth), lower(model).state_names
    (means, spreads), chances = beliefs.moments(), beliefs.chances.sum(axis=2)
    if lower(model).switches:
        means = jnp.hstack([means, chances])
        spreads = jnp.hstack([spreads, jnp.sqrt(chances * jnp.abs(1 - chances))])
    return means[:, -len(names) :], spreads[:, -len(names) :]


states_by, _one_step_means = compiled(state_moments), compiled(one_step_means)


def listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def prepare_accuracy(problem: Problem, data: Data, runs: int) -> None:
    """Start compiling what `Outcome.measured` will run."""
    coordinates, count = problem.coordinates, len(problem.coordinates.names)
    if better := problem.density and reference_density(coordinates.template, problem.density):
        matrix = np.zeros((count, count))
        result = np.zeros(count), matrix, np.zeros(()), matrix
        _correction.prepare(
            likelihood_of(coordinates.template, better, data), coordinates, *result, runs=runs
        )


def prepare_residuals(problem: Problem, data: Data) -> None:
    if problem.density:
        _residuals.prepare(problem.likelihood(data), problem.coordinates.template)


@dataclasses.dataclass(frozen=True, eq=False)
class Outcome:
    problem: Problem
    series: Dataset
    estimate: Estimate  # in NumPy's arrays
    derived: Derived
    density_was_open: bool  # or the user chose it
    lead: float | None = None  # in the log-likelihood, over another maximum that was found
    replaces: str | None = None  # what was tried first, and failed
    origin: "Outcome | None" = None  # whose estimates these are, if they were applied to other data

    @property
    def estimated(self) -> "Outcome":
        """With the sample that the estimates are from, on which all inference rests."""
        return self.origin or self

    @functools.cached_property
    def data(self) -> Data:
        return padded(self.model, self.series.observations)

    @functools.cached_property
    def model(self) -> Diffusion:
        return jax.tree.map(
            lambda leaf: jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf,
            self.estimate.model,
        )

    @property
    def names(self) -> list[str]:
        return list(self.problem.coordinates.names)

    @property
    def coordinates(self) -> Coordinates:
        """With the fitted model as their template."""
        return Coordinates(self.model, self.problem.coordinates.names)

    @property
    def params(self) -> pd.Series:
        values = parameters.values(self.estimate.model)
        return pd.Series([float(values[name]) for name in self.names], self.names, float)

    @property
    def bse(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self.covariance)), self.names).mask(self.has_no_error)

    @property
    def covariance(self) -> np.ndarray:
        """The estimator's own. It means nothing in the rows that have no error."""
        return np.asarray(details(self.estimate).covariance)

    @property
    def inverse_hessian(self) -> np.ndarray:
        return np.asarray(details(self.estimate).inverse_hessian)

    @property
    def has_no_error(self) -> np.ndarray:
        return np.isin(self.names, self.vanished) | np.asarray(details(self.estimate).undetermined)

    def given_the_edge(self, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fewest parameters whose holding pins the edge down, and the covariance given those.

        As a speed falls to zero its level runs off, but their product is still to be estimated.
        """
        values, bounds = self.params.to_numpy(), self.problem.coordinates.bounds
        sizes = np.abs(
            [
                min(v - b.lower, b.upper - v) if b.bounded else v
                for v, b in zip(values, bounds, strict=True)
            ]
        )
        held = np.zeros(values.size, bool)
        for i in sorted(np.flatnonzero(self.has_no_error), key=lambda i: not bounds[i].bounded):
            if covariance[i, i] >= (3 * sizes[i]) ** 2 or not held.any():
                shared, held[i] = covariance[i], True
                covariance = covariance - np.outer(shared, shared / (shared[i] or 1.0))
        return held, np.where(held[:, None] | held, 0.0, covariance)

    @property
    def vanished(self) -> list[str]:
        """The noises that have run to zero."""
        pairs = zip(self.names, self.problem.coordinates.bounds, strict=True)
        noises = [name for name, bounds in pairs if isinstance(bounds, Magnitude)]
        values = parameters.values(self.estimate.model) if noises else {}
        return [name for name in noises if values[name] == 0]

    @property
    def counted_rows(self) -> np.ndarray:
        """The places of the dates whose values the likelihood counts."""
        given = uncounted_dates(self.model, self.series.table.shape[1])
        return np.arange(given, len(self.series.labels))

    @property
    def counted(self) -> Any:
        return self.series.labels[self.counted_rows]

    @property
    def size(self) -> int:
        """How many dates the likelihood counts."""
        return self.counted_rows.size

    def of_counted(self, values: Any) -> np.ndarray:
        """What a likelihood gives for each of those dates, without its padding."""
        return np.asarray(values)[: self.counted_rows.size]

    @functools.cached_property
    def is_quasi(self) -> bool:
        return self.problem.density is not None and is_quasi(self.problem.density, self.model)

    @property
    def fixed(self) -> dict[str, float]:
        values = parameters.values(self.estimate.model)
        return {name: float(value) for name, value in values.items() if name not in self.names}

    @property
    def status(self) -> Status:
        return Status(int(self.estimate.status))

    @property
    def converged(self) -> bool:
        return self.status is Status.converged

    @property
    def is_on_edge(self) -> bool:
        is_named = self.status in (Status.no_mean_reversion, Status.on_boundary)
        return is_named and bool(details(self.estimate).is_on_edge)

    @property
    def has_estimate(self) -> bool:
        return self.converged or self.is_on_edge

    @property
    def failure(self) -> str:
        """The status's remedy, with the parameters that caused it."""
        if self.is_on_edge:
            lost = list(itertools.compress(self.names, details(self.estimate).undetermined))
            return f"{self.status.remedy} {_EDGE.format(listed(lost) or 'some of them')}"
        if self.status is Status.no_mode and getattr(self.model, "random", None):
            return _NO_EFFECTS + f" Otherwise: {self.status.remedy}" * lower(self.model).is_hidden
        blamed = list(itertools.compress(self.names, self.estimate.blamed))
        remedy = self.status.remedy + (f" This concerns {listed(blamed)}." if blamed else "")
        return f"{wild.text} Otherwise: {remedy}" if (wild := outlier(self.series)) else remedy

    def require_estimate(self) -> None:
        if not self.has_estimate:
            self.require_convergence()

    def require_convergence(self) -> None:
        if not self.converged:
            raise ModelError(f"This needs a fit that converged. {self.failure}")

    @functools.cached_property
    def is_approximate(self) -> bool:
        """Whether it maximises a likelihood other than the exact one."""
        density = self.problem.density
        return density is not None and reference_density(self.model, density) is not None

    @functools.cached_property
    def measured(self) -> tuple[Density, Correction]:
        """For an approximate estimate: a better density, and what that changes."""
        better = self.problem.density and reference_density(self.model, self.problem.density)
        assert better

        def step(likelihood: Likelihood) -> Correction:
            result = self.params.to_numpy(), self.covariance, self.estimate.llf
            return _correction(likelihood, self.problem.coordinates, *result, self.inverse_hessian)

        def measure(density: Density) -> tuple[Density, Correction]:
            found = step(likelihood_of(self.model, density, self.data))
            if self.is_on_edge and ACCURATE <= found.move < math.inf:
                # The fit's own score points over the edge, and that part of the step is no error.
                own = step(self.problem.likelihood(self.data))
                found = found._replace(move=np.abs(found.moves - own.moves).max())
            return density, found

        found = measure(better)
        if self.is_quasi and not found[1].resolved:  # a grid that has lost the state says nothing
            return measure(fallback_filter(self.model, better) or better)
        doubtful = self.has_estimate and not found[1].resolved and found[1].move >= ACCURATE
        again = finer(better) if doubtful and not is_last_resort(better) else None
        return measure(again) if again else found

    @property
    def accuracy(self) -> float:
        if self.origin:
            return self.origin.accuracy
        if not self.has_estimate or self.problem.density is None:
            return math.nan
        return float(self.measured[1].move) if self.is_approximate else 0.0

    @property
    def ideal(self) -> str:
        """Whose estimate `accuracy` is the distance to."""
        return "a finer filter's" if is_quasi(self.measured[0], self.model) else "the exact one"

    @functools.cached_property
    def residuals(self) -> Float[np.ndarray, "dates *series 2"]:
        self.require_estimate()
        tails = _residuals(self.problem.likelihood(self.data), self.model)
        return self.of_counted(tails)

    @functools.cached_property
    def one_step_means(self) -> Float[np.ndarray, "dates series"]:
        """Of the dates that are counted. A first date that counts has no date before it."""
        self.require_estimate()
        means = _one_step_means(self.model, self.problem.likelihood(self.data), self.data)
        means = means[: self.series.nobs]
        return np.vstack([np.full(means.shape[1], np.nan), means])[-len(self.counted) :]

    def states(self, *, smooth: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
        self.require_estimate()
        found = states_by(self.problem.likelihood(self.data), self.model, smooth)
        labels = self.series.labels
        means, spreads = (
            pd.DataFrame(v[: len(labels)], labels, lower(self.model).state_names) for v in found
        )
        return means, spreads

    @functools.cached_property
    def _strays(self) -> list[Caution]:
        """Kalman's filter can take a state beyond its range."""
        system = lower(self.model)
        ranges = {name: ends for name, ends in states_of(system.process).items() if ends.bounded}
        is_checked = system.shows_all_states and system.is_noiseless
        if is_checked or not (ranges and isinstance(self.problem.density, Kalman)):
            return []
        return cautions.of_strays(ranges, *self.states(smooth=True))

    @functools.cached_property
    def _reflections(self) -> list[Caution]:
        return reflections(self.model, self.series)

    def _of_theory(self) -> list[Caution]:
        """But for that of the first value, the theory behind them is of a regular maximum."""
        found = remarks.cautions(self.problem, self.derived, self.series)
        return [each for each in found if self.converged or each.concern is Concern.first_value]

    def cautions(self, *, in_full: bool = False) -> list[Caution]:
        """Only `in_full` do they measure a density that the user chose, which takes time."""
        found = [Caution(Concern.replaced, self.replaces, warns=False)] if self.replaces else []
        found += cautions.of_held(self.estimate.model)
        if not self.converged:
            found.append(Caution(Concern.failure, self.failure))
        if not self.has_estimate:
            return found
        found += self._of_theory() + self._strays
        found += cautions.of_few_dates(self.coordinates, self.series, len(self.counted))
        found += self._reflections + cautions.of_maximum(self.vanished, self.lead)
        found += cautions.of_method(self.problem, self.series, is_quasi=self.is_quasi)
        was_open = self.density_was_open
        if (in_full or was_open) and self.accuracy >= ACCURATE:
            found.append(
                cautions.inaccurate(self.problem, self.accuracy, self.ideal, was_open=was_open)
            )
        return found
