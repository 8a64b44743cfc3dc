"""Functions whose textbook forms cancel."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff._runtime.shapes import Floats, Scalar


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def polynomial(coefficients: tuple[float, ...], x: Floats) -> Floats:
    """The constant comes first. Its derivative is a polynomial too, which keeps programs short."""
    value = jnp.full_like(x, coefficients[-1] if coefficients else 0.0)
    for each in coefficients[-2::-1]:
        value = value * x + each
    return value


@polynomial.defjvp
def _(coefficients: tuple[float, ...], xs: tuple[Floats], changes: tuple[Floats]) -> Any:
    slopes = tuple(k * each for k, each in enumerate(coefficients))[1:]
    return polynomial(coefficients, *xs), changes[0] * polynomial(slopes, *xs)


def exprel(x: Floats, order: int = 1) -> Floats:
    """(e^x − 1)/x, (e^x − 1 − x)/x², and so on, with derivatives accurate at and near 0."""
    near = jnp.abs(x) < 0.1 * order**2
    small, large = jnp.where(near, x, 0.0), jnp.where(near, 1.0, x)
    series = polynomial(tuple(1 / math.factorial(k) for k in range(order, 6 + 5 * order)), small)
    direct = jnp.expm1(large) / large
    for k in range(1, order):
        direct = (direct - 1 / math.factorial(k)) / large
    return jnp.where(near, series, direct)


def log_kummer(a: Scalar, b: Scalar, z: Floats) -> Floats:
    """log E[(1 − G/z)₊^b] for G ~ Gamma(a), a multiple of Kummer's function (DLMF 13.4.1).

    The tanh–sinh rule takes the power at each end in its stride, for any size of z.
    """
    t = jnp.expand_dims(np.arange(-8.4, 3.6, 0.04), range(z.ndim))
    log_u, log_rest = (jax.nn.log_sigmoid(sign * np.pi * jnp.sinh(t)) for sign in (1, -1))
    # Stop where the integrand has died out, if that is before z.
    share = jax.lax.stop_gradient(jnp.minimum((a + 40 + 10 * jnp.sqrt(a)) / (z + b), 1.0))[
        ..., None
    ]
    log_g, fraction = jnp.log(z[..., None] * share) + log_u, share * jnp.exp(log_u)
    left = jnp.where(
        fraction < 0.5,
        jnp.log1p(-jnp.minimum(fraction, 0.5)),
        jnp.log(1 - share + share * jnp.exp(log_rest)),
    )
    terms = a * log_g - jnp.exp(log_g) + b * left + log_rest + jnp.log(0.04 * np.pi * jnp.cosh(t))
    return jax.nn.logsumexp(terms, axis=-1) - jax.lax.lgamma(a)
