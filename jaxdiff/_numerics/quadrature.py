"""Quadrature rules."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from jaxdiff._runtime.shapes import Floats


def gauss_legendre(start: Floats, end: Floats, count: int) -> tuple[Array, Array]:
    """Points and weights for each interval, on a new last axis."""
    half = ((end - start) / 2)[..., None]
    z, weights = (jnp.expand_dims(v, range(half.ndim - 1)) for v in legendre.leggauss(count))
    return start[..., None] + half * (z + 1), half * weights


def half_line() -> tuple[Array, Array]:
    """A double-exponential rule on (0, ∞), for integrands that decay on a scale from 0.1 to 300."""
    step = 0.18
    u = step * np.arange(-19, 53)
    points = np.exp(u - np.exp(-u))
    return jnp.asarray(points), jnp.asarray(step * points * (1 + np.exp(-u)))
