"""The law of a later value: in closed form where there is one, and else from paths."""

import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxdiff._data.covariates import Schedules
from jaxdiff._data.dataset import Dataset
from jaxdiff._data.observations import Observations
from jaxdiff._data.series import as_panel
from jaxdiff._filters.base import steps_before, uncounted_dates
from jaxdiff._filters.choice import choose_density, over_any_step
from jaxdiff._filters.columns import data_for
from jaxdiff._filters.covariates import bound, round_length, with_covariates_in
from jaxdiff._filters.kalman import filter as kalman
from jaxdiff._filters.kalman.filter import Kalman
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.covariates import during, schedules_in
from jaxdiff._model.diffusion import Diffusion, domain
from jaxdiff._model.jumps import rates_at
from jaxdiff._model.observed import Only, StateSpace, reader
from jaxdiff._model.periods import with_period
from jaxdiff._model.system import in_regime, lower, process_of
from jaxdiff._model.vector import ends_of, has_several_states, states_of
from jaxdiff._runtime.shapes import Count, Data, Floats, Rows, Scalar, State, Steps, Vector
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._simulation.futures import PathRequest, Plan, likelihood_for, paths_from, period_ahead
from jaxdiff._transitions.affine.in_time import (
    integrated,
    is_found_normal,
    is_integrated,
    normal_law,
)
from jaxdiff._transitions.density import Density, likelihood_of
from jaxdiff._transitions.exact.density import Exact, has_exact_law
from jaxdiff._transitions.likelihood import Beliefs, Likelihood
from jaxdiff._transitions.moments import vector as vector_moments
from jaxdiff._transitions.moments.conditional import moments_of_change
from jaxdiff._transitions.next_values import next_values

PATHS = 10_000
_DEGREES = 4  # of the kernel, whose heavy tails keep one surprise from deciding a mean score
_predictions, _model_at = compiled(kalman.predictions), compiled(Coordinates.from_vector)


class ForecastRequest(NamedTuple):
    """A later date, whose law is wanted given a series."""

    values: np.ndarray  # that came to pass, of each series
    horizon: float
    steps: int
    levels: np.ndarray  # of the quantiles
    length: int  # to pad the series to, so that many requests share their compiled code
    density: Density | None  # that is known to be accurate over one step
    covariates: Schedules  # from the origin on
    seed: int = 0  # each origin's own, or all would share one error of simulation

    @property
    def dt(self) -> np.ndarray:
        return np.full(self.steps, self.horizon / self.steps)


Requests = Mapping[int, ForecastRequest]  # by the place of the origin in the series, in order


def mean_and_quantiles(
    model: Diffusion, density: Density, x0: Scalar, dt: Scalar, t0: Scalar, levels: Array
) -> Array:
    if isinstance(density, Exact) and is_found_normal(model):  # x0 says little of its spread
        law, scores = normal_law(model, dt, t0), jnp.append(0.0, ndtri(levels))
        return law.intercept + law.slope * x0 + jnp.sqrt(law.variance) * scores
    states, (x, masses) = domain(model), next_values(model, density, x0, dt, t0, 400, 2)
    # The law is nearly linear from its normal score to the unbounded coordinate.
    edges = states.unconstrain(x[1:-1]).reshape(-1, 2) @ jnp.array([1 - 3**0.5, 1 + 3**0.5]) / 2
    scores = ndtri(jnp.clip(jnp.cumsum(masses)[2:-1:2] / masses.sum(), 1e-15, 1 - 1e-15))
    quantiles = states.constrain(jnp.interp(ndtri(levels), scores, edges))
    found = jnp.append(masses @ x / masses.sum(), quantiles)
    return jnp.where(jnp.abs(masses.sum() - 1) < 0.01, found, jnp.nan)


@compiled
def _by_quadrature(model: Diffusion, x0: Scalar, t0: Scalar, spans: Rows, levels: Array) -> Array:
    return jax.lax.map(lambda dt: mean_and_quantiles(model, Exact(), x0, dt, t0, levels), spans)


@functools.partial(compiled, optimise_after=200)
def _scored(
    coordinates: Coordinates, vector: Vector, density: Density, move: Floats, levels: Array
) -> Array:
    """The mean, the quantiles and the log-density of x, for the move (x0, x, dt, t0)."""
    x0, x, dt, t0 = move
    model = during(coordinates.from_vector(vector), t0)
    score = density.log_density(model, domain(model).sanitize(x)[None], x0[None], dt, t0)
    score = jnp.where(domain(model).contains(x), score, -jnp.inf)
    return jnp.append(mean_and_quantiles(model, density, x0, dt, t0, levels), score)


def _by_kalman(
    model: Diffusion,
    series: Dataset,
    steps: np.ndarray,
    ahead: Schedules,
    length: int | None,
    density: Any,
) -> tuple[np.ndarray, np.ndarray]:
    """Means and spreads by (step, series): the filter runs on through dates with no values."""
    model = with_period(model, period_ahead(model, series, steps))
    later = slice(len(series.values), len(series.values) + steps.size)
    model = bound(model, series.followed_by(0.0, steps, ahead), round_length(length or later.stop))
    data = as_panel(series.followed_by(np.nan, steps, {}), length)
    means, variances = _predictions(model, data, density if isinstance(density, Kalman) else None)
    return np.asarray(means[later]), np.sqrt(variances[later])


