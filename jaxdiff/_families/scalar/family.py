"""The family itself: it hands each job to the file that does it."""

import math
from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from jaxdiff._data.dataset import Dataset
from jaxdiff._data.observations import Observations, as_transitions, require_one_series
from jaxdiff._data.transitions import Transitions
from jaxdiff._estimation.coordinates import Coordinates
from jaxdiff._estimation.estimator import Estimator
from jaxdiff._estimation.gmm import GMM
from jaxdiff._estimation.mle import MLE
from jaxdiff._estimation.problem import Problem
from jaxdiff._estimation.rules import Cause, Ending, Minimizer, Searched
from jaxdiff._estimation.status import Status
from jaxdiff._families import sampled
from jaxdiff._families.family import Family, ForecastRequest, PathRequest, PlotData
from jaxdiff._families.scalar import remarks
from jaxdiff._families.scalar.barrier import clear_of_zeros, is_pinched
from jaxdiff._families.scalar.figures import figures
from jaxdiff._families.scalar.forecast import by_quadrature, predictive_paths, scored
from jaxdiff._families.scalar.population import population
from jaxdiff._families.scalar.reversion import pull_per_step
from jaxdiff._families.scalar.spike import is_spike, short_of_the_spike
from jaxdiff._families.scalar.start import automatic_starts
from jaxdiff._filters.choice import over_any_step
from jaxdiff._inference.delta import Derived
from jaxdiff._model.closed_forms import closed_forms, underlying, underlying_data
from jaxdiff._model.diffusion import Diffusion, domain, drift, volatility
from jaxdiff._model.jumps import all_jump_rates, has_jumps
from jaxdiff._model.structure.facts import uses_time
from jaxdiff._numerics.optimize.minimize import Minimum
from jaxdiff._report.caution import Caution
from jaxdiff._report.page import Figure
from jaxdiff._runtime.shapes import Floats, Scalar
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._simulation.paths import best_scheme
from jaxdiff._simulation.simulate import Simulator
from jaxdiff._transitions.density import Density
from jaxdiff._transitions.exact.density import has_exact_law
from jaxdiff._transitions.moments.conditional import moments_of_change

_by_quadrature, _predictive_paths = compiled(by_quadrature), compiled(predictive_paths)
_MOST_STEPS = 2000
_scored = compiled(scored, optimise_after=200)


@compiled
def _probe(model: Diffusion) -> Floats:
    """The coefficients at a few points: they change with an edit, but not with a release."""
    x = domain(model).constrain(jnp.array([-7.1, -3.3, -0.4, 0.013, 0.07, 0.6, 2.2]))
    t = jnp.array([0.0, 0.3, 1.1, 2.7, 9.4, 31.2, 0.8])
    rows = [drift(model, x, t), volatility(model, x, t)]
    if has_jumps(model):
        rows += list(all_jump_rates(model, x, t, 4))
    return jnp.nan_to_num(jnp.concatenate([x, *rows]))


def _end(series: Dataset) -> tuple[np.ndarray, np.ndarray]:
    return np.asarray(series.values[-1]), np.asarray(series.observations.times[-1])


