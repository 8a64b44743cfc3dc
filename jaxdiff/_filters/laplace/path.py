"""A hidden path as a function of standard normal shocks, stage by stage.

The mode over the shocks does not depend on the states' coordinates, as a mode over the states would
(Thygesen and Kristensen 2025). It also needs no density of a step, so a diffusion may be singular.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxdiff._data.series import Panel
from jaxdiff._filters.kalman import dynamics
from jaxdiff._filters.kalman.belief import Normal
from jaxdiff._filters.kalman.dynamics import Dynamics
from jaxdiff._model.covariates import during
from jaxdiff._model.diffusion import Diffusion, with_slope
from jaxdiff._model.initial import InitialState, has_initial_state, starts_normally
from jaxdiff._model.measures import shock_count
from jaxdiff._model.observed import NOISE_FLOOR, StateSpace
from jaxdiff._model.series_laws import Dates, SeriesLaw, series_law
from jaxdiff._model.structure.traits import traits
from jaxdiff._model.system import for_width, process_of
from jaxdiff._model.vector import drift_vector, each_state, loadings, states_of
from jaxdiff._numerics import small
from jaxdiff._numerics.interval import Interval
from jaxdiff._runtime.shapes import Floats, Scalar, State

USUAL_SUBSTEPS = 4


class _Root(NamedTuple):
    """The coordinate in which a square root's diffusion is constant."""

    lower: float

    def constrain(self, y: Floats) -> Floats:
        return self.lower + y**2

    def unconstrain(self, x: Floats) -> Floats:
        return jnp.sqrt(x - self.lower)


def _coordinates(process: Diffusion) -> list[Interval | _Root]:
    """For each state, one that keeps it in its range and makes its diffusion about constant."""
    ranges = list(states_of(process).values())
    if not any(each.bounded for each in ranges):
        return list(ranges)

    def own(ends: Interval, has_shock: bool, is_proportional: bool) -> Interval | _Root:
        if not has_shock:  # it may start right at an end
            return Interval() if has_initial_state(process) else ends
        is_half_line = math.isfinite(ends.lower) and math.isinf(ends.upper)
        return _Root(ends.lower) if is_half_line and not is_proportional else ends

    return list(map(own, ranges, traits(process).has_shock, traits(process).proportional))


def to_states(process: Diffusion, y: Floats) -> Floats:
    return each_state(lambda each, v: each.constrain(v), _coordinates(process), y)


def _from_states(process: Diffusion, x: State) -> State:
    return each_state(lambda each, v: each.unconstrain(v), _coordinates(process), x)


def _rates(process: Diffusion, y: State, t: Scalar) -> tuple[State, Array]:
    """The drift and the loadings of the coordinates, by Itô's lemma."""
    x, (slope, bend) = (
        to_states(process, y),
        with_slope(lambda y: with_slope(lambda y: to_states(process, y), y)[1], y),
    )
    root = loadings(process, x, t) / slope[:, None]
    return (drift_vector(process, x, t) - bend * jnp.sum(root**2, axis=1) / 2) / slope, root


def _substep(process: Diffusion, y: State, shocks: Array, t: Scalar, h: Scalar) -> State:
    """Runge and Kutta's rule of order 4, with the shocks as a constant force."""
    root = _rates(process, y, t + h / 2)[1]
    push = small.apply(root, shocks[: root.shape[1]]) * jnp.sqrt(h)
    move, total = 0 * y, 0 * y
    for share, weight in (0.0, 1), (0.5, 2), (0.5, 2), (1.0, 1):
        move = h * _rates(process, y + share * move, t + share * h)[0] + push
        total += weight / 6 * move
    return y + total


def is_linear(model: Diffusion) -> bool:
    """Then one stage takes the path from date to date, exactly."""
    return dynamics.exactness_of_step(model) == "exact" and starts_normally(process_of(model))


