"""Arrays on their way in: double precision, tracers, and derivatives that stop."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Tree = TypeVar("Tree")


def require_x64() -> None:
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise RuntimeError(
            "jaxdiff needs JAX's 64-bit mode, which has been turned off: its likelihoods are "
            'meaningless in single precision. Call jax.config.update("jax_enable_x64", True).'
        )


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def as_float(value: Any) -> Array:
    """A float64 JAX array. Concrete values go through NumPy, so that nothing is compiled."""
    require_x64()
    if is_traced(value):
        return jnp.asarray(value, dtype=jnp.float64)
    return jax.device_put(np.asarray(value, dtype=np.float64))


def stop_gradient(tree: Tree) -> Tree:
    """The same pytree with no derivatives: for grids and starts, on which no result depends."""
    return jax.tree.map(lambda v: jax.lax.stop_gradient(v) if isinstance(v, Array) else v, tree)
