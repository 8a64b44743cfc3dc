"""A transition law in closed form. It holds numbers for one step length, and no state."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxdiff._laws.transitions import Transitions


class Law(eqx.Module):
    @abc.abstractmethod
    def log_density(self, x: Array, x0: Array) -> Array: ...

    @abc.abstractmethod
    def tails(self, x: Array, x0: Array) -> Array:
        """P(X ≤ x) and P(X > x) on a new last axis, the smaller one to full relative accuracy."""

    @abc.abstractmethod
    def path(self, key: Array, x0: Array, n: int) -> Array:
        """The next `n` values from one state. The law's numbers are scalars, or one per step."""

    def summarize(self, data: Transitions) -> Any:
        """What `total` needs of equally spaced data. It must not depend on the law's numbers."""
        return data

    def total(self, summary: Any) -> Array:
        """The sum of the log-densities."""
        return jnp.sum(summary.weight * self.log_density(summary.x, summary.x0))
