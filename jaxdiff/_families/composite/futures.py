"""Paths from the end of a series, with the periods and the regimes that its likelihood has."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from jaxdiff._data.dataset import Dataset
from jaxdiff._estimation.coordinates import Coordinates
from jaxdiff._families.family import PathRequest
from jaxdiff._model.closed_forms import is_valid
from jaxdiff._model.diffusion import Diffusion, domain
from jaxdiff._model.jumps import has_jumps
from jaxdiff._model.observed import Averaged
from jaxdiff._model.periods import overlaps, period_of, with_period
from jaxdiff._model.structure.facts import uses_time
from jaxdiff._model.system import lower, process_of
from jaxdiff._model.vector import has_several_states
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Vector
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._simulation.paths import Stepping, best_scheme, checked_scheme
from jaxdiff._transitions.likelihood import Likelihood

_MOST_STEPS = 40_000
_VALUES = 4_000_000  # in memory at once


def period_ahead(model: Diffusion, series: Dataset, dt: np.ndarray) -> float | None:
    """That of future averages. With None they follow the steps, as those of uneven data do."""
    period = period_of(model, series.observations.dt)
    is_given = period is not None and lower(model).observed.period
    return period if is_given or not overlaps(period, dt) else None


class _Plan(NamedTuple):
    dt: np.ndarray  # of the paths' own steps
    rows: np.ndarray  # the dates among them that are wanted
    substeps: int
    period: float | None

    @classmethod
    def of(cls, model: Diffusion, series: Dataset, future: PathRequest) -> "_Plan":
        dt, step = future.dt, float(future.step)
        ends, period = np.cumsum(dt), period_ahead(model, series, dt)
        rows = np.arange(1, dt.size + 1)
        if lower(model).switches:  # it may switch after each step of the data
            if (count := math.floor(ends[-1] / step)) > _MOST_STEPS:
                raise ModelError(
                    f"Regimes are drawn step by step, and {count} steps are over {_MOST_STEPS}. "
                    "Use a shorter horizon."
                )
            wanted = np.round(ends / step, 6)
            dates = np.union1d(np.arange(count + 1), wanted)
            dt, rows = step * np.diff(dates), np.searchsorted(dates, wanted)
        elif period is None and isinstance(lower(model).observed, Averaged):
            parts = max(round(dt[0] / np.min(series.observations.dt)), 1)
            dt, rows = np.repeat(dt / parts, parts), rows * parts
        # From 4 to 32 for each step of the data, as far as their number allows. What reads the
        # time may change within a step, however slow its state is.
        steps = max(min(round(dt.max() / step), 2000 // dt.size), 1)
        least = 32 if uses_time(process_of(model)) else 4
        return cls(dt, rows, int(np.clip(2048 // dt.size, least * steps, 32 * steps)), period)


def _scheme(model: Diffusion, process: Diffusion, vectors: int) -> str:
    # A square root's exact draws need a table, too slow to make for each vector, regime and step.
    if lower(model).switches and vectors > 1 and domain(process).bounded:
        return "milstein" if has_jumps(process) else "taylor1.5"
    return checked_scheme(process, best_scheme(process))


@compiled
def _paths(
    likelihood: Likelihood,
    coordinates: Coordinates,
    vectors: Array,
    future: PathRequest,
    plan: _Plan,
) -> tuple[Array, Array]:
    """The paths of each vector, and whether its filter found a state to start them from."""
    times = future.t0 + jnp.append(0.0, jnp.cumsum(plan.dt))

    def paths(vector: Vector, key: PRNGKeyArray) -> tuple[Array, Array]:
        model, (first, rest) = coordinates.from_vector(vector), jax.random.split(key)
        starts = likelihood.near(model).draw_states(model, first, future.each)
        if lower(model).observed and not has_several_states(process_of(model)):
            starts = starts[:, 0]
        model, hold = with_period(model, plan.period), jnp.asarray(future.step)
        stepping = Stepping("", plan.substeps, future.is_risk_neutral, future.has_noise, hold)
        process = stepping.moving(model)
        stepping = stepping._replace(scheme=_scheme(model, process, len(vectors)))

        def path(row: tuple[PRNGKeyArray, Array]) -> Array:
            return stepping.seen(model, *row, jnp.asarray(plan.dt), times)[plan.rows]

        each = jax.random.split(rest, future.each), starts
        found = jax.lax.map(path, each, batch_size=batch_size(future.each, plan.dt.size))
        return found, jnp.isfinite(starts).all() & is_valid(model)

    keys = jax.random.split(jax.random.key(future.seed), len(vectors))
    return jax.lax.map(lambda row: paths(*row), (vectors, keys))


def batch_size(paths: int, steps: int) -> int:
    """It divides the paths if it can, since a remainder is compiled apart."""
    most = min(max(_VALUES // steps, 1), paths)
    return next((size for size in range(most, most // 2, -1) if not paths % size), most)


def future_paths(
    likelihood: Likelihood,
    coordinates: Coordinates,
    vectors: np.ndarray,
    series: Dataset,
    future: PathRequest,
) -> np.ndarray:
    """A vector with no likelihood, as one with no stationary law may be, gives way to another."""
    plan = _Plan.of(coordinates.template, series, future)
    found, has_start = _paths(likelihood, coordinates, vectors, future, plan)
    if has_start.any() and not has_start.all():
        vectors = np.array(vectors)
        vectors[~has_start] = np.resize(vectors[has_start], vectors[~has_start].shape)
        found, has_start = _paths(likelihood, coordinates, vectors, future, plan)
    paths = np.where(np.expand_dims(has_start, tuple(range(1, found.ndim))), found, np.nan)
    return paths.reshape(-1, *paths.shape[2:])
