"""The square-root process, and its powers."""

import jax.numpy as jnp

from jaxdiff._catalogue.regression import elasticity_start, linear_drift_start
from jaxdiff._data.series import Transitions
from jaxdiff._model.closed_forms import (
    Canonical,
    ClosedForms,
    MappedProcess,
    Values,
    declare,
    mapped_law,
)
from jaxdiff._model.diffusion import POSITIVE, Diffusion
from jaxdiff._model.law import Law, Power
from jaxdiff._model.parameters import parameter
from jaxdiff._numerics.interval import Interval
from jaxdiff._numerics.special import exprel, log_kummer
from jaxdiff._runtime.shapes import Floats, Real, Scalar, Vector
from jaxdiff._transitions.exact.noncentral import SquareRoot


class CIR(Diffusion):
    """dX = κ(θ − X) dt + σ√X dW: Cox, Ingersoll and Ross (1985).

    Zero is reached, and reflects, when the Feller condition 2κθ ≥ σ² fails.

    Args:
        kappa: The speed of mean reversion.
        theta: The level that the state reverts to.
        sigma: The scale of the volatility.

    Example:
        >>> model = jd.CIR(0.5, 0.06, 0.15)
        >>> print(f"{model.drift(0.04, 0.0):.3g} {model.diffusion(0.04, 0.0):.3g}")
        0.01 0.03
    """

    kappa: Real = parameter(lower=0)
    theta: Real = parameter(lower=0)
    sigma: Real = parameter(lower=0)
    domain = POSITIVE

    def drift(self, x: Real, t: Real) -> Real:
        return self.kappa * (self.theta - x)

    def diffusion(self, x: Real, t: Real) -> Real:
        return self.sigma * jnp.sqrt(x)


def _feller_ratio(model: CIR) -> Scalar:
    return jnp.asarray(2 * model.kappa * model.theta / model.sigma**2)


def _law(model: CIR, dt: Floats, t0: Floats) -> Law:
    rate = 2 / (model.sigma**2 * dt * exprel(-model.kappa * dt))
    return SquareRoot(_feller_ratio(model) - 1, rate, -model.kappa * dt)


def _log_bond(model: CIR, r0: Floats, maturity: Floats, t0: Floats) -> Floats:
    """The paper's formula, arranged so that nothing is divided by κ or by σ."""
    root = jnp.sqrt(model.kappa**2 + 2 * model.sigma**2 + 1e-200)
    plain = maturity * exprel(-root * maturity)
    bend = jnp.log1p(-(model.sigma**2) * plain / (root + model.kappa))
    area = root * maturity**2 * exprel(-root * maturity, 2) + plain * bend * exprel(
        bend, 2
    ) / exprel(bend)
    return (
        -2 * model.kappa * model.theta / (root + model.kappa) * area - plain * jnp.exp(-bend) * r0
    )


def _forward_law(model: CIR, expiry: Floats, duration: Floats) -> Law:
    """The rate at `expiry`, under the measure of a bond that then has this duration."""
    root = jnp.sqrt(model.kappa**2 + 2 * model.sigma**2)
    first = 2 / (model.sigma**2 * expiry * exprel(root * expiry))
    rate = first + (model.kappa + root) / model.sigma**2 + duration
    return SquareRoot(_feller_ratio(model) - 1, rate, 2 * jnp.log(first / rate) + root * expiry)


def _under_risk(model: CIR, price: Scalar) -> CIR:
    kappa = model.kappa + price * model.sigma
    kappa = jnp.where(kappa == 0, 1e-12, kappa)  # prices hold for any sign, through κθ
    return CIR(kappa, model.kappa * model.theta / kappa, model.sigma)


def _canonical(model: CIR) -> Vector:
    """Overbeck and Rydén's (1997) coordinates a, b and σ²."""
    return jnp.stack([model.kappa * model.theta, -model.kappa, model.sigma**2])


def _from_canonical(vector: Vector) -> Values:
    return {"kappa": -vector[1], "theta": -vector[0] / vector[1], "sigma": jnp.sqrt(vector[2])}


def square_root_start(data: Transitions) -> Values:
    return linear_drift_start(data, jnp.sqrt, Interval(*POSITIVE))


declare(
    CIR,
    ClosedForms[CIR](
        law=_law,
        start=lambda model, data, fixed: square_root_start(data),
        reversion_speed=lambda model: model.kappa,
        feller_ratio=_feller_ratio,
        canonical=Canonical(_canonical, _from_canonical),
        log_bond=_log_bond,
        has_option=True,
        forward_law=_forward_law,
        under_risk=_under_risk,
    ),
)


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
