"""Smith and Wilson's discount function, as in EIOPA's technical documentation of its rates.

P(t) = exp(−ωt)·(1 + Σ H(t, u)·weight), with a weight for each date u on which something is paid.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._numerics import linalg
from jaxdiff._runtime.shapes import Floats, Matrix, Scalar, Vector
from jaxdiff._runtime.tracing.precision import stop_gradient

_SLOWEST, _GAP = 0.05, 1e-4  # EIOPA's least speed, and its tolerance for the forward rate


def _kernel(t: Floats, dates: np.ndarray, alpha: Scalar) -> Array:
    t, u = jnp.broadcast_arrays(t[..., None], jnp.expand_dims(dates, range(t.ndim)))
    near, far = alpha * jnp.where(t < u, t, u), alpha * jnp.where(t < u, u, t)
    return near + jnp.exp(near - far) * jnp.expm1(-2 * near) / 2


def weights(
    dates: np.ndarray, flows: Matrix, prices: Vector, ultimate: Scalar, alpha: Scalar
) -> Vector:
    """Those that give each row of `flows` its price."""
    flows = flows * jnp.exp(-ultimate * dates)[None]
    system, gaps = (
        flows @ _kernel(jnp.asarray(dates), dates, alpha) @ flows.T,
        prices - flows.sum(1),
    )
    inverse = linalg.inverse(system)
    found = inverse @ gaps
    for _ in range(2):  # close dates make the inverse inexact
        found += inverse @ (gaps - system @ found)
    return found @ flows


def excess(t: Floats, dates: np.ndarray, found: Vector, alpha: Scalar) -> Floats:
    """The logarithm of the discount factor over that of the ultimate rate."""
    return jnp.log1p(_kernel(t, dates, alpha) @ found)


def least_speed(dates: np.ndarray, flows: Matrix, prices: Vector, ultimate: Scalar) -> Scalar:
    """That brings the forward rate within a basis point 40 years after the last date, or at 60."""
    end = jnp.asarray(max(dates[-1] + 40.0, 60.0))

    def miss(alpha: Scalar, *market: Array) -> Scalar:
        found = weights(dates, market[0], market[1], market[2], alpha)
        gap = jax.jvp(lambda t: excess(t, dates, found, alpha), (end,), (jnp.ones(()),))
        return jnp.abs(gap[1]) - _GAP + 0 * gap[0]  # a negative discount factor is a miss

    market = flows, prices, ultimate
    frozen = stop_gradient(market)

    def halve(i: Array, low: Scalar) -> Scalar:
        middle = low + 0.5**i
        return jnp.where(miss(middle, *frozen) < 0, low, middle)

    alpha = jax.lax.fori_loop(0, 40, halve, jnp.asarray(_SLOWEST))
    # One Newton step leaves the root where it is, and gives it its derivatives.
    step = miss(alpha, *market) / jax.jacfwd(miss)(alpha, *frozen)
    return jnp.where(alpha > _SLOWEST, alpha - step, alpha)
