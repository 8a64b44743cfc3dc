"""Curvature from gradients alone, for objectives whose Hessian is slow to compile and to run.

BFGS updates serve on the way. Central differences of the gradient give the Hessian wherever the
search stalls or seems to have arrived. The gradient is evaluated in one place, and compiled once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._optimize.newton import FLAT, LOCAL, NewtonState, Point, newton
from jaxdiff._shapes import Count, Flag, Matrix, Scalar, Vector

_SPAN = 1e-3  # of a difference, in standard errors
_STALLED = 4  # rejected steps in a row


class Guess(NamedTuple):
    """The Hessian near the start. Unless it `is_checked`, the search ends on BFGS's own word."""

    hessian: Matrix
    is_checked: Flag


class _Search(NamedTuple):
    trial: Vector
    state: NewtonState
    differences: Flag  # whether the next evaluation takes them
    steps: Count
    rejected: Count
    checks: Count  # how often differences have found it next to a minimum
    arrived: Flag
    stuck: Flag


def _evaluate(
    objective: Callable[[Vector], Scalar], at: Vector, around: Point, reach: np.ndarray, takes: Flag
) -> tuple[Scalar, Vector, Matrix]:
    """The value and the gradient; and if it `takes` differences, the Hessian."""
    room = jnp.min((reach * around.scale)[:, None] / jnp.abs(around.directions), axis=0)
    lengths = _SPAN * jnp.minimum(jnp.maximum(jnp.abs(around.curvatures), 1e-2) ** -0.5, room)
    frame = around.directions.T * lengths[:, None] / around.scale[None]
    offsets = jnp.concatenate([0 * frame[:1], frame, -frame])

    def one(i: Count, found: Array) -> Array:
        value, gradient = jax.value_and_grad(objective)(at + offsets[i])
        return found.at[i].set(jnp.append(value, gradient))

    blank = jnp.zeros((len(offsets), at.size + 1))
    found = jax.lax.fori_loop(0, jnp.where(takes, len(offsets), 1), one, blank)
    ahead, behind = jnp.split(found[1:, 1:], 2)
    bends = frame @ (ahead - behind).T / 2
    back = around.directions * around.scale[:, None] / lengths[None]
    return found[0, 0], found[0, 1:], back @ (bends + bends.T) @ back.T / 2


def _updated(best: Point, step: Vector, change: Vector) -> Matrix:
    """BFGS with Powell's damping, which keeps the matrix positive definite."""
    root = best.directions * best.scale[:, None]
    hessian = (root * jnp.maximum(jnp.abs(best.curvatures), FLAT)[None]) @ root.T
    expected = hessian @ step
    known, seen = step @ expected, step @ change
    share = jnp.where(seen < 0.2 * known, 0.8 * known / (known - seen), 1.0)
    change = share * change + (1 - share) * expected
    updated = (
        hessian
        + jnp.outer(change, change) / (step @ change)
        - jnp.outer(expected, expected) / known
    )
    return jnp.where(jnp.isfinite(updated).all(), updated, hessian)


def by_gradients(
    objective: Any,
    start: Vector,
    guess: Guess,
    reach: tuple[float, ...],
    tolerance: float,
    patience: int,
) -> tuple[Point, Count, Flag]:
    """The best point, the number of steps, and whether it arrived."""
    limits = np.array(reach)
    method: Any = newton(limits)

    def advance(search: _Search) -> _Search:
        state, best, is_first = search.state, search.state.best, search.steps < 0
        value, gradient, measured = _evaluate(
            objective, search.trial, best, limits, search.differences
        )
        is_fresh = search.differences & jnp.isfinite(measured).all()
        hessian = _updated(best, search.trial - best.position, gradient - best.gradient)
        hessian = jnp.where(is_fresh, measured, jnp.where(is_first, guess.hessian, hessian))
        # Next to the minimum the value is mostly rounding, and the gradient decides.
        nearer = best._replace(slopes=gradient / best.scale @ best.directions).decrement
        is_closer = (nearer < best.decrement) & (best.decrement < LOCAL)
        accepted = (value < best.value + is_closer * LOCAL**2) | search.differences | is_first
        accepted &= jnp.isfinite(value + gradient.sum())
        position, value, gradient = jax.tree.map(
            lambda new, old: jnp.where(accepted, new, old),
            (search.trial, value, gradient),
            (best.position, best.value, best.gradient),
        )
        point = Point.of(position, value, gradient, hessian)
        # A rejected step has taught some curvature too, which the best point keeps.
        before = jnp.where(accepted, jnp.maximum(best.value, value) + 1e-9, best.value)
        radius = jnp.where(search.differences, jnp.maximum(state.radius, 1.0), state.radius)
        state = state._replace(
            best=point._replace(value=before),
            radius=radius,
            length=jnp.where(search.differences, radius, state.length),
        )
        change, state = method.update(gradient, state, search.trial, point=point)
        rejected = jnp.where(accepted, 0, search.rejected + 1)
        is_near = point.decrement < tolerance / jnp.where(search.differences, 1, 3)
        checks = search.checks + (search.differences & (point.decrement < 10 * tolerance))
        is_downhill = point.curvatures[0] < -0.1 * tolerance  # a saddle
        arrived = jnp.where(
            search.differences, is_near & ~is_downhill | (checks > 3), is_near & ~guess.is_checked
        )
        differences = ~search.differences & (is_near | (rejected == _STALLED))
        differences |= (search.steps + 2) % (20 + 4 * start.size) == 0
        trial = jnp.where(differences, point.position, search.trial + change)
        stuck = ~jnp.isfinite(point.value) | objective.is_lost(point.position)
        return _Search(
            trial, state, differences, search.steps + 1, rejected, checks, arrived & ~stuck, stuck
        )

    no, zero, state = jnp.array(False), jnp.array(0), method.init(start)
    state = state._replace(radius=jnp.ones(()), length=jnp.ones(()))
    end = jax.lax.while_loop(
        lambda search: ~(search.arrived | search.stuck) & (search.steps < patience),
        advance,
        _Search(start, state, no, zero - 1, zero, zero, no, no),
    )
    return end.state.best, end.steps, end.arrived
