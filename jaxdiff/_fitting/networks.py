"""The fit of a model that holds a network, and what can be said of it."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._data.dataset import Dataset
from jaxdiff._data.subjects import Subjects
from jaxdiff._estimation.problem import Problem
from jaxdiff._estimation.result import Status
from jaxdiff._estimation.training import Training, dates_held_back
from jaxdiff._filters.choice import choose_density, finer
from jaxdiff._filters.columns import padded
from jaxdiff._filters.pooled import Pooled, subject
from jaxdiff._fitting import remarks
from jaxdiff._fitting.outcome import Outcome, listed
from jaxdiff._fitting.subjects import PooledOutcome
from jaxdiff._model.diffusion import Diffusion, name_of
from jaxdiff._model.networks import count_weights, network_names
from jaxdiff._model.population import is_population
from jaxdiff._model.system import lower
from jaxdiff._model.vector import drift_vector
from jaxdiff._report.caution import Caution, Concern
from jaxdiff._runtime.errors import DataError
from jaxdiff._runtime.shapes import Data, Scalar, State
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._transitions.density import Density
from jaxdiff._transitions.likelihood import Likelihood
from jaxdiff._transitions.local import Euler, ShojiOzaki

_LEAST_HELD_BACK = 4  # dates
_COARSE = 0.05  # the share of the drift and the volatility that Euler's likelihood may miss
_BEHIND = 5.0  # in the log-likelihood, which chance seldom explains
_NO_ERRORS = (
    "Training stops short of a maximum, so there are no standard errors, AIC or BIC, and the "
    "log-likelihood flatters the model. Judge it by backtest."
)
_EULER = (
    "The steps are long for Euler's likelihood: the drift and the volatility come out about {:.0%} "
    "too small. Use a shorter step, or jaxdiff.Training(jaxdiff.{}())."
)
_WORSE = (
    "On the dates that were held back, a random walk does better by {:.1f} in the log-likelihood. "
    "A network learns best if its inputs and outputs are of the size 1, so scale them in the model."
)
_FAILURES = {
    Status.out_of_steps: "It was still learning at its last step. Raise Training(steps=...).",
    Status.not_finite: (
        "The likelihood or its gradient is not finite. Check that the diffusion is positive at the "
        "start, or lower the optimiser's learning rate."
    ),
    Status.unresolved: "The density cannot follow the network. Leave it out, or use tanh.",
}
_solve = compiled(Problem.solve)


@compiled
def _held_back(
    likelihood: Likelihood, model: Diffusion, data: Data, share: float
) -> tuple[Array, Array, Array]:
    """The log-likelihood of those dates; and the weights of the dates that train, and of those."""
    kept, held = dates_held_back(model, data, share)
    return likelihood.during(held, model)(model), kept, held


@compiled
def _eulers_error(model: Diffusion, data: Data) -> Scalar:
    """Half of the step times the drift's typical slope, which is the first term that it omits."""

    def of_series(model: Diffusion, data: Data) -> Scalar:
        def one(x: State, t: Scalar) -> Scalar:
            slopes = jax.jacfwd(drift_vector, 1)(model, x, t)
            return jnp.sqrt(jnp.sum(jnp.abs(slopes * slopes.T)) / len(x))  # which has no units

        return data.mean(jax.vmap(one)(data.by_date()[:-1], data.t0) * data.dt) / 2

    if not is_population(model):
        return of_series(model, data)
    places = jnp.arange(min(model.count, 50))
    return jax.lax.map(lambda i: of_series(model.member(i), subject(data, i)), places).mean()


def _own_density(problem: Problem) -> Density | None:
    return problem.density.density if isinstance(problem.density, Pooled) else problem.density


