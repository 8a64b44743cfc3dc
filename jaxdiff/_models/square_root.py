"""The square-root process and the powers of it."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdiff._laws.law import Law
from jaxdiff._laws.maps import Map, Power
from jaxdiff._laws.noncentral import SquareRoot
from jaxdiff._laws.transitions import Transitions
from jaxdiff._models.diffusion import POSITIVE, Diffusion
from jaxdiff._models.mapped import Mapped
from jaxdiff._models.parameters import parameter
from jaxdiff._models.regression import elasticity_start, linear_drift_start
from jaxdiff._numerics.interval import Interval
from jaxdiff._numerics.special import exprel, log_kummer


def _cir_start(data: Transitions) -> dict[str, Array]:
    return linear_drift_start(data, jnp.sqrt, Interval(*POSITIVE))


class CIR(Diffusion):
    """dX = κ(θ − X) dt + σ√X dW: Cox, Ingersoll and Ross (1985).

    Zero is reached, and reflects, when the Feller condition 2κθ ≥ σ² fails.
    """

    kappa: Any = parameter(lower=0)
    theta: Any = parameter(lower=0)
    sigma: Any = parameter(lower=0)
    domain = POSITIVE

    def drift(self, x: Any, t: Any) -> Any:
        return self.kappa * (self.theta - x)

    def diffusion(self, x: Any, t: Any) -> Any:
        return self.sigma * jnp.sqrt(x)

    def _feller_ratio(self) -> Array:
        return 2 * self.kappa * self.theta / self.sigma**2

    def _law(self, dt: Array, t0: Array) -> Law:
        rate = 2 / (self.sigma**2 * dt * exprel(-self.kappa * dt))
        return SquareRoot(self._feller_ratio() - 1, rate, -self.kappa * dt)

    def _log_bond(self, r0: Array, maturity: Array, t0: Array) -> Array:
        """The paper's formula, arranged so that nothing is divided by κ or by σ."""
        root = jnp.sqrt(self.kappa**2 + 2 * self.sigma**2 + 1e-200)
        plain = maturity * exprel(-root * maturity)
        bend = jnp.log1p(-(self.sigma**2) * plain / (root + self.kappa))
        area = root * maturity**2 * exprel(-root * maturity, 2) + plain * bend * exprel(
            bend, 2
        ) / exprel(bend)
        return (
            -2 * self.kappa * self.theta / (root + self.kappa) * area - plain * jnp.exp(-bend) * r0
        )

    def _is_affine(self) -> None:
        """Its presence says that `_log_bond` is linear in the rate."""

    def _forward_law(self, expiry: Array, duration: Array) -> Law:
        """The rate at `expiry`, under the measure of a bond that then has this duration."""
        root = jnp.sqrt(self.kappa**2 + 2 * self.sigma**2)
        first = 2 / (self.sigma**2 * expiry * exprel(root * expiry))
        rate = first + (self.kappa + root) / self.sigma**2 + duration
        return SquareRoot(self._feller_ratio() - 1, rate, 2 * jnp.log(first / rate) + root * expiry)

    def _under_risk(self, price: Array) -> "CIR":
        kappa = self.kappa + price * self.sigma
        kappa = jnp.where(kappa == 0, 1e-12, kappa)  # prices hold for any sign, through κθ
        return CIR(kappa, self.kappa * self.theta / kappa, self.sigma)

    def _canonical(self) -> Array:
        """Overbeck and Rydén's (1997) coordinates a, b and σ²."""
        return jnp.stack([self.kappa * self.theta, -self.kappa, self.sigma**2])

    def _from_canonical(self, vector: Array) -> dict[str, Array]:
        return {"kappa": -vector[1], "theta": -vector[0] / vector[1], "sigma": jnp.sqrt(vector[2])}

    def _reversion_speed(self) -> Array:
        return self.kappa

    def _start(self, data: Transitions) -> dict[str, Array]:
        return _cir_start(data)