def _for_kalman(model: Diffusion) -> Diffusion:
    """A Gaussian model with covariates is carried from step to step, as the filter does."""
    if lower(model).is_hidden or not (schedules_in(model) and is_integrated(model)):
        return model
    return StateSpace(model, Only(*states_of(model)))


def exact_forecast(
    model: Diffusion,
    series: Dataset,
    spans: np.ndarray,
    levels: np.ndarray,
    density: Any,
    ahead: Schedules,
) -> np.ndarray | None:
    """A row for each horizon, with the mean and the quantiles; None if it takes simulation."""
    from scipy.stats import norm

    model = _for_kalman(model)
    if lower(model).is_plain and has_exact_law(model):
        end = map(np.asarray, (series.values[-1], series.observations.times[-1]))
        return np.asarray(_by_quadrature(model, *end, spans, levels))
    if not lower(model).observed or kalman.exactness(model) != "exact":
        return None
    means, spreads = _by_kalman(model, series, np.diff(spans, prepend=0), ahead, None, density)
    return means[..., None] + spreads[..., None] * np.append(0, norm.ppf(levels))


def known_future(model: Diffusion, series: Dataset, origin: int, steps: np.ndarray) -> Schedules:
    """The model's covariates as they came to pass, over these steps from a date."""
    if not schedules_in(model):
        return {}
    ahead = series.later_covariates(origin, steps)
    return schedules_in(with_covariates_in(model, ahead, np.full(steps.size + 1, np.nan)))


def _in_closed_form(
    coordinates: Coordinates, vector: np.ndarray, past: Dataset, asked: ForecastRequest
) -> np.ndarray | None:
    from scipy.stats import norm

    template, density = coordinates.template, asked.density
    if asked.steps > 1 and schedules_in(template) and not lower(template).is_hidden:
        if not is_integrated(template):
            return None
        template, density = _for_kalman(template), None
    if lower(template).is_plain:
        if not (density := (density if asked.steps == 1 else None) or over_any_step(template)):
            return None
        move = [past.values[-1], asked.values[0], asked.horizon, past.observations.times[-1]]
        found = _scored(coordinates, vector, density, np.array(move), asked.levels)
        return None if np.isnan(found).any() else np.asarray(found)[None]
    if not isinstance(density := choose_density(template, density), Kalman):
        return None
    model, future = _for_kalman(_model_at(coordinates, vector)), (asked.dt, asked.covariates)
    mean, spread = (v[-1] for v in _by_kalman(model, past, *future, asked.length, density))
    quantiles = mean + spread * norm.ppf(asked.levels)[:, None]
    return np.column_stack([mean, *quantiles, norm.logpdf(asked.values, mean, spread)])