@dataclasses.dataclass(frozen=True, eq=False)
class Trained(Outcome):
    @property
    def has_no_error(self) -> np.ndarray:
        return np.ones(len(self.names), bool)

    @property
    def is_approximate(self) -> bool:
        """Its accuracy would be in standard errors, so none is measured."""
        return False

    @property
    def accuracy(self) -> float:
        return math.nan

    @property
    def failure(self) -> str:
        return _FAILURES.get(self.status, self.status.remedy)

    @functools.cached_property
    def eulers_error(self) -> float:
        is_eulers = isinstance(_own_density(self.problem), Euler)
        return float(_eulers_error(self.model, self.data)) if is_eulers else 0.0

    @functools.cached_property
    def _split(self) -> tuple[Array, Array, Array]:
        method, likelihood = self.problem.method, self.problem.likelihood(self.data)
        assert isinstance(method, Training)
        return _held_back(likelihood, self.model, self.data, method.held_back)

    @property
    def lead_over_a_walk(self) -> float:
        """On the dates that were held back. NaN unless the states are seen exactly."""
        if lower(self.model).is_hidden:
            return math.nan
        (llf, kept, held), data = self._split, jax.device_get(self.data)
        roots = np.sqrt(np.reshape(data.dt, (*data.dt.shape, 1)) + 0 * kept[..., None])
        moves = np.reshape(data.x - data.x0, (*kept.shape, -1)) / roots
        covariance = moves[kept > 0].T @ moves[kept > 0] / kept.sum()
        later, size = moves[held > 0], moves.shape[-1]
        squares = np.sum(later @ np.linalg.pinv(covariance) * later, axis=1)
        constant = np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
        return float(llf + np.sum(squares / 2 + constant + size * np.log(roots[held > 0, 0])))

    def facts(self) -> dict[str, str]:
        found = {"Weights": f"{count_weights(self.model):,} in {listed(network_names(self.model))}"}
        if not self.has_estimate:
            return found
        (llf, _, held), lead = self._split, self.lead_over_a_walk
        beside = f", {abs(lead):.2f} {'above' if lead > 0 else 'below'} a random walk's"
        text = f"{llf:.2f} over {held.sum():.0f} of them" + beside * math.isfinite(lead)
        return found | {"Held back": text, "Steps": str(self.estimate.steps)}

    def cautions(self, *, in_full: bool = False) -> list[Caution]:
        if self.origin:
            return self.origin.cautions()
        found = [v for v in super().cautions() if v.concern is not Concern.quasi]
        if not self.has_estimate:
            return found
        if self.eulers_error > _COARSE:
            better = "ShojiOzaki" if lower(self.model).is_plain else "Kalman"
            text = _EULER.format(self.eulers_error, better)
            found.append(Caution(Concern.inaccurate, text, warns=self.density_was_open))
        if (lead := self.lead_over_a_walk) < -_BEHIND:
            found.append(Caution(Concern.inaccurate, _WORSE.format(-lead)))
        return [*found, Caution(Concern.undetermined, _NO_ERRORS, warns=False)]


@dataclasses.dataclass(frozen=True, eq=False)
class _PooledTrained(Trained, PooledOutcome):
    pass


def outcome_class(problem: Problem, series: Dataset) -> type[Outcome]:
    if isinstance(problem.method, Training):
        return _PooledTrained if isinstance(series, Subjects) else Trained
    return PooledOutcome if isinstance(series, Subjects) else Outcome


def train(problem: Problem, series: Dataset, density_is_open: bool) -> Outcome:
    """Where Euler's steps prove too long for one state, it trains on with a better density."""
    template, method = problem.coordinates.template, problem.method
    assert isinstance(method, Training)
    if series.nobs < (least := math.ceil(_LEAST_HELD_BACK / method.held_back)):
        raise DataError(
            f"{name_of(template)} holds a network, which needs at least {least + 1} "
            f"observations, not {series.nobs + 1}. Use a longer series, or hold more back."
        )
    estimate = _solve(problem, padded(template, series.observations))
    derived = remarks.nothing_derived(len(problem.coordinates.names))
    fit = outcome_class(problem, series)(problem, series, estimate, derived, density_is_open)
    assert isinstance(fit, Trained)
    better = finer(problem.density) if problem.density and fit.status is Status.unresolved else None
    if density_is_open and fit.converged and lower(template).is_plain:
        better = choose_density(template, ShojiOzaki()) if fit.eulers_error > _COARSE else None
    if better is None:
        return fit
    return train(problem.with_density(better).from_start(fit.model), series, density_is_open)