class InverseCIR(Mapped):
    """dX = X(κ + (σ² − κθ)X) dt + σX^1.5 dW, so that 1/X is `CIR(kappa, theta, sigma)`."""

    kappa: Any = parameter(lower=0)
    theta: Any = parameter(lower=0)
    sigma: Any = parameter(lower=0)

    def drift(self, x: Any, t: Any) -> Any:
        return x * (self.kappa + (self.sigma**2 - self.kappa * self.theta) * x)

    def diffusion(self, x: Any, t: Any) -> Any:
        return self.sigma * x**1.5

    def _base(self) -> CIR:
        return CIR(self.kappa, self.theta, self.sigma)

    def _map(self) -> Map:
        return Power(-1)

    def _start(self, data: Transitions) -> dict[str, Array]:
        return _cir_start(self._map().on(data))


class ThreeHalves(Mapped):
    """dX = (pX + qX²) dt + σX^1.5 dW. It needs p > 0 and q < σ², since 1/X is a CIR process."""

    p: Any = parameter(lower=0)
    q: Any = parameter()
    sigma: Any = parameter(lower=0)

    def drift(self, x: Any, t: Any) -> Any:
        return x * (self.p + self.q * x)

    def diffusion(self, x: Any, t: Any) -> Any:
        return self.sigma * x**1.5

    def _base(self) -> CIR:
        return CIR(self.p, (self.sigma**2 - self.q) / self.p, self.sigma)

    def _map(self) -> Map:
        return Power(-1)

    def _log_bond(self, r0: Array, maturity: Array, t0: Array) -> Array:
        """Ahn and Gao's price, z^a·M(a, a + b + 1, −z)·Γ(b + 1)/Γ(a + b + 1)."""
        half = 0.5 - self.q / self.sigma**2
        root = jnp.sqrt(half**2 + 2 / self.sigma**2)
        span = jnp.maximum(r0 * maturity * exprel(self.p * maturity), 1e-100)
        return log_kummer(
            2 / (self.sigma**2 * (root + half)), root + half, 2 / (self.sigma**2 * span)
        )

    def _under_risk(self, price: Array) -> "ThreeHalves":
        return ThreeHalves(self.p, self.q - price * self.sigma, self.sigma)

    def _start(self, data: Transitions) -> dict[str, Array]:
        kappa, theta, sigma = _cir_start(self._map().on(data)).values()
        return {"p": kappa, "q": sigma**2 - kappa * theta, "sigma": sigma}


class ReducibleCEV(Mapped):
    """dX = κ(θX^(2γ−1) − X) dt + σX^γ dW, so that X^(2−2γ) is a CIR process.

    See Zhou (2003), proposition 2. Mean reversion needs κ > 0 for γ < 1, and κ < 0 for γ > 1.
    """

    kappa: Any = parameter()
    theta: Any = parameter(lower=0)
    sigma: Any = parameter(lower=0)
    gamma: Any = parameter()

    def drift(self, x: Any, t: Any) -> Any:
        return self.kappa * (self.theta * x ** (2 * self.gamma - 1) - x)

    def diffusion(self, x: Any, t: Any) -> Any:
        return self.sigma * x**self.gamma

    def _base(self) -> CIR:
        power = 2 - 2 * self.gamma
        level = self.theta + (power - 1) * self.sigma**2 / (2 * self.kappa)
        return CIR(power * self.kappa, level, jnp.abs(power) * self.sigma)

    def _map(self) -> Map:
        return Power(2 - 2 * self.gamma)

    def _other_starts(self) -> dict[str, tuple[float, ...]]:
        """No search crosses γ = 1, and the moment criterion has a second minimum next to it."""
        return {"gamma": (0.5, 1.5)}

    def _start(self, data: Transitions, gamma: Array | None = None) -> dict[str, Array]:
        if gamma is None:
            distance = elasticity_start(data) - 1  # the model is degenerate at γ = 1
            gamma = 1 + jnp.copysign(jnp.maximum(jnp.abs(distance), 0.05), distance)
        power = 2 - 2 * gamma
        speed, level, scale = _cir_start(Power(power).on(data)).values()
        kappa, sigma = speed / power, scale / jnp.abs(power)
        theta = jnp.maximum(level - (power - 1) * sigma**2 / (2 * kappa), level / 10)
        return {"kappa": kappa, "theta": theta, "sigma": sigma, "gamma": gamma}
