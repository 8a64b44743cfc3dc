"""The generalised method of moments."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable
from typing import Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Float

from jaxdiff._data.series import Transitions
from jaxdiff._estimation.conditions import Conditions, conditions_for, scaled_conditions
from jaxdiff._estimation.diagnosis import diagnose, first_of
from jaxdiff._estimation.estimator import Estimator, Task, require_optimizer
from jaxdiff._estimation.result import Estimate, Status
from jaxdiff._model.closed_forms import is_valid
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.diffusion import Diffusion, volatility
from jaxdiff._model.structure.facts import map_parameters
from jaxdiff._model.vector import in_domain
from jaxdiff._numerics import linalg
from jaxdiff._numerics.optimize.minimize import Minimum, Objective, minimize, with_jacobian
from jaxdiff._numerics.optimize.newton import NEAR
from jaxdiff._runtime.errors import ModelError, require_choice, require_count
from jaxdiff._runtime.shapes import Count, Flag, Floats, Mask, Matrix, Scalar, Vector
from jaxdiff._runtime.tracing.precision import stop_gradient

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


_MAX_MOMENTS = 6


def _whitener(rows: Array) -> Array:
    """The conditions' covariance is too ill-conditioned to form, so only its QR root is used."""
    return linalg.inverse(linalg.gram_root(rows))


class _Weighted(Squares):
    conditions: Conditions
    whitener: Array

    @classmethod
    def at(cls, coordinates: Coordinates, conditions: Conditions, anchor: Vector) -> _Weighted:
        return cls(coordinates, conditions, _whitener(conditions.rows(coordinates.model(anchor))))

    def residuals(self, position: Vector) -> Array:
        return self.conditions.total(self.coordinates.model(position)) @ self.whitener


class _ContinuouslyUpdated(Objective):
    coordinates: Coordinates
    conditions: Conditions

    def __call__(self, position: Vector) -> Scalar:
        return _Weighted.at(self.coordinates, self.conditions, position)(position)


class GMM(Estimator):
    """Zhou's (2003) estimator, on the conditions of `moment_conditions`.

    Args:
        moments: The highest conditional moment. There are moments·(moments + 3)/2 conditions.
        weighting: `"iterated"` until the weights agree with the estimate, `"two-step"`, or
            `"continuous"` for the continuously updated estimator. A model whose mapped series
            depends on a free parameter (`ReducibleCEV`) is always continuously updated.
        optimizer: Any optax optimiser, in place of the Gauss–Newton method.

    Example:
        >>> round(float(jd.fit(jd.Vasicek, rates, jd.GMM(2)).params["kappa"]), 2)
        0.13
    """

    moments: int = eqx.field(static=True, default=4)
    weighting: Literal["iterated", "two-step", "continuous"] = eqx.field(
        static=True, default="iterated"
    )
    optimizer: optax.GradientTransformation | None = eqx.field(
        static=True, default=None, kw_only=True
    )

    def __check_init__(self) -> None:
        require_count("moments", self.moments, _MAX_MOMENTS)
        require_choice("weighting", self.weighting, "iterated", "two-step", "continuous")
        require_optimizer(self.optimizer)

    def __repr__(self) -> str:
        return f"GMM({self.moments}, {self.weighting!r})"

    def _conditions(self, free: int) -> int:
        return self.moments * (self.moments + 3) // 2

    def _merit(self, estimate: Estimate) -> Scalar:
        """The continuous criterion has false minima where the weights blow up."""
        return 1e6 * super()._merit(estimate) - estimate.j_statistic

    def prepare(self, model: Diffusion, free: tuple[str, ...]) -> Self:
        if (count := self._conditions(len(free))) < len(free):
            raise ModelError(
                f"{count} conditions cannot identify {len(free)} parameters. "
                "Use more moments, or fix some parameters."
            )
        if map_parameters(model) & set(free):
            # Under fixed weights, a map that flattens the series shrinks every condition, and the
            # search runs after it. Only weights that move with the map leave nothing to gain.
            return dataclasses.replace(self, weighting="continuous")
        return self

    def run(self, task: Task, data: Transitions) -> Estimate:
        coordinates, start = task.coordinates, task.start
        conditions = conditions_for(stop_gradient(start), data, self.moments)
        position, anchor = stop_gradient(coordinates.position(start)), None
        moving = bool(map_parameters(start) & set(coordinates.names))
        if not moving:
            still = stop_gradient((coordinates, conditions))
            found, anchor = reweighted(
                lambda anchor: _Weighted.at(*still, anchor),
                position,
                updates=jnp.inf if self.weighting == "iterated" else 1,
                optimizer=self.optimizer,
            )
            position = found.position

        def whitened(position: Vector) -> tuple[Array, Array]:
            weights_at = position if anchor is None or self.weighting != "two-step" else anchor
            weighted = _Weighted.at(coordinates, conditions, weights_at)
            return with_jacobian(weighted.residuals, position)

        if self.weighting == "continuous":
            objective = _ContinuouslyUpdated(coordinates, conditions)
            found = minimize(
                objective, position, max_step=coordinates.max_step, optimizer=self.optimizer
            )
            position = found.position
        else:
            position = as_root(lambda u: jnp.matmul(*whitened(u)), position)
        residuals, jacobian = whitened(position)
        inverse = found.inverse_hessian if moving else linalg.inverse(jacobian.T @ jacobian)
        covariance = coordinates.natural(position, inverse)
        status, blamed = diagnose_squares(found, task, data)
        model = coordinates.model(position)
        return Estimate(
            model, covariance, status, found.steps, j_statistic=residuals @ residuals, blamed=blamed
        )


def condition_statistics(
    coordinates: Coordinates, model: Diffusion, data: Transitions, moments: int
) -> Float[Array, " conditions"]:
    """Each condition's sum over its standard error, allowing for the estimated parameters."""

    def rows(position: Vector) -> Array:
        return scaled_conditions(coordinates.model(position), data, moments, centred=False)

    position = coordinates.position(model)
    each, slopes = rows(position), jax.jacfwd(lambda u: data.weight @ rows(u))(position)
    weighted = jnp.sqrt(data.weight)[:, None] * each
    root, fitted = linalg.gram_root(weighted), _whitener(weighted).T @ slopes
    fitted @= _whitener(fitted)
    return data.weight @ each / jnp.linalg.norm(root - fitted @ fitted.T @ root, axis=0)
