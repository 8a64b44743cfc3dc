"""Broadcasting for the pure functions: over their arguments, and over parameters too."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxdiff._models import parameters
from jaxdiff._models.diffusion import Diffusion
from jaxdiff._shapes import Floats


def broadcast(function: Callable[..., PyTree], model: Diffusion, *arguments: Floats) -> PyTree:
    """Call `function` with scalar parameters and flat arrays, and restore the common shape.

    An argument that is a scalar stays one, so that work on it is done once.
    """
    values = parameters.values(model)
    shape = jnp.broadcast_shapes(*(jnp.shape(v) for v in (*arguments, *values.values())))

    def flat(value: Array) -> Array:
        return jnp.broadcast_to(value, shape).ravel()

    if any(jnp.ndim(value) for value in values.values()):

        def one(values: dict[str, Floats], first: Array, *rest: Array) -> PyTree:
            return function(parameters.replace(model, values), first[None], *rest)

        stacked = jax.vmap(one)(jax.tree.map(flat, values), *map(flat, arguments))
        result = jax.tree.map(lambda column: column[:, 0], stacked)
    else:
        rest = [flat(value) if value.ndim else value for value in arguments[1:]]
        result = function(model, flat(arguments[0]), *rest)
    return jax.tree.map(lambda column: column.reshape(shape + column.shape[1:]), result)
