"""A transition law in closed form. It holds numbers for one step length, and no state."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray, PyTree

from jaxdiff._data.transitions import Transitions
from jaxdiff._runtime.shapes import Floats, Rows, Scalar


class Law(eqx.Module):
    @abc.abstractmethod
    def log_density(self, x: Floats, x0: Floats) -> Floats: ...

    @abc.abstractmethod
    def tails(self, x: Floats, x0: Floats) -> Float[Array, "*shape 2"]:
        """P(X ≤ x) and P(X > x) on a new last axis, the smaller one to full relative accuracy."""

    @abc.abstractmethod
    def path(self, key: PRNGKeyArray, x0: Floats, n: int) -> Rows:
        """The next `n` values from one state. The law's numbers are scalars, or one per step."""

    @abc.abstractmethod
    def between(self, later: Any, key: PRNGKeyArray, x0: Rows, x: Scalar) -> Rows:
        """Draws of the value after this step from `x0`, given `x` after the law `later` too."""

    def summarize(self, data: Transitions) -> PyTree:
        """What `total` needs of equally spaced data. It must not depend on the law's numbers."""
        return data

    def total(self, summary: PyTree) -> Scalar:
        """The sum of the log-densities."""
        return jnp.sum(summary.weight * self.log_density(summary.x, summary.x0))
