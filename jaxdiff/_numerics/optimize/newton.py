"""A safeguarded Newton method, as an optax transformation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import PyTree

from jaxdiff._numerics import linalg
from jaxdiff._runtime.shapes import Matrix, Scalar, Vector

FLAT = 1e-11  # an eigenvalue of the scaled Hessian below this is rounding error
NEAR = 1e-3  # the decrement under which a search that no longer gains has arrived
LOCAL = 1e-2  # under this decrement, the value changes by less than its own rounding error may


class Point(NamedTuple):
    """An objective's local quadratic model, in the eigenbasis of its Hessian.

    The Hessian is first scaled to a unit diagonal, so nothing here depends on units.
    """

    position: Vector
    value: Scalar
    scale: Vector
    curvatures: Vector  # in ascending order
    directions: Matrix
    slopes: Vector

    @classmethod
    def of(cls, position: Vector, value: Scalar, gradient: Vector, hessian: Matrix) -> "Point":
        finite = jnp.isfinite(value + jnp.sum(gradient) + jnp.sum(hessian))
        hessian = jnp.where(finite, hessian, jnp.eye(position.size))
        diagonal = jnp.abs(jnp.diagonal(hessian))
        scale = jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1.0))
        curvatures, directions = linalg.eigh(hessian / jnp.outer(scale, scale))
        slopes = jnp.where(finite, gradient / scale, 0.0) @ directions
        value = jnp.where(finite, value, jnp.inf)
        return cls(position, value, scale, curvatures, directions, slopes)

    @property
    def gradient(self) -> Vector:
        return self.directions @ self.slopes * self.scale

    @property
    def hessian(self) -> Matrix:
        """With every curvature made positive."""
        root = self.directions * self.scale[:, None]
        return (root * jnp.maximum(jnp.abs(self.curvatures), FLAT)[None]) @ root.T

    @property
    def moves(self) -> Vector:
        """The Newton step along each direction, downhill even where the curvature is negative."""
        return -self.slopes / jnp.maximum(jnp.abs(self.curvatures), FLAT)

    @property
    def decrement(self) -> Scalar:
        """The distance to the minimum: in standard errors, for a negative log-likelihood."""
        return jnp.sqrt(-self.slopes @ self.moves)

    def step(self, moves: Vector) -> Vector:
        return self.directions @ moves / self.scale


class NewtonState(NamedTuple):
    best: Point
    radius: Scalar  # of the trust region, a box in the eigenbasis
    length: Scalar  # of the step on trial
    gain: Scalar  # what the quadratic model promised for it


def newton(max_step: np.ndarray) -> optax.GradientTransformationExtraArgs:
    """Newton steps inside a trust region; no direction moves coordinate i by over `max_step[i]`.

    `update` takes the keyword `point`, the objective at `params`. If that is no better than the
    best point so far, the update leads back there and takes a shorter step. So the objective is
    evaluated in one place only, and compiled once, which a line search would not allow.
    """

    def init(params: PyTree) -> PyTree:
        zero, infinity = jnp.zeros_like(params), jnp.full((), jnp.inf)
        nowhere = Point(params, infinity, zero + 1, zero + 1, jnp.eye(params.size), zero)
        return NewtonState(nowhere, infinity, infinity, jnp.zeros(()))

    def update(
        updates: PyTree, state: PyTree, params: PyTree = None, **extra: Any
    ) -> tuple[Vector, PyTree]:
        point: Point = extra["point"]
        gain = state.best.value - point.value
        closer = (state.best.decrement < LOCAL) & (point.decrement < state.best.decrement)
        accepted = jnp.isfinite(point.value) & ((gain > 0) | (closer & (gain > -(LOCAL**2))))
        best = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), point, state.best)

        grown = jnp.maximum(state.radius, 3 * state.length)
        radius = jnp.where(closer | (gain > 0.5 * state.gain), grown, state.length)
        radius = jnp.where(accepted, radius, state.length / 4)
        room = jnp.min((max_step * best.scale)[:, None] / jnp.abs(best.directions), axis=0)
        limit = jnp.minimum(radius, room)
        moves = jnp.clip(best.moves, -limit, limit)
        promised = -moves @ (best.slopes + jnp.abs(best.curvatures) * moves / 2)
        state = NewtonState(best, radius, jnp.max(jnp.abs(moves)), promised)
        return best.position + best.step(moves) - params, state

    return optax.GradientTransformationExtraArgs(init, update)
