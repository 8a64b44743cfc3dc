"""Starting values in closed form, for models with the drift κ(θ − x)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiff._data.series import Transitions
from jaxdiff._model.closed_forms import Values
from jaxdiff._numerics.interval import Interval
from jaxdiff._numerics.special import exprel
from jaxdiff._runtime.shapes import Floats, Scalar


def linear_drift_start(
    data: Transitions, shape: Callable[[Floats], Floats], domain: Interval
) -> Values:
    """κ, θ and σ by weighted least squares, for the diffusion σ·shape(x).

    For Vasicek's model at equal steps, this is the maximum likelihood estimate.
    """
    precision = shape(data.typical_level()) ** -2
    timed = data._replace(weight=data.weight * precision * data.dt)
    rate = (data.x - data.x0) / data.dt
    centre = timed.mean(data.x0)
    pull = -timed.mean((data.x0 - centre) * rate) / timed.mean((data.x0 - centre) ** 2)

    # The search that follows reports an estimate outside these limits.
    step = data.mean(data.dt)
    decay = jnp.where(pull * step > 1e-4 / data.n, jnp.minimum(pull * step, 0.999), 0.05 / data.n)
    kappa = -jnp.log1p(-decay) / step
    theta = centre + timed.mean(rate) * step / decay
    theta = jnp.where(domain.contains(theta), theta, centre)
    residual = data.x - data.x0 + (theta - data.x0) * jnp.expm1(-kappa * data.dt)
    variance = data.dt * exprel(-2 * kappa * data.dt)
    sigma = jnp.sqrt(data.mean(precision * residual**2 / variance))
    return {"kappa": kappa, "theta": theta, "sigma": sigma}


def elasticity_start(data: Transitions) -> Scalar:
    """The γ under which the squared moves best match a multiple of x^(2γ)."""
    log_level = jnp.log(data.typical_level())
    log_level -= data.mean(log_level)
    squares = data.weight * (data.x - data.x0) ** 2 / data.dt

    def improve(_: int, gamma: Array) -> Array:
        tilted = data._replace(weight=squares * jnp.exp(-2 * gamma * log_level))
        centre = tilted.mean(log_level)
        return gamma + jnp.clip(centre / (2 * tilted.mean((log_level - centre) ** 2)), -0.4, 0.4)

    return jax.lax.fori_loop(0, 6, improve, jnp.full((), 0.75))
