"""The level that a model reverts to, and how fast."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxdiff._data.series import Transitions
from jaxdiff._model.diffusion import Diffusion, domain, drift, with_slope
from jaxdiff._model.jumps import jump_rates
from jaxdiff._model.structure.facts import is_polynomial, uses_time
from jaxdiff._runtime.shapes import Floats, Scalar
from jaxdiff._runtime.tracing.precision import stop_gradient


def _pull(model: Diffusion, x: Scalar) -> tuple[Array, Array]:
    """The expected change per unit of time, and its slope."""

    def mean(x: Floats) -> Array:
        return drift(model, x, 0.0) + jump_rates(model, x, jnp.zeros(()), 1)[0]

    return with_slope(mean, x)


def pull_per_step(model: Diffusion, data: Transitions) -> Scalar:
    """The share of a deviation that the drift undoes in a step, averaged over the data."""
    return -data.mean(with_slope(lambda x: drift(model, x, data.t0), data.x0)[1] * data.dt)


def level_and_half_life(model: Diffusion, near: Scalar) -> Float[Array, " 2"]:
    """The stable zero of the drift nearest to `near`, and log 2 over its slope there; or NaN.

    For a linear drift these are the long-run mean and the half-life of a shock.
    """
    if uses_time(model):
        return jnp.full(2, jnp.nan)
    states, still = domain(model), stop_gradient(model)

    def newton(_: int, x: Floats) -> Array:
        value, slope = _pull(still, x)
        return jnp.clip(x + value / jnp.abs(slope), (x + states.lower) / 2, (x + states.upper) / 2)

    x = near if is_polynomial(model, 1) else jax.lax.fori_loop(0, 25, newton, near)
    value, slope = _pull(model, x)
    level = x - value / slope
    final = _pull(model, level)[1]
    # At a flat zero, such as a cubic's, the slope keeps shrinking and there is no half-life.
    stable = (final < 0) & (jnp.abs(final / slope - 1) < 1e-6) & states.contains(level)
    return jnp.where(stable, jnp.stack([level, -math.log(2) / final]), jnp.nan)
