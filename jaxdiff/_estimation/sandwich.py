"""The covariance of an estimator that solves estimating equations."""

from collections.abc import Callable

import jax.numpy as jnp

from jaxdiff._numerics import linalg
from jaxdiff._numerics.optimize.minimize import with_jacobian
from jaxdiff._runtime.shapes import Floats, Matrix, Rows, Vector


def sandwich(equations: Callable[[Floats], Floats], position: Vector, weight: Rows) -> Matrix:
    """V⁻¹WV⁻ᵀ for equations with one uncorrelated row per transition.

    Overbeck and Rydén (1997), equations 20 and 21.
    """
    rows, slopes = with_jacobian(equations, position)
    influence = linalg.inverse(jnp.tensordot(weight, slopes, 1)) @ rows.T
    return (influence * weight[None]) @ influence.T
