"""Gaussian processes and their exponentials."""

import jax.numpy as jnp

from jaxdiff._catalogue.regression import linear_drift_start
from jaxdiff._data.series import Transitions
from jaxdiff._model.closed_forms import (
    ClosedForms,
    MappedProcess,
    Values,
    declare,
    mapped_law,
    underlying_data,
)
from jaxdiff._model.diffusion import POSITIVE, Diffusion
from jaxdiff._model.law import Law, Logarithm
from jaxdiff._model.parameters import parameter
from jaxdiff._numerics.interval import Interval
from jaxdiff._numerics.special import exprel
from jaxdiff._runtime.shapes import Floats, Real, Scalar, Steps
from jaxdiff._transitions.exact.autoregression import Autoregression


class Vasicek(Diffusion):
    """dX = κ(θ − X) dt + σ dW, the Ornstein–Uhlenbeck process.

    Args:
        kappa: The speed of mean reversion.
        theta: The level that the state reverts to.
        sigma: The scale of the volatility.

    Example:
        >>> model = jd.Vasicek(0.5, 0.05, 0.02)
        >>> print(f"{model.drift(0.04, 0.0):.3g} {model.diffusion(0.04, 0.0):.3g}")
        0.005 0.02
    """

    kappa: Real = parameter(lower=0)
    theta: Real = parameter()
    sigma: Real = parameter(lower=0)

    def drift(self, x: Real, t: Real) -> Real:
        return self.kappa * (self.theta - x)

    def diffusion(self, x: Real, t: Real) -> Real:
        return self.sigma * jnp.ones_like(x)


def vasicek_law(model: Vasicek, dt: Floats, t0: Floats) -> Autoregression:
    decay = -model.kappa * dt
    variance = model.sigma**2 * dt * exprel(2 * decay)
    return Autoregression(-model.theta * jnp.expm1(decay), jnp.exp(decay), variance)


def _vasicek_log_bond(model: Vasicek, r0: Floats, maturity: Floats, t0: Floats) -> Floats:
    """The rate's integral is Gaussian. Written with `exprel`, nothing cancels as κ → 0."""
    decay = -model.kappa * maturity
    mean = maturity * (r0 * exprel(decay) - model.theta * decay * exprel(decay, 2))
    variance = model.sigma**2 * maturity**3 * (4 * exprel(2 * decay, 3) - 2 * exprel(decay, 3))
    return variance / 2 - mean


def _vasicek_under_risk(model: Vasicek, price: Scalar) -> Vasicek:
    return Vasicek(model.kappa, model.theta - price * model.sigma / model.kappa, model.sigma)


def _vasicek_start(model: Diffusion, data: Transitions, fixed: Values) -> Values:
    return linear_drift_start(underlying_data(model, data), jnp.ones_like, Interval())


declare(
    Vasicek,
    ClosedForms(
        law=vasicek_law,
        start=_vasicek_start,
        reversion_speed=lambda model: model.kappa,
        log_bond=_vasicek_log_bond,
        has_option=True,
        under_risk=_vasicek_under_risk,
    ),
)


class _Brownian(Diffusion):
    mu: Real = parameter()
    sigma: Real = parameter(lower=0)

    def drift(self, x: Real, t: Real) -> Real:
        return self.mu

    def diffusion(self, x: Real, t: Real) -> Real:
        return self.sigma


def _brownian_law(model: _Brownian, dt: Steps, t0: Steps) -> Law:
    return Autoregression(model.mu * dt, jnp.ones_like(dt), model.sigma**2 * dt)


declare(_Brownian, ClosedForms(law=_brownian_law))


class GeometricBrownian(Diffusion):
    """dX = μX dt + σX dW.

    Args:
        mu: The rate of growth.
        sigma: The scale of the volatility.

    Example:
        >>> model = jd.GeometricBrownian(0.08, 0.2)
        >>> print(f"{model.drift(0.04, 0.0):.3g} {model.diffusion(0.04, 0.0):.3g}")
        0.0032 0.008
    """

    mu: Real = parameter()
    sigma: Real = parameter(lower=0)
    domain = POSITIVE

    def drift(self, x: Real, t: Real) -> Real:
        return self.mu * x

    def diffusion(self, x: Real, t: Real) -> Real:
        return self.sigma * x


def _growth_start(model: GeometricBrownian, data: Transitions, fixed: Values) -> Values:
    returns = jnp.log(data.x / data.x0)
    growth = data.mean(returns) / data.mean(data.dt)
    variance = data.mean((returns - growth * data.dt) ** 2 / data.dt)
    return {"mu": growth + variance / 2, "sigma": jnp.sqrt(variance)}


def _log_is_brownian(model: GeometricBrownian) -> MappedProcess:
    return MappedProcess(_Brownian(model.mu - model.sigma**2 / 2, model.sigma), Logarithm())


declare(
    GeometricBrownian, ClosedForms(law=mapped_law, mapped=_log_is_brownian, start=_growth_start)
)


class ExponentialVasicek(Diffusion):
    """log X is `Vasicek(kappa, theta, sigma)`.

    Args:
        kappa: The speed of mean reversion.
        theta: The level that log X reverts to.
        sigma: The scale of the volatility.

    Example:
        >>> model = jd.ExponentialVasicek(0.5, -3.0, 0.3)
        >>> print(f"{model.drift(0.04, 0.0):.3g} {model.diffusion(0.04, 0.0):.3g}")
        0.00618 0.012
    """

    kappa: Real = parameter(lower=0)
    theta: Real = parameter()
    sigma: Real = parameter(lower=0)
    domain = POSITIVE

    def drift(self, x: Real, t: Real) -> Real:
        return x * (self.kappa * (self.theta - jnp.log(x)) + self.sigma**2 / 2)

    def diffusion(self, x: Real, t: Real) -> Real:
        return self.sigma * x


def _log_is_vasicek(model: ExponentialVasicek) -> MappedProcess:
    return MappedProcess(Vasicek(model.kappa, model.theta, model.sigma), Logarithm())


declare(
    ExponentialVasicek, ClosedForms(law=mapped_law, mapped=_log_is_vasicek, start=_vasicek_start)
)
