"""Algebra of matrices with a few rows, written out: the compiler fuses it, and LAPACK it cannot."""

import jax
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


def cholesky(matrix: Array) -> Array:
    """The lower root. Where a pivot is not positive, its column is zero."""
    columns, rows = [], np.arange(len(matrix))
    for i in range(len(matrix)):
        is_positive = matrix[i, i] > 0
        pivot = jnp.sqrt(jnp.where(is_positive, matrix[i, i], 1))
        column = is_positive * (rows >= i) * matrix[:, i] / pivot
        matrix = matrix - jnp.outer(column, column)
        columns.append(column)
    return jnp.stack(columns, axis=1)


def apply(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[None], axis=1)


def expm1(matrix: Array, squarings: int = 16) -> Array:
    """exp(matrix) − I, by squaring. Unlike `expm` it has no branch to double under `vmap`."""
    tiny, series = matrix / 2**squarings, jnp.zeros_like(matrix)
    for k in 4, 3, 2, 1:
        series = (tiny + product(tiny, series)) / k
    return jax.lax.scan(lambda f, _: (2 * f + product(f, f), None), series, length=squarings)[0]
