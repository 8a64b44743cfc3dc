"""All of the library's LAPACK calls.

On a CPU, jaxlib spreads a batch of matrices over its thread pool and blocks a thread of that
pool until they are done. As many such calls at once as there are cores then wait for ever. So
under `vmap` these functions take one matrix at a time.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float


def _unbatched(function: Callable[..., Any], *arguments: Array) -> Any:
    if jax.default_backend() == "cpu":
        function = jax.custom_batching.sequential_vmap(function)
    return function(*arguments)


def eigh(matrix: Float[Array, "n n"]) -> tuple[Array, Array]:
    """Eigenvalues in ascending order, and eigenvectors. It has no derivative."""
    return _unbatched(lambda a: tuple(jnp.linalg.eigh(a)), jax.lax.stop_gradient(matrix))


@jax.custom_jvp
def inverse(matrix: Float[Array, "n n"]) -> Array:
    return _unbatched(jnp.linalg.inv, matrix)


inverse.defjvps(lambda change, value, matrix: -value @ change @ value)


@jax.custom_jvp
def gram_root(rows: Float[Array, "rows n"]) -> Array:
    """A square R with RᵀR = rowsᵀ·rows, by QR. Use it only in ways that any such R would serve."""
    return _unbatched(lambda a: jnp.linalg.qr(a, mode="r"), rows)


gram_root.defjvps(lambda change, value, rows: (rows @ inverse(value)).T @ change)
