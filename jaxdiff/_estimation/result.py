"""What every estimator returns, and how it ended."""

from __future__ import annotations

import enum
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from jaxdiff._model.diffusion import Diffusion
from jaxdiff._runtime.shapes import Count, Flag, Mask, Matrix, Real, Scalar


class Status(enum.IntEnum):
    """Why an estimator stopped. Only `converged` is a regular estimate.

    A likelihood's maximum on an edge, `no_mean_reversion` or `on_boundary`, is still a model.

    Pure results hold the integer, so that it survives `vmap`: `Status(int(result.status))`.
    Names and numbers are stable, and later releases may add members.

    Example:
        >>> fit.status is jd.Status.converged
        True
    """

    converged = 0
    no_mean_reversion = 1
    on_boundary = 2
    invalid = 3
    not_identified = 4
    out_of_steps = 5
    not_finite = 6
    negative_slope = 7
    unresolved = 8
    vanishing_diffusion = 9
    no_mode = 10

    def __str__(self) -> str:
        return self.name

    @property
    def remedy(self) -> str:
        """What happened, and what to do about it."""
        return _REMEDIES[self]


_REMEDIES = {
    Status.converged: "The estimate converged.",
    Status.no_mean_reversion: (
        "The sample shows no mean reversion: the fit improves as the speed falls to zero. Use a "
        "longer sample or a model that does not revert, or fix the speed or the long-run level."
    ),
    Status.on_boundary: (
        "The best fit lies on a boundary of the parameter space, where standard errors do not "
        "hold. Fix that parameter, or use a model without it."
    ),
    Status.invalid: (
        "The data lie outside the model's domain, or the parameters outside the region where it "
        "is valid. Check the data, the steps and any fixed values."
    ),
    Status.not_identified: (
        "The parameters are not identified: some combination of them leaves the fit unchanged. "
        "Fix or remove one of them."
    ),
    Status.out_of_steps: (
        "The search ran out of steps before it converged. Start it from a model with values "
        "nearer the answer, fix a parameter, or try a simpler model."
    ),
    Status.not_finite: (
        "The objective or its derivatives are not finite at the start. Check that the drift is "
        "finite and the diffusion positive over the data, and declare the model's domain."
    ),
    Status.negative_slope: (
        "The lag-one slope of the series is zero or negative, which no diffusion produces. Use a "
        "finer step, at which neighbouring values are still correlated."
    ),
    Status.unresolved: (
        "The density's table or grid is too coarse for this model over the range of the data. "
        "Raise its nodes, or use another density."
    ),
    Status.vanishing_diffusion: (
        "The search drives the diffusion to zero at the edge of the data, or between jumps. There "
        "a likelihood can grow without limit, and standard errors do not hold. Fix the parameters "
        "that place the zero clear of the data. If the model has jumps, which then explain every "
        "move, fix sigma or use a longer step. If one regime holds only the moves of exactly zero, "
        "use fewer regimes or a longer step."
    ),
    Status.no_mode: (
        "Laplace's method found no most likely path of the hidden states. Check that the law can "
        "give the data at every state. Then start from a model with values nearer the answer, "
        "raise the substeps, or for one hidden state use GridFilter()."
    ),
}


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
