"""Random variates that JAX draws too slowly or too roughly.

JAX draws each one in a rejection loop of its own, which is ten times slower on a CPU. Here the
quantile function is tabulated once, against the normal score, to about 1e-10.

JAX's own Poisson draws use 32-bit arithmetic, which fails for means in the millions.
"""

from collections.abc import Callable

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


def _log_concave(key: PRNGKeyArray, log_mass: Callable[[Array], Array], mode: Floats) -> Floats:
    """By rejection from a bound that is flat around the mode, and geometric beyond."""
    width, peak = jnp.ceil(jnp.sqrt(mode)) + 2, log_mass(mode)
    below = jnp.maximum(mode - width, 0)
    falls = peak - log_mass(mode + width), jnp.where(below > 0, peak - log_mass(below), jnp.inf)
    # By concavity the mass falls at least this fast in each further step.
    decay = jnp.minimum(*falls) / width
    flat, tails = 2 * width + 1, 2 * jnp.exp(-decay * width) / jnp.expm1(decay)

    def attempt(state: tuple[PRNGKeyArray, Array]) -> tuple[PRNGKeyArray, Array]:
        key, fresh = jax.random.split(state[0])
        which, side, size, test = jax.random.uniform(fresh, (4, *mode.shape))
        is_flat = which * (flat + tails) < flat
        outside = (width + 1 + jnp.floor(-jnp.log1p(-size) / decay)) * jnp.where(side < 0.5, -1, 1)
        offset = jnp.where(is_flat, jnp.floor(size * flat) - width, outside)
        count, bound = mode + offset, jnp.where(is_flat, peak, peak - decay * jnp.abs(offset))
        is_kept = (count >= 0) & ~(jnp.log(test) > log_mass(jnp.maximum(count, 0)) - bound)
        return key, jnp.where((state[1] < 0) & is_kept, count, state[1])

    waiting = jnp.where(jnp.isfinite(peak + tails), -1.0, jnp.nan)
    return jax.lax.while_loop(lambda state: jnp.any(state[1] < 0), attempt, (key, waiting))[1]


def poisson(key: PRNGKeyArray, mean: Floats) -> Floats:
    log_mean = jnp.log(jax.lax.stop_gradient(mean) + 1e-300)
    return _log_concave(key, lambda k: k * log_mean - gammaln(k + 1), jnp.floor(mean))


def bessel(key: PRNGKeyArray, order: Floats, power: Floats) -> Floats:
    """With masses in proportion to power^k / (k!·Γ(k + order + 1))."""
    order, power = jax.lax.stop_gradient((order, power + 1e-300))
    mode = jnp.floor((jnp.sqrt(order**2 + 4 * power) - order) / 2)
    return _log_concave(
        key, lambda k: k * jnp.log(power) - gammaln(k + 1) - gammaln(k + order + 1), mode
    )
