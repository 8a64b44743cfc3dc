"""The law of many dates of one series, each given the values up to an earlier date."""

import itertools
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._data.dataset import Dataset
from jaxdiff._data.series import Panel
from jaxdiff._filters.choice import over_any_step
from jaxdiff._filters.columns import padded
from jaxdiff._filters.kalman import filter as kalman
from jaxdiff._filters.kalman.belief import Belief, Normal
from jaxdiff._filters.kalman.dynamics import Dynamics
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.covariates import during, schedules_in
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.observed import Only, StateSpace
from jaxdiff._model.periods import period_of
from jaxdiff._model.system import for_width, lower
from jaxdiff._model.vector import states_of
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.progress import progress_bar
from jaxdiff._runtime.shapes import Floats
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._runtime.tracing.pytrees import Split
from jaxdiff._simulation.forecasts import PATHS, known_future, mean_and_quantiles, quantiles_of
from jaxdiff._simulation.futures import PathRequest, Plan, likelihood_for, paths_from
from jaxdiff._transitions.density import Density
from jaxdiff._transitions.likelihood import Beliefs, Likelihood

_BLOCK = 64  # dates in one run of a density, so that series of all lengths share its code


class Pairs(NamedTuple):
    """Places in a series."""

    origins: np.ndarray
    targets: np.ndarray

    @property
    def lags(self) -> np.ndarray:
        return self.targets - self.origins


@compiled
def _normal_moments(model: StateSpace, data: Panel, lags: Array) -> tuple[Array, Array]:
    """Of each date, given those up to so many before it. All beliefs move on side by side."""
    model = for_width(model, data.values.shape[1])
    moving, dates = Dynamics.of(model, data, None), jnp.arange(lags.size)
    predicted = kalman.run(model, data).predicted

    def carried(date: Array, lag: Array) -> Normal:
        def step(k: Array, law: Normal) -> Normal:
            row = jax.tree.map(lambda v: v[k], moving.rows)
            return moving.predict(Belief(*law), row)[0].normal()

        first = date - lag + 1
        return jax.lax.fori_loop(first, date, step, jax.tree.map(lambda v: v[first], predicted))

    return kalman.observed_moments(model, data, jax.vmap(carried)(dates, lags))


def _by_kalman(model: Any, series: Dataset, pairs: Pairs, levels: np.ndarray) -> np.ndarray:
    from scipy.stats import norm

    data = padded(model, series.observations)
    lags = np.ones(len(data.times), int)
    lags[pairs.targets] = pairs.lags
    means, variances = (v[pairs.targets, :, None] for v in _normal_moments(model, data, lags))
    return np.asarray(means) + np.sqrt(variances) * np.append(0, norm.ppf(levels))


@compiled
def _of_moves(model: Diffusion, density: Density, levels: Array, moves: Floats) -> Array:
    """For each row (x0, dt, t0)."""

    def one(move: Floats) -> Array:
        x0, dt, t0 = move
        return mean_and_quantiles(during(model, t0), density, x0, dt, t0, levels)

    return jax.lax.map(one, moves)


def _by_density(
    model: Diffusion, density: Density, series: Dataset, pairs: Pairs, levels: np.ndarray
) -> np.ndarray:
    times, elapsed = np.asarray(series.observations.times), series.elapsed
    spans = elapsed[pairs.targets] - elapsed[pairs.origins]
    moves = np.column_stack([series.values[pairs.origins], spans, times[pairs.origins]])
    blocks = np.resize(moves, (-(-len(moves) // _BLOCK), _BLOCK, 3))
    found = _of_moves.each((model, density, levels), blocks, runs=len(blocks))
    return np.concatenate(list(found))[: len(moves), None]


@compiled
def _filtered(likelihood: Likelihood, model: Diffusion) -> Beliefs:
    return likelihood.near(model).beliefs(model, smooth=False)


def _plan(model: Diffusion, series: Dataset, origin: int, target: int) -> Plan:
    """Over the series' own steps, so that regimes and averages last as its likelihood has them."""
    past = series.observations
    steps = np.broadcast_to(past.dt, series.nobs)
    dt = steps[origin:target]
    request = PathRequest(np.full(1, dt.max()), series.step, PATHS, origin, is_quick=True)
    plan = Plan.of(model, series, request)
    return plan._replace(
        dt=dt,
        rows=np.array([dt.size]),
        t0=np.asarray(past.times)[origin, ...],
        last_step=steps[max(origin - 1, 0), ...],
        period=period_of(model, past.dt),
        stepping=plan.stepping._replace(hold=None),
        covariates=known_future(model, series, origin, dt),
    )


def _of_paths(paths: Array, levels: np.ndarray) -> np.ndarray:
    draws = np.reshape(paths, (PATHS, -1))
    is_finite = np.isfinite(draws).all(axis=1)
    if is_finite.mean() < 0.99:
        raise ModelError(
            f"{1 - is_finite.mean():.0%} of the simulated paths are not finite, so there is no "
            "prediction. Use a shorter horizon, or a model that does not explode."
        )
    draws = draws[is_finite]
    return np.column_stack([draws.mean(axis=0), *quantiles_of(draws, levels)])


def _by_paths(
    coordinates: Coordinates,
    density: Density | None,
    series: Dataset,
    pairs: Pairs,
    levels: np.ndarray,
) -> np.ndarray:
    """One run of the filter serves all dates."""
    model, count = coordinates.template, pairs.lags.size
    if lower(model).is_hidden:
        beliefs = _filtered(likelihood_for(model, series, density), model)
    else:
        states = series.table[:, None, None]
        beliefs = Beliefs._make([np.ones(states.shape[:3]), states, None])

    def start(i: int) -> tuple[Beliefs, Plan]:
        origin, target = int(pairs.origins[i]), int(pairs.targets[i])
        return beliefs.at(slice(origin, origin + 1)), _plan(model, series, origin, target)

    def program(start: tuple[Beliefs, Plan]) -> Hashable:
        split = Split.of(start)
        return split.skeleton, split.shapes

    order, found = np.argsort(pairs.lags, kind="stable"), []
    shared = coordinates, np.asarray(coordinates.vector(model))[None]
    with progress_bar("Predictions", count) as advance:
        for _, starts in itertools.groupby(map(start, order), program):
            for paths in paths_from.each(shared, starts, runs=count):
                found.append(_of_paths(paths, levels))
                advance(1)
    return np.array(found)[np.argsort(order)]


def predicted_laws(
    coordinates: Coordinates,
    density: Density | None,
    series: Dataset,
    pairs: Pairs,
    levels: np.ndarray,
) -> np.ndarray:
    """By (pair, series): the mean and the quantiles. `density` is accurate over one step."""
    model, system = coordinates.template, lower(coordinates.template)
    seen = model if system.is_hidden else StateSpace(model, Only(*states_of(model)))
    found = np.full((pairs.lags.size, series.table.shape[1], 1 + levels.size), np.nan)
    if lower(seen).observed and kalman.exactness(seen) == "exact":
        found = _by_kalman(seen, series, pairs, levels)
    elif system.is_plain:
        is_next = bool(np.all(pairs.lags == 1))
        own = (density if is_next else None) or over_any_step(model)
        if own and (is_next or not schedules_in(model)):
            found = _by_density(model, own, series, pairs, levels)
    if (is_left := ~np.isfinite(found).all(axis=(1, 2))).any():
        left = Pairs(pairs.origins[is_left], pairs.targets[is_left])
        found[is_left] = _by_paths(coordinates, density, series, left, levels)
    return found
