"""Approximations from the coefficients at the start of the step."""

from jax import Array

from jaxdiff._models.diffusion import Diffusion, drift, volatility
from jaxdiff._numerics.laws import normal_log_density
from jaxdiff._transitions.density import Density


class Euler(Density):
    """Gaussian, with the drift and diffusion frozen at x0. Its bias is of the order of the step."""

    def _log_density(self, model: Diffusion, x: Array, x0: Array, dt: Array, t0: Array) -> Array:
        mean = x0 + drift(model, x0, t0) * dt
        return normal_log_density(x, mean, volatility(model, x0, t0) ** 2 * dt)
