"""Exact draws from log-concave laws on the whole numbers, at any size of their means.

JAX's own Poisson draws use 32-bit arithmetic, which fails for means in the millions.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import PRNGKeyArray

from jaxdiff._runtime.shapes import Floats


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
