"""One Newton step on the likelihood from a consistent estimate."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiff._data.series import Transitions
from jaxdiff._estimation.diagnosis import first_of
from jaxdiff._estimation.estimator import Estimator, LikelihoodEstimator, Task
from jaxdiff._estimation.least_squares import LeastSquares
from jaxdiff._estimation.result import Estimate, Status
from jaxdiff._filters.choice import choose_density
from jaxdiff._model import parameters
from jaxdiff._model.closed_forms import closed_forms
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._numerics import linalg
from jaxdiff._numerics.optimize.minimize import derivatives
from jaxdiff._numerics.optimize.newton import Point
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Vector
from jaxdiff._transitions.density import likelihood_of


class OneStep(LikelihoodEstimator):
    """One exact Newton step on the likelihood, which is as efficient as its maximum.

    For `CIR` the step is taken in κθ, −κ and σ², as Overbeck and Rydén (1997) take it, and else in
    the parameters themselves. A step out of the parameter space has the status `invalid`.

    Args:
        initial: The estimator to step from; by default `LeastSquares()`. The paper's is
            `LeastSquares(variance="regression")`.

    Example:
        >>> round(float(jd.fit(jd.Vasicek, rates, jd.OneStep()).params["kappa"]), 2)
        0.22
    """

    initial: Estimator | None = None

    def __repr__(self) -> str:
        return f"OneStep({'' if self.initial is None else repr(self.initial)})"

    def prepare(self, model: Diffusion, free: tuple[str, ...]) -> Estimator:
        initial = LeastSquares() if self.initial is None else self.initial
        if not isinstance(initial, Estimator):
            raise ModelError(f"initial must be an estimator, such as GMM(), not {initial!r:.60}.")
        return dataclasses.replace(self, initial=initial.prepare(model, free))

    def run(self, task: Task, data: Transitions) -> Estimate:
        coordinates, start = task.coordinates, task.start
        assert self.initial
        first = self.initial.run(task, data)
        likelihood = likelihood_of(start, choose_density(start), data).near(first.model)
        canonical = closed_forms(start).canonical
        if canonical and set(canonical.values(canonical.of(start))) != set(coordinates.names):
            canonical = None  # they move every parameter

        def model_at(vector: Vector) -> Diffusion:
            if canonical:
                return parameters.replace(start, canonical.values(vector))
            return coordinates.from_vector(vector)

        def step(vector: Vector, _: None) -> tuple[Array, tuple[Array, ...]]:
            value, score, hessian = derivatives(lambda v: likelihood.total(model_at(v)), vector)
            concave = Point.of(vector, value, -score, -hessian).curvatures[0] > 0
            inverse = jnp.where(concave, linalg.inverse(-hessian), jnp.nan)
            return vector + inverse @ score, (vector, value, inverse)

        # The second pass is for the information where the step lands.
        origin = canonical.of(first.model) if canonical else coordinates.vector(first.model)
        vector, value, inverse = (v[1] for v in jax.lax.scan(step, origin, length=2)[1])
        landed = jnp.isfinite(value + jnp.sum(inverse))
        vector = jnp.where(landed, vector, origin)
        slopes = jax.jacfwd(lambda v: coordinates.vector(model_at(v)))(vector)
        status = first_of(
            (first.status != Status.converged.value, first.status),
            (~landed, Status.invalid),
            (~likelihood.is_resolved(model_at(vector)), Status.unresolved),
        )
        covariance = slopes @ inverse @ slopes.T
        return Estimate(model_at(vector), covariance, status, 1, llf=value, blamed=first.blamed)