class ScalarFamily(Family):
    def data(self, observations: Observations, length: int | None = None) -> Transitions:
        return as_transitions(observations, length)

    def starts(self, coordinates: Coordinates, data: Transitions) -> list[Diffusion]:
        return automatic_starts(coordinates, data)

    def search(
        self,
        objective_near: Callable[[Diffusion], Searched],
        minimizer: Minimizer,
        coordinates: Coordinates,
        start: Diffusion,
        data: Transitions,
    ) -> tuple[Minimum, Searched]:
        if has_jumps(start):
            minimizer = short_of_the_spike(minimizer, coordinates, data)
        return clear_of_zeros(objective_near, minimizer, coordinates, start, data)

    def causes(self, model: Diffusion, data: Transitions, ending: Ending) -> list[Cause]:
        rows = underlying_data(model, data)
        pull, lag_slope = pull_per_step(underlying(model), rows), rows.lag_slope()
        faded = (pull > 0) & (pull * data.n < 0.05)
        growing = ~ending.arrived & (lag_slope >= 1) & (pull > 0 if has_jumps(model) else True)
        is_held = abs(pull_per_step(underlying(ending.nearby), rows) - pull) < 1e-9 * abs(pull)
        return [
            ((lag_slope <= 0) & (ending.failed | (pull >= 1) & ~is_held), Status.negative_slope),
            (
                ending.failed & ending.is_likelihood & is_spike(model, data),
                Status.vanishing_diffusion,
            ),
            (~ending.arrived & is_pinched(model, data), Status.vanishing_diffusion),
            (ending.failed & (faded | growing), Status.no_mean_reversion),
        ]

    def default_estimator(self, model: Diffusion) -> Estimator:
        return GMM() if has_jumps(model) and not closed_forms(model).prefers_transform else MLE()

    def check_data(self, model: Diffusion, series: Dataset) -> None:
        require_one_series(series.values)
        series.require_inside(domain(model), type(model).__name__)

    def derived(self, model: Diffusion, data: Transitions) -> Float[Array, " 4"]:
        return remarks.quantities(model, data)

    def hopeless(self, derived: Derived) -> Status | None:
        # Well under 1, the likelihood rises all the way into the zero, whatever the density.
        return Status.vanishing_diffusion if derived.value[remarks.PINCH_RATIO] < 0.5 else None

    def derived_table(self, model: Diffusion, derived: Derived) -> pd.DataFrame:
        return remarks.table(model, derived)

    def cautions(self, problem: Problem, derived: Derived, series: Dataset) -> list[Caution]:
        found = remarks.feller(problem, derived) + remarks.short_span(derived, series.span)
        if uses_time(problem.coordinates.template):  # a season correlates the moves too
            return found
        return found + remarks.looks_averaged(series.values)

    def figures(
        self, series: Dataset, fits: Mapping[str, PlotData], forecast: pd.DataFrame | None
    ) -> list[Figure]:
        return figures(series, fits, forecast)

    def simulator(self, model: Diffusion, series: Dataset, density: Density | None) -> Simulator:
        observed = series.observations
        start = series.values[0], observed.times[0]
        return Simulator.of(model, series.nobs, observed.dt, *start, best_scheme(model))

    def exact_forecast(
        self,
        model: Diffusion,
        series: Dataset,
        horizons: np.ndarray,
        levels: np.ndarray,
        density: Density | None,
    ) -> np.ndarray | None:
        if not has_exact_law(model):
            return None
        return np.asarray(_by_quadrature(model, *_end(series), horizons, levels))

    def future_paths(
        self, coordinates: Coordinates, vectors: np.ndarray, series: Dataset, future: PathRequest
    ) -> np.ndarray:
        rows, dt = future.dt.size, future.dt[0]
        parts = max(min(math.ceil(dt / future.step / 4), _MOST_STEPS // rows), 1)  # a scheme's
        future = future._replace(dt=np.full(rows * parts, dt / parts), density=None)
        paths = _predictive_paths(coordinates, vectors, _end(series)[0], future)
        return np.asarray(paths)[:, parts::parts]

    def predict(
        self,
        coordinates: Coordinates,
        vector: np.ndarray,
        series: Dataset,
        question: ForecastRequest,
    ) -> np.ndarray:
        (x0, t0), dt = _end(series), question.horizon
        one_step = question.density if question.steps == 1 else None
        if density := one_step or over_any_step(coordinates.template):
            move = np.array([x0, question.values[0], dt, t0])
            found = _scored(coordinates, vector, density, move, question.levels)
            if not np.isnan(found).any():
                return np.asarray(found)[None]
        steps = np.full(question.steps, dt / question.steps)
        future = PathRequest(t0, steps, np.asarray(steps[0]), sampled.PATHS, np.asarray(0))
        paths = self.future_paths(coordinates, vector[None], series, future)
        return sampled.from_draws(paths[:, -1], question)

    def one_step_means(self, model: Diffusion, data: Transitions, density: Density | None) -> Array:
        return data.x0[:, None] + moments_of_change(model, data.x0, data.dt, data.t0, 1)

    def population(self, model: Diffusion, dt: Scalar, n: Scalar) -> Transitions:
        return population(model, dt, n)

    def fingerprint(self, model: Diffusion) -> list[float]:
        return _probe(model).tolist()
