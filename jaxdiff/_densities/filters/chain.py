"""Forward and backward sums over a hidden chain with finitely many values."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PRNGKeyArray, PyTree

from jaxdiff._shapes import Nodes, Rows, Scalar
from jaxdiff._tracing.precision import frozen

# From weights on one date's values to those on the next date's, times the density of what is seen.
Move = Callable[[Nodes, PyTree], Nodes]


def forward(
    move: Move, first: Nodes, rows: PyTree, weight: Rows, *, is_large: bool = True
) -> tuple[Array, Rows]:
    """The filtered law after each row, and each row's log-density. Padding changes nothing."""

    def step(law: Nodes, row: tuple[PyTree, Scalar]) -> tuple[Nodes, tuple[Nodes, Scalar]]:
        masses = jnp.where(row[1] > 0, move(law, row[0]), law)
        total = masses.sum()
        return masses / total, (masses / total, total)

    body = jax.checkpoint(step, prevent_cse=False) if is_large else step
    laws, totals = jax.lax.scan(body, first, (rows, weight))[1]
    return laws, jnp.log(totals)


def log_total(move: Move, first: Nodes, rows: PyTree, weight: Rows) -> Scalar:
    """The sum of the rows' log-densities, in the form that has the quickest gradient.

    The laws are scaled by constants, so the gradient is one plain backward sum: Fisher's identity.
    """

    def step(law: Nodes, row: tuple[PyTree, Scalar]) -> tuple[Nodes, Scalar]:
        masses = jnp.where(row[1] > 0, jax.checkpoint(move, prevent_cse=False)(law, row[0]), law)
        total = frozen(masses.sum())
        return masses / total, total

    last, totals = jax.lax.scan(step, first, (rows, weight))
    return jnp.log(totals).sum() + jnp.log(last.sum())


def smooth(move: Move, laws: Array, rows: PyTree, weight: Rows) -> Array:
    """From the filtered laws, the first one before any row, to those given all rows."""

    def back(later: Nodes, row: tuple[PyTree, Scalar]) -> tuple[Nodes, Nodes]:
        earlier = jax.vjp(lambda law: move(law, row[0]), later)[1](later)[0]
        earlier = jnp.where(row[1] > 0, earlier / earlier.max(), later)
        return earlier, earlier

    ones = jnp.ones_like(laws[0])
    masses = laws * jnp.concatenate(
        [jax.lax.scan(back, ones, (rows, weight), reverse=True)[1], ones[None]]
    )
    return masses / masses.sum(axis=1, keepdims=True)


def mean_and_spread(laws: Array, nodes: Array) -> tuple[Rows, Rows]:
    mean = jnp.sum(laws * nodes, axis=1)
    return mean, jnp.sqrt(jnp.sum(laws * (nodes - mean[:, None]) ** 2, axis=1))


def draw(key: PRNGKeyArray, law: Nodes, count: int) -> Array:
    """Places among the values."""
    return jnp.minimum(
        jnp.searchsorted(jnp.cumsum(law), jax.random.uniform(key, (count,))), law.size - 1
    )
