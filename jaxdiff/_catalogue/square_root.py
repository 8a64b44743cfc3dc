"""The square-root process."""

import jax.numpy as jnp

from jaxdiff._catalogue.regression import linear_drift_start
from jaxdiff._data.transitions import Transitions
from jaxdiff._model.closed_forms import Canonical, ClosedForms, Values, declare
from jaxdiff._model.diffusion import POSITIVE, Diffusion
from jaxdiff._model.law import Law
from jaxdiff._model.parameters import parameter
from jaxdiff._numerics.interval import Interval
from jaxdiff._numerics.special import exprel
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
