"""What every estimator returns."""

from __future__ import annotations

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from jaxdiff._estimation.status import Status
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._runtime.shapes import Count, Flag, Mask, Matrix, Real, Scalar


class Details(NamedTuple):
    """What the labelled layer needs beyond the public fields. The matrices hold on an edge too."""

    covariance: Matrix
    inverse_hessian: Matrix  # the covariance, unless that is a sandwich
    is_on_edge: Flag
    undetermined: Mask  # on an edge, the parameters that have no error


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
    _details: Details = eqx.field(repr=False)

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
        none = jnp.zeros(len(covariance), bool)
        self._details = Details(self.covariance, self.covariance, jnp.array(False), none)


def details(estimate: Estimate) -> Details:
    return estimate._details


def with_details(estimate: Estimate, found: Details) -> Estimate:
    has_errors = found.is_on_edge | (estimate.status == Status.converged.value)
    matrices = (jnp.where(has_errors, matrix, jnp.nan) for matrix in found[:2])
    undetermined = found.is_on_edge & found.undetermined
    return eqx.tree_at(
        details, estimate, Details._make([*matrices, found.is_on_edge, undetermined])
    )
