"""Broadcasting for the pure functions: over their arguments, and over parameters too."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxdiff._model import parameters
from jaxdiff._model.diffusion import Diffusion, name_of
from jaxdiff._model.vector import has_several_states, states_of
from jaxdiff._runtime.errors import DataError
from jaxdiff._runtime.shapes import Floats


def broadcast(
    function: Callable[..., PyTree], model: Diffusion, *arguments: Floats, states: int = 0
) -> PyTree:
    """Call `function` with scalar parameters and flat arrays, and restore the common shape.

    An argument that is a scalar stays one, so that work on it is done once. The first `states`
    arguments are states, which in a model with several have a last axis of their own.
    """
    values, size = parameters.values(model), len(states_of(model)) if states else 0
    own = [(size,) * (i < states and has_several_states(model)) for i in range(len(arguments))]
    for value, axes in zip(arguments, own, strict=True):
        if axes and value.shape[-1:] != axes:
            raise DataError(
                f"{name_of(model)} has {size} states, on the last axis; not the shape "
                f"{value.shape}."
            )
    batches = [
        value.shape[: value.ndim - len(axes)] for value, axes in zip(arguments, own, strict=True)
    ]
    shape = jnp.broadcast_shapes(*batches, *map(jnp.shape, values.values()))

    def flat(value: Array, axes: tuple[int, ...] = ()) -> Array:
        return jnp.broadcast_to(value, shape + axes).reshape(-1, *axes)

    if any(jnp.ndim(value) for value in values.values()):

        def one(values: dict[str, Floats], *row: Array) -> PyTree:
            rest = (v[None] if axes else v for v, axes in zip(row[1:], own[1:], strict=True))
            return function(parameters.replace(model, values), row[0][None], *rest)

        stacked = jax.vmap(one)(jax.tree.map(flat, values), *map(flat, arguments, own))
        result = jax.tree.map(lambda column: column[:, 0], stacked)
    else:
        rest = [
            flat(v, axes) if v.ndim else v for v, axes in zip(arguments[1:], own[1:], strict=True)
        ]
        result = function(model, flat(arguments[0], own[0]), *rest)
    return jax.tree.map(lambda column: column.reshape(shape + column.shape[1:]), result)
