"""The generalised method of moments."""

from __future__ import annotations

import dataclasses
from typing import Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Float

from jaxdiff._data.transitions import Transitions
from jaxdiff._estimation.conditions import Conditions, conditions_for, scaled_conditions
from jaxdiff._estimation.estimator import Estimator, Task, require_optimizer
from jaxdiff._estimation.result import Estimate
from jaxdiff._estimation.reweighting import Squares, as_root, diagnose_squares, reweighted
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.structure.facts import map_parameters
from jaxdiff._numerics import linalg
from jaxdiff._numerics.optimize.minimize import Objective, minimize, with_jacobian
from jaxdiff._runtime.errors import ModelError, require_choice, require_count
from jaxdiff._runtime.shapes import Scalar, Vector
from jaxdiff._runtime.tracing.precision import stop_gradient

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
