"""Processes of which a power is a square-root process."""

import jax.numpy as jnp

from jaxdiff._catalogue.regression import elasticity_start
from jaxdiff._catalogue.square_root import CIR, square_root_start
from jaxdiff._data.transitions import Transitions
from jaxdiff._model.closed_forms import ClosedForms, MappedProcess, Values, declare, mapped_law
from jaxdiff._model.diffusion import POSITIVE, Diffusion
from jaxdiff._model.maps import Power
from jaxdiff._model.parameters import parameter
from jaxdiff._numerics.special import exprel, log_kummer
from jaxdiff._runtime.shapes import Floats, Real, Scalar


class InverseCIR(Diffusion):
    """dX = X(κ + (σ² − κθ)X) dt + σX^1.5 dW, so that 1/X is `CIR(kappa, theta, sigma)`.

    Args:
        kappa: The speed of mean reversion.
        theta: The level that 1/X reverts to.
        sigma: The scale of the volatility.

    Example:
        >>> model = jd.InverseCIR(0.5, 20.0, 1.0)
        >>> print(f"{model.drift(0.04, 0.0):.3g} {model.diffusion(0.04, 0.0):.3g}")
        0.0056 0.008
    """

    kappa: Real = parameter(lower=0)
    theta: Real = parameter(lower=0)
    sigma: Real = parameter(lower=0)
    domain = POSITIVE

    def drift(self, x: Real, t: Real) -> Real:
        return x * (self.kappa + (self.sigma**2 - self.kappa * self.theta) * x)

    def diffusion(self, x: Real, t: Real) -> Real:
        return self.sigma * x**1.5


declare(
    InverseCIR,
    ClosedForms[InverseCIR](
        law=mapped_law,
        mapped=lambda model: MappedProcess(CIR(model.kappa, model.theta, model.sigma), Power(-1)),
        start=lambda model, data, fixed: square_root_start(Power(-1).on(data)),
    ),
)


class ThreeHalves(Diffusion):
    """dX = (pX + qX²) dt + σX^1.5 dW. It needs p > 0 and q < σ², since 1/X is a CIR process.

    Args:
        p: The rate of growth near zero.
        q: The coefficient of X² in the drift, which pulls the state back.
        sigma: The scale of the volatility.

    Example:
        >>> model = jd.ThreeHalves(0.5, -8.0, 0.8)
        >>> print(f"{model.drift(0.04, 0.0):.3g} {model.diffusion(0.04, 0.0):.3g}")
        0.0072 0.0064
    """

    p: Real = parameter(lower=0)
    q: Real = parameter()
    sigma: Real = parameter(lower=0)
    domain = POSITIVE

    def drift(self, x: Real, t: Real) -> Real:
        return x * (self.p + self.q * x)

    def diffusion(self, x: Real, t: Real) -> Real:
        return self.sigma * x**1.5


def _three_halves_log_bond(model: ThreeHalves, r0: Floats, maturity: Floats, t0: Floats) -> Floats:
    """Ahn and Gao's price, z^a·M(a, a + b + 1, −z)·Γ(b + 1)/Γ(a + b + 1)."""
    half = 0.5 - model.q / model.sigma**2
    root = jnp.sqrt(half**2 + 2 / model.sigma**2)
    span = jnp.maximum(r0 * maturity * exprel(model.p * maturity), 1e-100)
    return log_kummer(
        2 / (model.sigma**2 * (root + half)), root + half, 2 / (model.sigma**2 * span)
    )


def _three_halves_under_risk(model: ThreeHalves, price: Scalar) -> ThreeHalves:
    return ThreeHalves(model.p, model.q - price * model.sigma, model.sigma)


def _three_halves_as_cir(model: ThreeHalves) -> MappedProcess:
    return MappedProcess(CIR(model.p, (model.sigma**2 - model.q) / model.p, model.sigma), Power(-1))


def _three_halves_start(model: ThreeHalves, data: Transitions, fixed: Values) -> Values:
    kappa, theta, sigma = square_root_start(Power(-1).on(data)).values()
    return {"p": kappa, "q": sigma**2 - kappa * theta, "sigma": sigma}


declare(
    ThreeHalves,
    ClosedForms(
        law=mapped_law,
        mapped=_three_halves_as_cir,
        start=_three_halves_start,
        log_bond=_three_halves_log_bond,
        under_risk=_three_halves_under_risk,
    ),
)


class ReducibleCEV(Diffusion):
    """dX = κ(θX^(2γ−1) − X) dt + σX^γ dW, so that X^(2−2γ) is a CIR process.

    See Zhou (2003), proposition 2. Mean reversion needs κ > 0 for γ < 1, and κ < 0 for γ > 1.

    Args:
        kappa: The speed of mean reversion.
        theta: The level in the drift, which for γ = ½ is that of `CIR`.
        sigma: The scale of the volatility.
        gamma: The power of the state in its volatility.

    Example:
        >>> model = jd.ReducibleCEV(0.5, 0.06, 0.15, 0.6)
        >>> print(f"{model.drift(0.04, 0.0):.3g} {model.diffusion(0.04, 0.0):.3g}")
        -0.00424 0.0217
    """

    kappa: Real = parameter()
    theta: Real = parameter(lower=0)
    sigma: Real = parameter(lower=0)
    gamma: Real = parameter()
    domain = POSITIVE

    def drift(self, x: Real, t: Real) -> Real:
        return self.kappa * (self.theta * x ** (2 * self.gamma - 1) - x)

    def diffusion(self, x: Real, t: Real) -> Real:
        return self.sigma * x**self.gamma


def _cev_as_cir(model: ReducibleCEV) -> MappedProcess:
    power = 2 - 2 * model.gamma
    level = model.theta + (power - 1) * model.sigma**2 / (2 * model.kappa)
    base = CIR(power * model.kappa, level, jnp.abs(power) * model.sigma)
    return MappedProcess(base, Power(power))


def _cev_start(model: ReducibleCEV, data: Transitions, fixed: Values) -> Values:
    gamma = fixed.get("gamma")
    if gamma is None:
        distance = elasticity_start(data) - 1  # the model is degenerate at γ = 1
        gamma = 1 + jnp.copysign(jnp.maximum(jnp.abs(distance), 0.05), distance)
    power = 2 - 2 * gamma
    speed, level, scale = square_root_start(Power(power).on(data)).values()
    kappa, sigma = speed / power, scale / jnp.abs(power)
    theta = jnp.maximum(level - (power - 1) * sigma**2 / (2 * kappa), level / 10)
    return {"kappa": kappa, "theta": theta, "sigma": sigma, "gamma": gamma}


declare(
    ReducibleCEV,
    ClosedForms(
        law=mapped_law,
        mapped=_cev_as_cir,
        start=_cev_start,
        start_allows_for=frozenset({"gamma"}),
        # No search crosses γ = 1, and the moment criterion has a second minimum next to it.
        other_starts={"gamma": (0.5, 1.5)},
    ),
)
