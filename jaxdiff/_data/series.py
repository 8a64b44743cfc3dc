"""A series as compiled code sees it: a row for each transition, or for each date with its gaps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxdiff._data.observations import (
    SAME_LENGTH,
    Observations,
    require_observations,
    require_one_series,
)
from jaxdiff._runtime.errors import DataError
from jaxdiff._runtime.shapes import Count, Rows, Scalar, Steps
from jaxdiff._runtime.tracing.precision import is_traced, stop_gradient


class Transitions(NamedTuple):
    """`dt` is a scalar when all steps are equal. Rows of weight 0 are padding."""

    x0: Float[Array, " rows *states"]
    x: Float[Array, " rows *states"]
    dt: Steps
    t0: Rows
    weight: Rows
    lengths: Float[Array, " lengths"] | None = None  # the values of unequal steps, if they are few

    @property
    def regular(self) -> bool:
        return self.dt.ndim == 0

    @property
    def n(self) -> Scalar:
        return jnp.sum(self.weight)

    def total(self, values: Rows) -> Scalar:
        """The weighted sum, in which padding counts for nothing even where it is not finite."""
        return jnp.sum(jnp.where(self.weight > 0, self.weight * values, 0.0))

    def mean(self, values: Rows) -> Scalar:
        return jnp.sum(self.weight * values) / self.n

    def by_date(self) -> Float[Array, "dates states"]:
        return jnp.concatenate([self.x0[:1], self.x]).reshape(len(self.x) + 1, -1)

    def moves(self) -> "Transitions":
        """As a `Panel` gives them."""
        return self

    def extent(self) -> tuple[Array, Array]:
        """The smallest and the largest value."""
        return jnp.min(jnp.minimum(self.x0, self.x)), jnp.max(jnp.maximum(self.x0, self.x))

    def lag_slope(self) -> Scalar:
        """The least-squares slope of each value on the one before."""
        centred = self.x0 - self.mean(self.x0)
        return self.mean(centred * (self.x - self.mean(self.x))) / self.mean(centred**2)

    def typical_level(self) -> Rows:
        """About where each transition spends its time: unlike x0, never right at a boundary."""
        pull = jnp.clip((1 - self.lag_slope()) / 2, 0.1 / self.n, 0.5)
        return self.x0 + pull * (self.mean(self.x0) - self.x0)

    def without_repeats(self) -> "Transitions":
        """Equal transitions as one heavier row, for a model that does not use time (concrete data).

        Rates are quoted to two decimals, so most rows of a long daily series become padding.
        """
        keys = np.stack(np.broadcast_arrays(self.x0, self.x, self.dt), axis=1)
        _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        weight: Any = np.bincount(first[group.ravel()], self.weight, len(keys))
        order = np.argsort(weight == 0, kind="stable")
        return jax.device_put(jax.device_get(self._replace(weight=weight)).take(order))

    def take(self, rows: Any) -> "Transitions":
        x0, x, t0, weight = (v[rows] for v in (self.x0, self.x, self.t0, self.weight))
        return Transitions(
            x0, x, self.dt if self.regular else self.dt[rows], t0, weight, self.lengths
        )

    def windows(self, firsts: np.ndarray, dates: np.ndarray, length: int) -> "Transitions":
        """A batch of stretches, of so many dates from a first one, padded to `length` dates."""
        places, xp = np.arange(length - 1)[None], jnp if is_traced((self, dates)) else np
        batch = self.take(firsts[:, None] + xp.minimum(places, dates[:, None] - 2))
        weight: Any = 1.0 * (places < dates[:, None] - 1)
        return batch._replace(weight=weight)

    def later(self, by: np.ndarray) -> "Transitions":
        return self._replace(t0=self.t0 + by)

    def of_state(self, index: int) -> "Transitions":
        return self._replace(x0=self.x0[:, index], x=self.x[:, index])

    def has_length(self, length: Scalar) -> Array:
        return jnp.abs(self.dt - length) <= SAME_LENGTH * length

    def of_length(self, length: Scalar) -> "Transitions":
        """The steps of one length. The others become padding, and copies of one of these."""
        mine = self.has_length(length)
        rows = self.take(jnp.where(mine, jnp.arange(mine.size), jnp.argmax(mine)))
        return rows._replace(dt=rows.dt[0], weight=self.weight * mine, lengths=None)

    def sum_blocks(self, total: Callable[["Transitions"], Any], size: int) -> Any:
        """Add up `total` over blocks of `size` rows, which bounds memory, derivatives included."""
        if len(self.x) <= size:
            return total(self)
        missing = -len(self.x) % size

        def split(column: Array, mode: str = "edge") -> Array:
            widths = [(0, missing)] + [(0, 0)] * (column.ndim - 1)
            return jnp.pad(column, widths, mode=mode).reshape(-1, size, *column.shape[1:])

        def one(block: Transitions) -> Any:
            return total(block._replace(dt=self.dt) if self.regular else block)

        steps = jnp.broadcast_to(self.dt, self.weight.shape)
        x0, x, steps, t0 = map(split, (self.x0, self.x, steps, self.t0))
        blocks = Transitions(x0, x, steps, t0, split(self.weight, "constant"))
        return jax.tree.map(lambda v: v.sum(0), jax.lax.map(jax.checkpoint(one), blocks))


def as_transitions(
    observations: Observations, length: int | None = None, vector: int = 0
) -> Transitions:
    """The transitions, padded to `length` rows if that is given (concrete data only).

    `vector` is the number of states of a model that holds them in an array.
    """
    values, times = require_observations(observations).values, observations.times
    if not vector:
        require_one_series(values)
    elif (values := values.reshape(len(values), -1)).shape[1] != vector:
        raise DataError(
            f"The model has {vector} states, but the data has the shape {values.shape}."
        )
    count = values.shape[0] - 1
    columns = values[:-1], values[1:], observations.dt, times[:-1]
    if length is None:
        return Transitions(*columns, jnp.ones(count), observations._lengths)
    rows = np.minimum(np.arange(length), count - 1)
    padded = [np.asarray(column)[rows] if column.ndim else column for column in columns]
    weight = (np.arange(length) < count).astype(float)
    return jax.device_put(Transitions._make([*padded, weight, observations._lengths]))


class Panel(NamedTuple):
    """A series, or several, as a filter sees them. Dates of the weight 0 are padding."""

    values: Float[Array, "dates series"]
    seen: Bool[Array, "dates series"] | None  # None if nothing is missing
    dt: Steps  # after each date
    times: Float[Array, " dates"]
    weight: Float[Array, " dates"]
    lengths: Float[Array, " lengths"] | None

    @property
    def mask(self) -> Bool[Array, "dates series"]:
        present = jnp.broadcast_to(self.weight[:, None] > 0, self.values.shape)
        return present if self.seen is None else present & self.seen

    @property
    def last(self) -> Count:
        return jnp.count_nonzero(self.weight) - 1

    def first(self, count: int) -> "Panel":
        columns = (v if v is None or not v.ndim else v[:count] for v in self[:-1])
        return Panel._make([*columns, self.lengths])

    def windows(self, firsts: np.ndarray, dates: np.ndarray, length: int) -> "Panel":
        """A batch of stretches, of so many dates from a first one, padded to `length` dates."""
        places, xp = np.arange(length)[None], jnp if is_traced((self, dates)) else np
        rows, steps = (firsts[:, None] + xp.minimum(places, dates[:, None] - k) for k in (1, 2))
        seen, dt = None if self.seen is None else self.seen[rows], self.dt
        columns = self.values[rows], seen, dt[steps] if dt.ndim else dt, self.times[rows]
        return Panel._make([*columns, 1.0 * (places < dates[:, None]), self.lengths])

    def later(self, by: np.ndarray) -> "Panel":
        return self._replace(times=self.times + by)

    def filled(self) -> Float[Array, "dates series"]:
        """With each gap holding the value before it, or the first one."""
        if self.seen is None:
            return self.values
        places = jnp.where(
            self.seen, np.arange(len(self.values))[:, None], jnp.argmax(self.seen, axis=0)[None]
        )
        return jnp.take_along_axis(self.values, jax.lax.cummax(places), axis=0)

    def moves(self) -> Transitions:
        """As if the series were states that are seen exactly."""
        values, dt = self.filled(), self.dt[:-1] if self.dt.ndim else self.dt
        whole = self.mask[1:].any(axis=1) & self.mask[:-1].any(axis=1)
        return Transitions(values[:-1], values[1:], dt, self.times[:-1], 1.0 * whole)

    def scales(self) -> Float[Array, " series"]:
        """The usual size of each series' move."""
        moves = self.moves()
        return stop_gradient(
            jnp.sqrt(moves.weight @ (moves.x - moves.x0) ** 2 / jnp.maximum(moves.n, 1)) + 1e-12
        )


def as_panel(observations: Observations, length: int | None = None) -> Panel:
    """Padded to `length` dates if that is given (concrete data only)."""
    values, dt = require_observations(observations).values, observations.dt
    xp, count = jnp if is_traced(observations) else np, len(values)
    rows = np.minimum(np.arange(length or count), count - 1)
    values = xp.asarray(values).reshape(count, -1)[rows]
    seen = None if xp is np and not np.isnan(values).any() else ~xp.isnan(values)
    dt = xp.asarray(dt)[np.minimum(rows, count - 2)] if dt.ndim else dt
    weight, times = 1.0 * (np.arange(rows.size) < count), xp.asarray(observations.times)[rows]
    found = Panel._make(
        [xp.where(xp.isnan(values), 0.0, values), seen, dt, times, weight, observations._lengths]
    )
    return jax.device_put(found) if xp is np else jax.tree.map(jnp.asarray, found)
