"""Elementary functions whose textbook forms cancel."""

import math

import jax.numpy as jnp
from jax import Array


def exprel(x: Array) -> Array:
    """(e^x − 1)/x, with its derivatives accurate at and near 0."""
    near = jnp.abs(x) < 0.1
    small, large = jnp.where(near, x, 0.0), jnp.where(near, 1.0, x)
    series = jnp.zeros_like(small)
    for k in range(10, 0, -1):
        series = series * small + 1 / math.factorial(k)
    return jnp.where(near, series, jnp.expm1(large) / large)
