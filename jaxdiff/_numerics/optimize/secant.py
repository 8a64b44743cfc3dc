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

from jaxdiff._numerics.optimize.newton import LOCAL, NEAR, NewtonState, Point, newton
from jaxdiff._runtime.shapes import Count, Flag, Matrix, Scalar, Vector

_SPAN = 1e-3  # of a difference, in standard errors given the other parameters
RESOLUTION = 1e-8  # an eigenvalue of the scaled Hessian below this is the differences' own error
_SPENT = 1e-8  # of log-likelihood that is still to be gained
_ROUGH = 0.03  # a decrement
_STALLED = 4  # rejected steps in a row


class Guess(NamedTuple):
    """The Hessian near the start."""

    hessian: Matrix
    is_known: Flag  # or the search begins with differences
    is_checked: Flag  # or it ends on BFGS's own word, and is rough

    @classmethod
    def none(cls, size: int) -> "Guess":
        return cls(jnp.eye(size), jnp.array(False), jnp.array(True))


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
    objective: Callable[[Vector], Scalar],
    at: Vector,
    around: Point,
    max_step: np.ndarray,
    sides: Count,
) -> tuple[Scalar, Vector, Matrix]:
    """The value and the gradient; and the Hessian, by differences to 0, 1 or 2 `sides`."""
    lengths = _SPAN * jnp.minimum(1 / around.scale, max_step)
    offsets = jnp.concatenate([0 * at[None], jnp.diag(lengths), -jnp.diag(lengths)])

    def one(i: Count, found: Array) -> Array:
        value, gradient = jax.value_and_grad(objective)(at + offsets[i])
        return jax.lax.dynamic_update_index_in_dim(found, jnp.append(value, gradient), i, 0)

    blank = jnp.zeros((len(offsets), at.size + 1))
    found = jax.lax.fori_loop(0, 1 + sides * at.size, one, blank)
    ahead, behind = jnp.split(found[1:, 1:], 2)
    bends = jnp.where(sides == 2, (ahead - behind) / 2, ahead - found[:1, 1:]) / lengths[:, None]
    # Of two estimates of an entry, the one from the smaller gradient has less rounding in it.
    sizes = jnp.abs(jnp.diagonal(bends)) * lengths**2 + 1e-300
    shares = sizes[:, None] / (sizes[:, None] + sizes[None])
    return found[0, 0], found[0, 1:], shares * bends + (shares * bends).T


def _apart(hessian: Matrix, gradient: Vector, max_step: np.ndarray) -> Matrix:
    """A logarithm that has run to its edge acts on nothing, which BFGS is slow to learn."""
    is_spent = np.isfinite(max_step) & (jnp.abs(gradient) < _SPENT) & (jnp.diagonal(hessian) < 1e-3)
    return jnp.where(is_spent[:, None] | is_spent[None], _SPENT * jnp.eye(gradient.size), hessian)


def _updated(best: Point, step: Vector, change: Vector) -> Matrix:
    """BFGS with Powell's damping, which keeps the matrix positive definite."""
    hessian = best.hessian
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
    max_step: tuple[float, ...],
    tolerance: float,
    patience: int,
) -> tuple[Point, Count, Flag]:
    """The best point, the number of steps, and whether it arrived."""
    limits = np.array(max_step)
    method: Any = newton(limits)
    first, is_known, is_checked = guess

    def advance(search: _Search) -> _Search:
        state, best, is_first = search.state, search.state.best, search.steps < 0
        sides = search.differences * jnp.where(is_first, 1, 2)  # a rough Hessian serves to set out
        value, gradient, measured = _evaluate(objective, search.trial, best, limits, sides)
        is_fresh = search.differences & jnp.isfinite(measured).all()
        hessian = _updated(best, search.trial - best.position, gradient - best.gradient)
        hessian = _apart(hessian, gradient, limits)
        hessian = jnp.where(is_fresh, measured, jnp.where(is_first, first, hessian))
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
        # A curvature no larger than the gradient could be the gradient's own doing.
        is_trusted = (point.curvatures[0] > jnp.linalg.norm(point.slopes)) | (tolerance > NEAR)
        near = jnp.where(is_checked, tolerance * jnp.where(is_trusted, 0.3, 0.01), _ROUGH)
        is_near = point.decrement < near
        checks = search.checks + ((sides == 2) & (point.decrement < 10 * tolerance))
        is_saddle = point.curvatures[0] < -0.1 * tolerance
        has_arrived = (point.decrement < tolerance) & (is_trusted | (checks > 1)) & ~is_saddle
        arrived = jnp.where(sides == 2, has_arrived | (checks > 3), is_near & ~is_checked)
        differences = (sides < 2) & (is_near | (rejected == _STALLED))
        differences |= (search.steps + 2) % (20 + 4 * start.size) == 0
        differences |= search.steps + 2 == patience  # so that it ends with a true Hessian
        trial = jnp.where(differences, point.position, search.trial + change)
        stuck = ~jnp.isfinite(point.value) | objective.is_lost(point.position)
        return _Search(
            trial, state, differences, search.steps + 1, rejected, checks, arrived & ~stuck, stuck
        )

    no, zero, state = jnp.array(False), jnp.array(0), method.init(start)
    # The first differences know no standard errors, and go by the coordinates' sizes.
    sizes = jnp.where(np.isfinite(limits), 1.0, jnp.maximum(jnp.abs(start), 1e-3))
    radius = jnp.where(is_known, 1.0, jnp.inf)
    state = state._replace(
        best=state.best._replace(scale=100 / sizes), radius=radius, length=radius
    )
    end = jax.lax.while_loop(
        lambda search: ~(search.arrived | search.stuck) & (search.steps < patience),
        advance,
        _Search(start, state, ~is_known, zero - 1, zero, zero, no, no),
    )
    return end.state.best, end.steps, end.arrived
