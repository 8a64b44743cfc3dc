"""Gaussian processes and their exponentials."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdiff._laws.autoregression import Autoregression
from jaxdiff._laws.law import Law
from jaxdiff._laws.maps import Logarithm, Map
from jaxdiff._laws.transitions import Transitions
from jaxdiff._models.diffusion import Diffusion
from jaxdiff._models.mapped import Mapped
from jaxdiff._models.parameters import parameter
from jaxdiff._models.regression import linear_drift_start
from jaxdiff._numerics.interval import Interval
from jaxdiff._numerics.special import exprel


class Vasicek(Diffusion):
    """dX = κ(θ − X) dt + σ dW, the Ornstein–Uhlenbeck process."""

    kappa: Any = parameter(lower=0)
    theta: Any = parameter()
    sigma: Any = parameter(lower=0)

    def drift(self, x: Any, t: Any) -> Any:
        return self.kappa * (self.theta - x)

    def diffusion(self, x: Any, t: Any) -> Any:
        return self.sigma * jnp.ones_like(x)

    def _law(self, dt: Array, t0: Array) -> Law:
        decay = -self.kappa * dt
        variance = self.sigma**2 * dt * exprel(2 * decay)
        return Autoregression(-self.theta * jnp.expm1(decay), jnp.exp(decay), variance)

    def _log_bond(self, r0: Array, maturity: Array, t0: Array) -> Array:
        """The rate's integral is Gaussian. Written with `exprel`, nothing cancels as κ → 0."""
        decay = -self.kappa * maturity
        mean = maturity * (r0 * exprel(decay) - self.theta * decay * exprel(decay, 2))
        variance = self.sigma**2 * maturity**3 * (4 * exprel(2 * decay, 3) - 2 * exprel(decay, 3))
        return variance / 2 - mean

    def _is_affine(self) -> None:
        """Its presence says that `_log_bond` is linear in the rate."""

    def _under_risk(self, price: Array) -> "Vasicek":
        return Vasicek(self.kappa, self.theta - price * self.sigma / self.kappa, self.sigma)

    def _reversion_speed(self) -> Array:
        return self.kappa

    def _start(self, data: Transitions) -> dict[str, Array]:
        return linear_drift_start(data, jnp.ones_like, Interval())


class _Brownian(Diffusion):
    mu: Any = parameter()
    sigma: Any = parameter(lower=0)

    def drift(self, x: Any, t: Any) -> Any:
        return self.mu

    def diffusion(self, x: Any, t: Any) -> Any:
        return self.sigma

    def _law(self, dt: Array, t0: Array) -> Law:
        return Autoregression(self.mu * dt, jnp.ones_like(dt), self.sigma**2 * dt)


class GeometricBrownian(Mapped):
    """dX = μX dt + σX dW."""

    mu: Any = parameter()
    sigma: Any = parameter(lower=0)

    def drift(self, x: Any, t: Any) -> Any:
        return self.mu * x

    def diffusion(self, x: Any, t: Any) -> Any:
        return self.sigma * x

    def _base(self) -> _Brownian:
        return _Brownian(self.mu - self.sigma**2 / 2, self.sigma)

    def _map(self) -> Map:
        return Logarithm()

    def _start(self, data: Transitions) -> dict[str, Array]:
        returns = jnp.log(data.x / data.x0)
        growth = data.mean(returns) / data.mean(data.dt)
        variance = data.mean((returns - growth * data.dt) ** 2 / data.dt)
        return {"mu": growth + variance / 2, "sigma": jnp.sqrt(variance)}


class ExponentialVasicek(Mapped):
    """log X is `Vasicek(kappa, theta, sigma)`."""

    kappa: Any = parameter(lower=0)
    theta: Any = parameter()
    sigma: Any = parameter(lower=0)

    def drift(self, x: Any, t: Any) -> Any:
        return x * (self.kappa * (self.theta - jnp.log(x)) + self.sigma**2 / 2)

    def diffusion(self, x: Any, t: Any) -> Any:
        return self.sigma * x

    def _base(self) -> Vasicek:
        return Vasicek(self.kappa, self.theta, self.sigma)

    def _map(self) -> Map:
        return Logarithm()

    def _start(self, data: Transitions) -> dict[str, Array]:
        return self._base()._start(self._map().on(data))
