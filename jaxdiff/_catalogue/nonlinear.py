"""Models whose mean reversion is not linear."""

import jax.numpy as jnp

from jaxdiff._model.diffusion import POSITIVE, Diffusion
from jaxdiff._model.parameters import parameter
from jaxdiff._runtime.shapes import Real


class NonlinearDrift(Diffusion):
    """dX = (α₋₁/X + α₀ + α₁X + α₂X²) dt + σX^γ dW: Aït-Sahalia (1999), equation 26.

    Args:
        alpha_m1: The coefficient of 1/X in the drift.
        alpha_0: The drift's constant.
        alpha_1: The coefficient of X.
        alpha_2: The coefficient of X².
        sigma: The scale of the volatility.
        gamma: The power of the state in its volatility.

    Example:
        >>> model = jd.NonlinearDrift(0.001, -0.04, 0.7, -4.0, 0.8, 1.5)
        >>> print(f"{model.drift(0.04, 0.0):.3g} {model.diffusion(0.04, 0.0):.3g}")
        0.0066 0.0064
    """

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
    """dX = (α₁X − α₃X³) dt + σ dW, which has two modes when α₁ > 0.

    Args:
        alpha_1: The push away from zero.
        alpha_3: The pull back from far away.
        sigma: The scale of the volatility.

    Example:
        >>> model = jd.DoubleWell(1.0, 1.0, 0.5)
        >>> print(f"{model.drift(0.04, 0.0):.3g} {model.diffusion(0.04, 0.0):.3g}")
        0.0399 0.5
    """

    alpha_1: Real = parameter()
    alpha_3: Real = parameter(lower=0)
    sigma: Real = parameter(lower=0)

    def drift(self, x: Real, t: Real) -> Real:
        return self.alpha_1 * x - self.alpha_3 * x**3

    def diffusion(self, x: Real, t: Real) -> Real:
        return self.sigma * jnp.ones_like(x)
