"""What every estimator returns."""

import math

import equinox as eqx
import jax.numpy as jnp

from jaxdiff._estimators.status import Status
from jaxdiff._models.diffusion import Diffusion
from jaxdiff._shapes import Count, Mask, Matrix, Real, Scalar


class Estimate(eqx.Module):
    """The result of `estimate`: all arrays, so that it passes through `jit` and `vmap`.

    Attributes:
        model: The fitted model. After a failure it holds the point where the search ended.
        covariance: Of the free parameters, in the model's order. NaN unless it converged.
        status: A `Status`, as an integer.
        steps: How many steps the optimiser took.
        llf: The log-likelihood at `model`; NaN if the estimator has none.
        j_statistic: Hansen's J at `model`; NaN if the estimator has none.
        blamed: For each free parameter, whether it caused the status.

    Example:
        >>> jd.estimate(jd.Vasicek, jd.Observations(rates)).covariance.shape
        (3, 3)
    """

    model: Diffusion
    covariance: Matrix
    status: Count
    steps: Count
    llf: Scalar
    j_statistic: Scalar
    blamed: Mask
    _inverse_hessian: Matrix = eqx.field(repr=False)  # the covariance, unless that is a sandwich

    def __init__(
        self,
        model: Diffusion,
        covariance: Matrix,
        status: Count | Status = Status.converged,
        steps: Count | int = 0,
        *,
        llf: Real = math.nan,
        j_statistic: Real = math.nan,
        blamed: Mask | bool = False,
    ) -> None:
        self.model, self.status, self.steps = model, jnp.asarray(status + 0), jnp.asarray(steps)
        self.covariance = jnp.where(self.status == Status.converged.value, covariance, jnp.nan)
        self.llf, self.j_statistic = jnp.asarray(llf, float), jnp.asarray(j_statistic, float)
        self.blamed = jnp.broadcast_to(blamed, len(covariance))
        self._inverse_hessian = self.covariance


def inverse_hessian_of(estimate: Estimate) -> Matrix:
    return estimate._inverse_hessian


def with_inverse_hessian(estimate: Estimate, matrix: Matrix) -> Estimate:
    matrix = jnp.where(jnp.isnan(estimate.covariance), jnp.nan, matrix)
    return eqx.tree_at(inverse_hessian_of, estimate, matrix)
