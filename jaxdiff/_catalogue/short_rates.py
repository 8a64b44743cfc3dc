"""Models of a short rate that have no transition law in closed form."""

import jax.numpy as jnp

from jaxdiff._catalogue.regression import elasticity_start, linear_drift_start
from jaxdiff._data.series import Transitions
from jaxdiff._model.closed_forms import ClosedForms, Values, declare
from jaxdiff._model.diffusion import POSITIVE, Diffusion, domain
from jaxdiff._model.parameters import parameter
from jaxdiff._runtime.shapes import Real


class CKLS(Diffusion):
    """dX = κ(θ − X) dt + σX^γ dW: Chan, Karolyi, Longstaff and Sanders (1992).

    Args:
        kappa: The speed of mean reversion.
        theta: The level that the state reverts to.
        sigma: The scale of the volatility.
        gamma: The power of the state in its volatility.

    Example:
        >>> model = jd.CKLS(0.5, 0.06, 0.8, 1.2)
        >>> print(f"{model.drift(0.04, 0.0):.3g} {model.diffusion(0.04, 0.0):.3g}")
        0.01 0.0168
    """

    kappa: Real = parameter(lower=0)
    theta: Real = parameter(lower=0)
    sigma: Real = parameter(lower=0)
    gamma: Real = parameter()
    domain = POSITIVE

    def drift(self, x: Real, t: Real) -> Real:
        return self.kappa * (self.theta - x)

    def diffusion(self, x: Real, t: Real) -> Real:
        return self.sigma * x**self.gamma


class BrennanSchwartz(Diffusion):
    """dX = κ(θ − X) dt + σX dW.

    Args:
        kappa: The speed of mean reversion.
        theta: The level that the state reverts to.
        sigma: The scale of the volatility.

    Example:
        >>> model = jd.BrennanSchwartz(0.5, 0.06, 0.3)
        >>> print(f"{model.drift(0.04, 0.0):.3g} {model.diffusion(0.04, 0.0):.3g}")
        0.01 0.012
    """

    kappa: Real = parameter(lower=0)
    theta: Real = parameter(lower=0)
    sigma: Real = parameter(lower=0)
    domain = POSITIVE

    def drift(self, x: Real, t: Real) -> Real:
        return self.kappa * (self.theta - x)

    def diffusion(self, x: Real, t: Real) -> Real:
        return self.sigma * x


class QuadraticVariance(Diffusion):
    """dX = κ(θ − X) dt + √(v₀ + v₁X + v₂X²) dW: Zhou (2003), equation 7.

    Args:
        kappa: The speed of mean reversion.
        theta: The level that the state reverts to.
        v0: The variance's constant.
        v1: The coefficient of X in the variance.
        v2: The coefficient of X².

    Example:
        >>> model = jd.QuadraticVariance(0.5, 0.06, 1e-4, 0.0, 0.05)
        >>> print(f"{model.drift(0.04, 0.0):.3g} {model.diffusion(0.04, 0.0):.3g}")
        0.01 0.0134
    """

    kappa: Real = parameter(lower=0)
    theta: Real = parameter()
    v0: Real = parameter()
    v1: Real = parameter()
    v2: Real = parameter()

    def drift(self, x: Real, t: Real) -> Real:
        return self.kappa * (self.theta - x)

    def diffusion(self, x: Real, t: Real) -> Real:
        return jnp.sqrt(self.v0 + self.v1 * x + self.v2 * x**2)


class Jacobi(Diffusion):
    """dX = κ(θ − X) dt + σ√(X(1 − X)) dW, between 0 and 1.

    Args:
        kappa: The speed of mean reversion.
        theta: The level that the state reverts to.
        sigma: The scale of the volatility.

    Example:
        >>> model = jd.Jacobi(0.5, 0.3, 0.2)
        >>> print(f"{model.drift(0.04, 0.0):.3g} {model.diffusion(0.04, 0.0):.3g}")
        0.13 0.0392
    """

    kappa: Real = parameter(lower=0)
    theta: Real = parameter(lower=0, upper=1)
    sigma: Real = parameter(lower=0)
    domain = (0.0, 1.0)

    def drift(self, x: Real, t: Real) -> Real:
        return self.kappa * (self.theta - x)

    def diffusion(self, x: Real, t: Real) -> Real:
        return self.sigma * jnp.sqrt(x * (1 - x))


def _ckls_start(model: CKLS, data: Transitions, fixed: Values) -> Values:
    power = fixed["gamma"] if "gamma" in fixed else elasticity_start(data)
    start = linear_drift_start(data, lambda x: jnp.exp(power * jnp.log(x)), domain(model))
    return start | {"gamma": power}


def _proportional_start(model: BrennanSchwartz, data: Transitions, fixed: Values) -> Values:
    return linear_drift_start(data, lambda x: x, domain(model))


def _quadratic_start(model: QuadraticVariance, data: Transitions, fixed: Values) -> Values:
    kappa, theta, sigma = linear_drift_start(data, jnp.ones_like, domain(model)).values()
    return {"kappa": kappa, "theta": theta, "v0": sigma**2, "v1": 0 * sigma, "v2": 0 * sigma}


def _jacobi_start(model: Jacobi, data: Transitions, fixed: Values) -> Values:
    return linear_drift_start(data, lambda x: jnp.sqrt(x * (1 - x)), domain(model))


declare(CKLS, ClosedForms(start=_ckls_start, start_allows_for=frozenset({"gamma"})))
declare(BrennanSchwartz, ClosedForms(start=_proportional_start))
declare(QuadraticVariance, ClosedForms(start=_quadratic_start))
declare(Jacobi, ClosedForms(start=_jacobi_start))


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
