"""Models whose mean reversion is not linear."""

import jax.numpy as jnp

from jaxdiff._models.diffusion import POSITIVE, Diffusion
from jaxdiff._models.parameters import parameter
from jaxdiff._shapes import Real


class NonlinearDrift(Diffusion):
    """dX = (α₋₁/X + α₀ + α₁X + α₂X²) dt + σX^γ dW: Aït-Sahalia (1999), equation 26."""

    alpha_m1: Real = parameter()
    alpha_0: Real = parameter()
    alpha_1: Real = parameter()
    alpha_2: Real = parameter()
    sigma: Real = parameter(lower=0)
    gamma: Real = parameter()
    domain = POSITIVE

    def drift(self, x: Real, t: Real) -> Real:
        return self.alpha_m1 / x + self.alpha_0 + self.alpha_1 * x + self.alpha_2 * x**2

    def diffusion(self, x: Real, t: Real) -> Real:
        return self.sigma * x**self.gamma


class DoubleWell(Diffusion):
    """dX = (α₁X − α₃X³) dt + σ dW, which has two modes when α₁ > 0."""

    alpha_1: Real = parameter()
    alpha_3: Real = parameter(lower=0)
    sigma: Real = parameter(lower=0)

    def drift(self, x: Real, t: Real) -> Real:
        return self.alpha_1 * x - self.alpha_3 * x**3

    def diffusion(self, x: Real, t: Real) -> Real:
        return self.sigma * jnp.ones_like(x)