def _linear_stages(model: StateSpace, data: Panel) -> tuple[Normal, PyTree]:
    moving, count = Dynamics.of(model, data, None), len(data.times)
    start = moving.start.belief.normal()

    def stage(row: PyTree) -> tuple[Array, Array, Array]:
        shift, slope, covariance = moving.step(moving.start.belief, row)
        return shift, slope, small.cholesky(covariance[0])

    later = jax.vmap(stage, axis_size=count)(moving.rows)
    first = start.mean, 0 * start.covariance, small.cholesky(start.covariance)
    return start, jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), first, later)


def _nonlinear_stages(model: StateSpace, data: Panel, count: int) -> tuple[Normal, PyTree]:
    """The first date's stages draw the start, and lead from t = 0 if the start is there."""
    process, start = model.process, dynamics.start_of(model, data).belief.normal()
    if not has_initial_state(process):
        x = each_state(Interval.sanitize, states_of(process).values(), start.mean)
        y, slope = with_slope(lambda x: _from_states(process, x), x + 0 * start.mean)  # NaN stays
        start = Normal(y, start.covariance * jnp.outer(slope, slope))
    lead = data.times[0] * has_initial_state(process) / (count - 1)
    lengths = (data.dt + 0 * data.times)[:-1] * data.weight[1:] / count
    lengths = jnp.concatenate([jnp.zeros(1), jnp.full(count - 1, lead), jnp.repeat(lengths, count)])
    first = data.times[0] - lead * np.minimum(np.arange(count, 0, -1), count - 1)
    later = data.times[:-1, None] + lengths[count:].reshape(-1, count) * np.arange(count)[None]
    dates = jnp.repeat(jnp.append(data.times[0], data.times[:-1]), count)  # that begin their steps
    return start, (np.arange(lengths.size) == 0, jnp.append(first, later), lengths, dates)


class HiddenPath(eqx.Module):
    """Each date has `stages` of them, and is seen after the last."""

    model: StateSpace
    start: Normal
    rows: PyTree  # what `move` needs of each stage
    dates: Dates
    floor: Array
    stages: int = eqx.field(static=True)

    @classmethod
    def of(cls, model: StateSpace, data: Panel, substeps: int | None) -> "HiddenPath":
        model = for_width(model, data.values.shape[1])
        stages = 1 if is_linear(model) else substeps or USUAL_SUBSTEPS
        start, rows = (
            _linear_stages(model, data) if stages == 1 else _nonlinear_stages(model, data, stages)
        )
        return cls(model, start, rows, Dates.of(data), NOISE_FLOOR * data.scales(), stages)

    @property
    def size(self) -> int:
        return self.start.mean.size

    @property
    def shocks(self) -> int:
        """In each stage. The start needs one for each state."""
        return self.size if self.stages == 1 else max(self.size, shock_count(self.model.process))

    def by_date(self, values: PyTree) -> PyTree:
        return jax.tree.map(lambda v: v.reshape(-1, self.stages, *v.shape[1:]), values)

    def first(self, count: int) -> "HiddenPath":
        rows = jax.tree.map(lambda v: v[: count * self.stages], self.rows)
        dates = jax.tree.map(lambda v: v[:count], self.dates)
        return HiddenPath(self.model, self.start, rows, dates, self.floor, self.stages)

    def move(self, y: State, shocks: Array, row: PyTree) -> State:
        if self.stages == 1:
            return row[0] + small.apply(row[1], y) + small.apply(row[2], shocks)
        process, (is_first, t, h, date), own = self.model.process, row, shocks[: self.size]
        if has_initial_state(process):
            first = _from_states(process, InitialState.of(process).from_shocks(own))
        else:
            first = self.start.mean + small.apply(small.cholesky(self.start.covariance), own)
        return _substep(during(process, date), jnp.where(is_first, first, y), shocks, t, h)

    def law(self) -> Callable[[State, Scalar], SeriesLaw]:
        """Of the series, given the coordinates and the time."""
        process = self.model.process
        law = series_law(self.model.observed, process, self.floor)
        return lambda y, t: law(to_states(process, y), t)

    def cost(self) -> Callable[[State, Any], Scalar]:
        """Minus the log-density of one of the `dates`, given the coordinates."""
        law = self.law()
        return lambda y, date: -date.log_density(law, y)
