"""Matrices that hold only a band around their diagonal, with a row for each diagonal."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._runtime.shapes import Nodes

Band = Float[Array, "diagonals nodes"]  # the entry (b, n) leads from the node n + b − reach to n


def origins(size: int, reach: int) -> np.ndarray:
    """The node from which each entry leads. Past the ends there is none, and this is no index."""
    return np.arange(size)[None] + np.arange(-reach, reach + 1)[:, None]


def _windows(rows: Array, firsts: Array, size: int) -> Band:
    return jax.vmap(lambda row, i: jax.lax.dynamic_slice(row, (i,), (size,)))(rows, firsts)


def sum_by_origin(band: Band) -> Nodes:
    reach, size = len(band) // 2, band.shape[1]
    padded = jnp.pad(band, ((0, 0), (reach, reach)))
    return _windows(padded, jnp.arange(2 * reach, -1, -1), size).sum(0)


def _at_origins(values: Nodes, reach: int) -> Band:
    padded = jnp.pad(values, reach)
    return jax.vmap(lambda i: jax.lax.dynamic_slice(padded, (i,), values.shape))(
        jnp.arange(2 * reach + 1)
    )


at_origins = jax.custom_jvp(_at_origins, nondiff_argnums=(1,))
"""For each entry, the value at its origin, or 0 past the ends."""


@at_origins.defjvp
def _(reach: int, primals: tuple[Nodes], tangents: tuple[Nodes]) -> tuple[Band, Band]:
    # A gradient transposes this once more, and so reads slices in place of scattering them.
    band = at_origins(primals[0], reach)
    return band, jax.linear_transpose(sum_by_origin, band)(tangents[0])[0]