def quantiles_of(draws: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """By (level, series). A further draw falls below each with the chance that its level says."""
    places = np.arange(1, len(draws) + 1) / (len(draws) + 1)
    found = np.column_stack([np.interp(levels, places, np.sort(each)) for each in draws.T])
    return np.where(np.isnan(draws).any(axis=0), np.nan, found)


def _from_draws(draws: np.ndarray, asked: ForecastRequest) -> np.ndarray:
    """From the axes (path, series). The density is a kernel's estimate, or a count's frequency."""
    from scipy.stats import t

    draws = draws.reshape(len(draws), -1)
    width = 0.6 * np.subtract(*np.quantile(draws, [0.75, 0.25], axis=0)) * len(draws) ** -0.2
    is_count = np.all(draws == draws.round(), axis=0)
    width = np.where(is_count, 1.0, width)
    density = t.pdf((asked.values - draws) / width, _DEGREES).mean(axis=0) / width
    hits = (np.sum(draws == asked.values, axis=0) + 0.5) / (len(draws) + 1)
    density = np.where(is_count, hits, density)
    quantiles = quantiles_of(draws, asked.levels)
    return np.column_stack([draws.mean(axis=0), *quantiles, np.log(density)])


@compiled
def _filtered(
    likelihood: Likelihood, coordinates: Coordinates, vector: Vector, with_terms: bool
) -> tuple[Beliefs, Rows | None]:
    model = coordinates.from_vector(vector)
    near = likelihood.near(model)
    return near.beliefs(model, smooth=False), near.terms(model) if with_terms else None


def _from_one_run(
    coordinates: Coordinates, vector: np.ndarray, series: Dataset, requests: Requests
) -> Iterator[np.ndarray]:
    """The requests' origins share a run of the filter, which ends with the last of them."""
    model, (last, final) = coordinates.template, list(requests.items())[-1]
    past, density = series.between(0, last + 1), choose_density(model, final.density)
    has_terms = final.steps == 1 and series.values.ndim == 1 and lower(model).is_hidden

    def run(observations: Observations) -> tuple[Beliefs, Rows | None, bool]:
        own = Coordinates(bound(model, observations, round_length(final.length)), coordinates.names)
        likelihood = likelihood_of(model, density, data_for(model, observations, final.length))
        return *_filtered(likelihood, own, vector, has_terms), likelihood.is_causal

    def start(origin: int) -> tuple[Beliefs, Plan]:
        asked = requests[origin]
        dt, ahead = asked.dt, asked.covariates
        request = PathRequest(dt, float(dt[0]), PATHS, asked.seed, is_quick=True, covariates=ahead)
        belief = beliefs.at(slice(origin, origin + 1))
        return belief, Plan.of(model, series.between(0, origin + 1), request)

    further = past.followed_by(final.values, final.dt, final.covariates) if has_terms else None
    beliefs, terms, is_causal = run(further or past.observations)
    if has_terms and not is_causal:
        beliefs = run(past.observations)[0]
    runs = paths_from.each((coordinates, vector[None]), map(start, requests), runs=len(requests))
    for (origin, asked), paths in zip(requests.items(), runs, strict=True):
        found = _from_draws(np.asarray(paths)[0, :, -1], asked)
        if terms is not None:  # the filter knows the density of the next value
            found[0, -1] = terms[origin + 1 - uncounted_dates(model, 1)]
        yield found


def predict_each(
    coordinates: Coordinates, vector: np.ndarray, series: Dataset, requests: Requests
) -> Iterator[np.ndarray]:
    """For each origin, a row for each series: the mean, the quantiles, and the log-density."""
    model, first = coordinates.template, next(iter(requests.values()))
    if lower(model).is_plain or not likelihood_for(model, series, first.density).is_causal:
        for origin, asked in requests.items():
            found = _in_closed_form(coordinates, vector, series.between(0, origin + 1), asked)
            alone = _from_one_run(coordinates, vector, series, {origin: asked})
            yield next(alone) if found is None else found
        return
    # A grid depends on the shortest step, so a shorter one than before starts another run.
    shortest = np.minimum.accumulate(np.broadcast_to(series.observations.dt, series.nobs))

    def spacing(pair: tuple[int, ForecastRequest]) -> float:
        origin, asked = pair
        step = min(shortest[origin - 1], asked.horizon if asked.steps == 1 else np.inf)
        return round(float(np.log(step)), 6)

    for _, group in itertools.groupby(requests.items(), spacing):
        yield from _from_one_run(coordinates, vector, series, dict(group))


def _next_means(process: Diffusion, x0: Array, dt: Steps, t0: Rows) -> Array:
    """From states that are known, by (row, state). Without moments, to second order in the step."""
    if not has_several_states(process):
        return x0 + moments_of_change(process, x0[:, 0], dt, t0, 1)

    if is_integrated(process):
        shift, slope, _ = integrated(process, dt, t0)
        return shift + jnp.sum(slope * x0[:, None], axis=2)

    def change(x: State, dt: Scalar, t: Scalar) -> State:
        if vector_moments.has_moments(own := during(process, t)):
            return vector_moments.moments_of_change(own, x, dt, 1)[:, 0]
        mean, covariance = rates_at(own, x, t)
        bend = jax.hessian(lambda x: rates_at(own, x, t)[0])(x)
        spread = jnp.einsum("ijk,jk->i", bend, covariance)
        return dt * (rates_at(own, x + dt / 2 * mean, t + dt / 2)[0] + dt / 4 * spread)

    return x0 + jax.vmap(change)(x0, dt + 0 * t0, t0)


def one_step_means(model: Diffusion, likelihood: Likelihood, data: Data) -> Array:
    """Of each date after the first, given those before it, by (date, series).

    Two points stand for a belief, which is exact where the drift is linear.
    """
    system, near, moves = lower(model), likelihood.near(model), data.moves()
    ends = data.times[1:] if system.observed else moves.t0
    if not system.is_hidden:
        return _next_means(model, moves.by_date()[:-1], moves.dt, moves.t0)
    if (known := near.predicted_means(model)) is not None:
        return known
    beliefs = near.beliefs(model, smooth=False).at(slice(-1))
    mean, spread = beliefs.moments(by_regime=True)
    low, high = (end[None, None] for end in ends_of(system.process))
    spread = jnp.minimum(spread, 0.9 * jnp.minimum(mean - low, high - mean))
    points = jnp.stack([mean - spread, mean + spread]).swapaxes(1, 2)

    def seen(own: Diffusion, x0: Array) -> Array:
        x = _next_means(process := process_of(own), x0, moves.dt, moves.t0)
        read = reader(lower(own).observed, process) if system.observed else lambda x, t: x
        return jax.vmap(read)(x, ends)

    def of_regime(index: Count) -> Array:
        each = functools.partial(seen, in_regime(model, index))
        return jax.lax.map(lambda rows: jax.lax.map(each, rows), points).mean(axis=0)

    between = jax.vmap(system.regime_moves)(steps_before(moves.dt + 0 * moves.t0))
    means = jax.lax.map(of_regime, jnp.arange(system.regimes))
    return jnp.einsum("na,nab,bans->ns", beliefs.chances.sum(axis=2), between, means)
