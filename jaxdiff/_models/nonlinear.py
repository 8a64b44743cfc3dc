"""Models whose mean reversion is not linear."""

from typing import Any

import jax.numpy as jnp

from jaxdiff._models.diffusion import POSITIVE, Diffusion
from jaxdiff._models.parameters import parameter


class NonlinearDrift(Diffusion):
    """dX = (α₋₁/X + α₀ + α₁X + α₂X²) dt + σX^γ dW: Aït-Sahalia (1999), equation 26."""

    alpha_m1: Any = parameter()
    alpha_0: Any = parameter()
    alpha_1: Any = parameter()
    alpha_2: Any = parameter()
    sigma: Any = parameter(lower=0)
    gamma: Any = parameter()
    domain = POSITIVE

    def drift(self, x: Any, t: Any) -> Any:
        return self.alpha_m1 / x + self.alpha_0 + self.alpha_1 * x + self.alpha_2 * x**2

    def diffusion(self, x: Any, t: Any) -> Any:
        return self.sigma * x**self.gamma


class DoubleWell(Diffusion):
    """dX = (α₁X − α₃X³) dt + σ dW, which has two modes when α₁ > 0."""

    alpha_1: Any = parameter()
    alpha_3: Any = parameter(lower=0)
    sigma: Any = parameter(lower=0)

    def drift(self, x: Any, t: Any) -> Any:
        return self.alpha_1 * x - self.alpha_3 * x**3

    def diffusion(self, x: Any, t: Any) -> Any:
        return self.sigma * jnp.ones_like(x)
