"""Gamma variates in bulk, for one shape.

JAX draws each one in a rejection loop of its own, which is ten times slower on a CPU. Here the
quantile function is tabulated once, against the normal score, to about 1e-10.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import PRNGKeyArray

from jaxdiff._numerics import chebyshev
from jaxdiff._numerics.quadrature import half_line
from jaxdiff._runtime.shapes import Floats, Nodes, Scalar

_NODES = 56
_REACH = 8.3  # a normal variate from 53 random bits never lies further out


def log_quantiles(shape: Scalar) -> Array:
    """The Chebyshev series of the log-quantile in the normal score over `_REACH`, for shape ≥ 1."""
    from scipy.special import log_ndtr

    z = _REACH * chebyshev.nodes(_NODES)
    target, side = log_ndtr(-np.abs(z)), np.sign(z)
    points, weights = (v[None] for v in half_line())
    # In u = log(x/shape), the density's logarithm is this constant less shape·(e^u − 1 − u).
    r = 1 / shape**2
    stirling = (jnp.log(shape / (2 * np.pi)) - (1 / 6 - r * (1 / 180 - r / 630)) / shape) / 2
    constant = jnp.where(shape > 30, stirling, shape * (jnp.log(shape) - 1) - gammaln(shape))

    def newton(u: Floats, _: None) -> tuple[Array, None]:
        x = shape * jnp.exp(u)
        scale = 1 / (jnp.abs(shape - x) + jnp.sqrt(x))
        t = scale[:, None] * points
        shift = jnp.where(side[:, None] < 0, -t, jnp.log1p(t))
        fall = x[:, None] * jnp.expm1(shift) - (shape - (side[:, None] > 0)) * shift
        ratio = scale * jnp.sum(weights * jnp.exp(-fall), axis=1)  # the tail over the density
        log_tail = constant - shape * (jnp.expm1(u) - u) + jnp.log(ratio)
        return u + side * ratio * (log_tail - target), None

    wilson_hilferty = 3 * jnp.log(jnp.maximum(1 - 1 / (9 * shape) + z / (3 * jnp.sqrt(shape)), 0.1))
    u = jax.lax.scan(newton, wilson_hilferty, length=7)[0]
    return chebyshev.to_coefficients(_NODES) @ (u + jnp.log(shape))


def log_quantile(series: Nodes, normal: Floats) -> Floats:
    """Clenshaw's recurrence."""
    z = normal / _REACH
    last = before = jnp.zeros_like(z)
    for k in range(_NODES - 1, 0, -1):
        last, before = series[k] - before + 2 * z * last, last
    return series[0] - before + z * last


def gamma(key: PRNGKeyArray, shape: Scalar, size: tuple[int, ...]) -> Floats:
    """Draws with the scale 1, differentiable in the shape."""
    main, extra = jax.random.split(key)
    small = shape < 1  # then it is a draw of shape + 1, times a uniform to the power 1/shape
    logs = log_quantile(log_quantiles(shape + small), jax.random.normal(main, size))
    boost = jax.lax.cond(
        small, lambda: -jax.random.exponential(extra, size) / shape, lambda: jnp.zeros(size)
    )
    return jnp.exp(logs + boost)
