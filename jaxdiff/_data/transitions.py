"""A series as the kernels see it: one weighted row per transition."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._runtime.shapes import Rows, Scalar, Steps

SAME_LENGTH = 1e-9  # steps that differ by less than this share of themselves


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
        places = np.arange(length - 1)[None]
        batch = self.take(firsts[:, None] + np.minimum(places, dates[:, None] - 2))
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
