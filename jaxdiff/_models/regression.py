"""Starting values in closed form, for models with the drift κ(θ − x)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiff._laws.transitions import Sample
from jaxdiff._numerics.interval import Interval
from jaxdiff._numerics.special import exprel


def linear_drift_start(
    sample: Sample, shape: Callable[[Array], Array], domain: Interval
) -> dict[str, Array]:
    """κ, θ and σ by weighted least squares, for the diffusion σ·shape(x).

    For Vasicek's model at equal steps, this is the maximum likelihood estimate.
    """
    precision = shape(sample.typical_level()) ** -2
    timed = sample._replace(weight=sample.weight * precision * sample.dt)
    rate = (sample.x - sample.x0) / sample.dt
    centre = timed.mean(sample.x0)
    pull = -timed.mean((sample.x0 - centre) * rate) / timed.mean((sample.x0 - centre) ** 2)

    # The search that follows reports an estimate outside these limits.
    step = sample.mean(sample.dt)
    decay = jnp.clip(pull * step, 0.05 / sample.n, 0.999)
    kappa = -jnp.log1p(-decay) / step
    theta = centre + timed.mean(rate) * step / decay
    theta = jnp.where(domain.contains(theta), theta, centre)
    residual = sample.x - sample.x0 + (theta - sample.x0) * jnp.expm1(-kappa * sample.dt)
    variance = sample.dt * exprel(-2 * kappa * sample.dt)
    sigma = jnp.sqrt(sample.mean(precision * residual**2 / variance))
    return {"kappa": kappa, "theta": theta, "sigma": sigma}


def elasticity_start(sample: Sample) -> Array:
    """The γ under which the squared moves best match a multiple of x^(2γ)."""
    log_level = jnp.log(sample.typical_level())
    log_level -= sample.mean(log_level)
    squares = sample.weight * (sample.x - sample.x0) ** 2 / sample.dt

    def improve(_: int, gamma: Array) -> Array:
        tilted = sample._replace(weight=squares * jnp.exp(-2 * gamma * log_level))
        centre = tilted.mean(log_level)
        return gamma + jnp.clip(centre / (2 * tilted.mean((log_level - centre) ** 2)), -0.4, 0.4)

    return jax.lax.fori_loop(0, 6, improve, jnp.full((), 0.75))
