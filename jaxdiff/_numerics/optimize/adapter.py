"""Any optax optimiser, made fit to run on any objective with no tuning."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import PyTree

from jaxdiff._numerics.optimize.newton import Point
from jaxdiff._runtime.shapes import Count, Scalar, Vector

_PLATEAU = 100  # moves with no new lowest value, after which the steps are first halved


class _State(NamedTuple):
    place: Vector  # in standard errors from the start
    inner: PyTree
    damping: Scalar
    best: Vector
    lowest: Scalar
    moves: Count  # since the lowest value, or the last halving


def in_standard_errors(
    optimizer: optax.GradientTransformation, objective: Callable[[Vector], Scalar], origin: Point
) -> optax.GradientTransformationExtraArgs:
    """Run `optimizer` where the starting Hessian is the identity, so one learning rate fits all.

    A fixed rate may circle the minimum for ever, or leap out of the model. Then its steps shrink.
    """
    sizes = jnp.sqrt(jnp.maximum(jnp.abs(origin.curvatures), 1e-8))
    frame = origin.directions / jnp.outer(origin.scale, sizes)
    inner: Any = optax.with_extra_args_support(optimizer)

    def init(params: PyTree) -> PyTree:
        zero = jnp.zeros_like(params)
        return _State(zero, inner.init(zero), jnp.ones(()), zero, origin.value, jnp.array(0))

    def update(
        updates: PyTree, state: PyTree, params: PyTree = None, **extra: Any
    ) -> tuple[Vector, PyTree]:
        point: Point = extra["point"]
        gap = point.decrement**2 / 2  # Polyak's steps need values whose minimum is near 0

        def value_fn(place: Vector) -> Scalar:
            # A line search would take −inf for an improvement.
            value = objective(origin.position + frame @ place) - point.value + gap
            return jnp.where(jnp.isfinite(value), value, jnp.inf)

        gradient, lost = updates @ frame, ~jnp.isfinite(point.value)
        change, inner_state = inner.update(
            gradient, state.inner, state.place, value=gap, grad=gradient, value_fn=value_fn
        )
        better = point.value < state.lowest
        moves = jnp.where(better, 0, state.moves + jnp.any(change != 0))
        shrinks = lost | (moves >= _PLATEAU / jnp.maximum(state.damping, 0.1))
        best = jnp.where(better, state.place, state.best)
        place = jnp.where(lost, best, state.place + state.damping * change)
        following = _State(
            place,
            jax.tree.map(lambda a, b: jnp.where(lost, a, b), inner.init(best), inner_state),
            jnp.where(shrinks, state.damping / 2, state.damping),
            best,
            jnp.minimum(point.value, state.lowest),
            jnp.where(shrinks, 0, moves),
        )
        return origin.position + frame @ place - params, following

    return optax.GradientTransformationExtraArgs(init, update)
