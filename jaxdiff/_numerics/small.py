"""Algebra of matrices with a few rows, written out: the compiler fuses it, and LAPACK it cannot."""

import jax.numpy as jnp
import numpy as np
from jax import Array


def product(a: Array, b: Array) -> Array:
    """Over the last two axes."""
    return jnp.sum(a[..., :, :, None] * b[..., None, :, :], axis=-2)


def solve(matrix: Array, right: Array) -> tuple[Array, Array]:
    """The solution for each column, and the pivots, whose product is the determinant.

    It does not exchange rows, so it is for matrices that are positive definite or near the
    identity.
    """
    size, table, pivots = len(matrix), jnp.concatenate([matrix, right], axis=1), []
    for i in range(size):
        pivots.append(table[i, i])
        row = table[i][None] / pivots[-1]
        table = jnp.where((np.arange(size) == i)[:, None], row, table - table[:, i, None] * row)
    return table[:, size:], jnp.stack(pivots)
