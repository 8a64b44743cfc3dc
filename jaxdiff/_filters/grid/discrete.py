"""The filter of a hidden chain with finitely many values: regimes, or the nodes of a grid."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from jaxdiff._filters.base import Filtered
from jaxdiff._runtime.shapes import Nodes, Rows, Scalar
from jaxdiff._runtime.tracing.precision import stop_gradient

Laws = Float[Array, "dates nodes"]


class Chain(NamedTuple):
    """`move(law, row)` gives the next date's weights, times the density of what is seen then."""

    first: Nodes
    move: Callable[[Nodes, PyTree], Nodes]
    rows: PyTree
    weight: Rows  # 0 for padding, which changes nothing
    offset: Rows  # the logarithm of a factor that `move` leaves out
    nodes: Float[Array, "_ nodes"]  # the values, in one row or in one for each date

    def _forward(self, scale: Callable[[Scalar], Scalar]) -> tuple[Laws, Rows, Nodes]:
        # A grid's moves are computed again for a gradient, since they would fill the memory.
        move = jax.checkpoint(self.move, prevent_cse=False) if self.first.size > 6 else self.move

        def step(law: Nodes, row: tuple[PyTree, Scalar]) -> tuple[Nodes, tuple[Nodes, Scalar]]:
            masses = jnp.where(row[1] > 0, move(law, row[0]), law)
            total = scale(masses.sum())
            return masses / total, (masses / total, total)

        found: Any = jax.lax.scan(step, self.first, (self.rows, self.weight))
        last, (laws, totals) = found
        return laws, jnp.log(totals) + self.offset, last

    def filtered(self) -> tuple[Laws, Rows]:
        """The law at each date given those up to it, and each row's log-density."""
        laws, terms, _ = self._forward(lambda total: total)
        return jnp.concatenate([self.first[None], laws]), terms

    def total(self) -> Scalar:
        """The laws are scaled by constants, so its gradient is one sum back: Fisher's identity."""
        _, terms, last = self._forward(stop_gradient)
        return jnp.sum(jnp.where(self.weight > 0, terms, 0.0)) + jnp.log(last.sum())

    def laws(self, *, smooth: bool) -> Laws:
        def back(later: Nodes, row: tuple[PyTree, Scalar]) -> tuple[Nodes, Nodes]:
            earlier = jax.vjp(lambda law: self.move(law, row[0]), later)[1](later)[0]
            earlier = jnp.where(row[1] > 0, earlier / earlier.max(), later)
            return earlier, earlier

        laws, ones = self.filtered()[0], jnp.ones_like(self.first)
        if not smooth:
            return laws
        later = jax.lax.scan(back, ones, (self.rows, self.weight), reverse=True)[1]
        masses = laws * jnp.concatenate([later, ones[None]])
        return masses / masses.sum(axis=1, keepdims=True)


class Discrete(Filtered):
    @abc.abstractmethod
    def chain(self, model: Any) -> Chain: ...

    def terms(self, model: Any) -> Rows:
        return self.chain(model).filtered()[1]

    def total(self, model: Any) -> Scalar:
        return jnp.where(self.is_possible(model), self.chain(model).total(), -jnp.inf)
