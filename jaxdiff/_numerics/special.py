"""Elementary functions whose textbook forms cancel."""

import math

import jax.numpy as jnp
from jax import Array


def exprel(x: Array, order: int = 1) -> Array:
    """(e^x − 1)/x, (e^x − 1 − x)/x², and so on, with derivatives accurate at and near 0."""
    near = jnp.abs(x) < 0.1 * order**2
    small, large = jnp.where(near, x, 0.0), jnp.where(near, 1.0, x)
    series = jnp.zeros_like(small)
    for k in range(5 + 5 * order, order - 1, -1):
        series = series * small + 1 / math.factorial(k)
    direct = jnp.expm1(large) / large
    for k in range(1, order):
        direct = (direct - 1 / math.factorial(k)) / large
    return jnp.where(near, series, direct)
