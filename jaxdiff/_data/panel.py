"""Observations for a filter: a row for each date, with gaps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxdiff._data.observations import Observations, require_observations
from jaxdiff._data.transitions import Transitions
from jaxdiff._runtime.shapes import Count, Steps
from jaxdiff._runtime.tracing.precision import is_traced, stop_gradient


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
        places = np.arange(length)[None]
        rows, steps = (firsts[:, None] + np.minimum(places, dates[:, None] - k) for k in (1, 2))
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
        return stop_gradient(jnp.sqrt(moves.weight @ (moves.x - moves.x0) ** 2 / moves.n) + 1e-12)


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
