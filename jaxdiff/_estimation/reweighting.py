"""Least squares whose weights depend on the estimate: minimise, reweigh, and repeat."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxdiff._data.transitions import Transitions
from jaxdiff._estimation.diagnosis import diagnose, first_of
from jaxdiff._estimation.estimator import Task
from jaxdiff._estimation.status import Status
from jaxdiff._model.closed_forms import is_valid
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.diffusion import volatility
from jaxdiff._model.vector import in_domain
from jaxdiff._numerics import linalg
from jaxdiff._numerics.optimize.minimize import Minimum, Objective, minimize, with_jacobian
from jaxdiff._numerics.optimize.newton import NEAR
from jaxdiff._runtime.shapes import Count, Flag, Floats, Mask, Matrix, Scalar, Vector

_ROUNDS = 100
_SETTLED = 1e-7


class Squares(Objective):
    """Half a sum of squares, in units of their variance, minimised by Gauss and Newton."""

    coordinates: Coordinates

    @abc.abstractmethod
    def residuals(self, position: Vector) -> Array: ...

    def _value(self, position: Vector, residuals: Array) -> Scalar:
        valid = is_valid(self.coordinates.model(position))
        return jnp.where(valid, residuals @ residuals / 2, jnp.inf)

    def __call__(self, position: Vector) -> Scalar:
        return self._value(position, self.residuals(position))

    def derivatives(self, position: Vector) -> tuple[Scalar, Vector, Matrix]:
        residuals, jacobian = with_jacobian(self.residuals, position)
        gradient = residuals @ jacobian
        # The curvature that a logarithm adds. It is 0 at a minimum, and ends a slide to a bound.
        bend = jnp.diag(jnp.abs(gradient) * np.isfinite(self.coordinates.max_step))
        return self._value(position, residuals), gradient, jacobian.T @ jacobian + bend


class _Round(NamedTuple):
    anchor: Vector  # where the weights are taken
    start: Vector
    found: Minimum
    move: Vector
    distance: Scalar
    number: Count
    settled: Flag


def reweighted(
    objective_at: Callable[[Array], Squares],
    start: Vector,
    *,
    updates: float = np.inf,
    optimizer: optax.GradientTransformation | None = None,
) -> tuple[Minimum, Array]:
    """Iterate until the estimate holds still, moving the weights at most `updates` times.

    Returns the last minimum, which has `arrived` only if it held still, and its weights' anchor.
    """

    def solve(anchor: Vector, start: Vector) -> Minimum:
        objective = objective_at(anchor)
        max_step = objective.coordinates.max_step
        # Loose, since the next round goes on from here: late rounds take a single step.
        return minimize(objective, start, max_step=max_step, optimizer=optimizer, tolerance=0.03)

    def advance(last: _Round) -> _Round:
        found = solve(last.anchor, last.start)
        move, point = found.position - last.start, found.point

        def measured(change: Vector) -> Array:
            return jnp.sqrt(jnp.abs(point.curvatures)) * ((change * point.scale) @ point.directions)

        now, turn = measured(move), measured(move - last.move)
        distance = jnp.linalg.norm(now)
        # Anderson's rule sums the moves that are still to come, if they shrink by a steady factor.
        share = jnp.clip(now @ turn / (turn @ turn), -8, 0.8)
        steady = (
            (last.number > 1) & (distance < 1) & (now @ turn < turn @ turn) & (updates > _ROUNDS)
        )
        ahead = found.position - jnp.where(steady, share, 0.0) * (
            found.position - last.found.position
        )
        ahead = jnp.where(jnp.abs(ahead - found.position).max() < 0.5, ahead, found.position)

        stalled = (distance < NEAR / 10) & (distance > 0.9 * last.distance)
        sliding = (point.decrement < NEAR) & (jnp.abs(point.step(point.moves)).max() > 0.1)
        still = (distance < _SETTLED) & (point.decrement < NEAR) | stalled | sliding
        settled = still & (last.number >= (1 if updates < _ROUNDS else 0))
        anchor = jnp.where(last.number < updates, ahead, last.anchor)
        found = found._replace(steps=last.found.steps + found.steps + 1)
        return _Round(anchor, ahead, found, move, distance, last.number + 1, settled)

    def going(last: _Round) -> Flag:
        lost = (last.number > 0) & ~last.found.arrived
        return ~last.settled & ~lost & (last.number < _ROUNDS)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, start, start))
    first = _Round(
        start, start, blank, 0 * start, jnp.full((), jnp.inf), jnp.array(0), jnp.array(False)
    )
    end = jax.lax.while_loop(going, advance, first)
    return end.found._replace(arrived=end.settled & end.found.arrived), end.anchor


def as_root(equations: Callable[[Floats], Floats], position: Vector) -> Vector:
    """A solution found without derivatives, given those of the equations that it solves."""

    def tangent_solve(linear: Callable[[Floats], Floats], right: Array) -> Array:
        return linalg.inverse(jax.jacfwd(linear)(jnp.zeros_like(position))) @ right

    return jax.lax.custom_root(equations, position, lambda _, known: known, tangent_solve)


def diagnose_squares(found: Minimum, task: Task, data: Transitions) -> tuple[Count, Mask]:
    """`diagnose`, for estimators that do not themselves keep the variance positive."""
    status, blamed = diagnose(found, task, data, is_likelihood=False)
    spread = volatility(task.coordinates.model(found.position), data.x0, data.t0)
    return first_of(
        (~in_domain(task.start, data) | ~is_valid(task.start), Status.invalid),
        (status != Status.converged.value, status),
        (~jnp.all(spread > 0), Status.invalid),
    ), blamed
