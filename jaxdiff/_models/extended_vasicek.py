"""Gaussian processes whose coefficients change with time."""

import abc
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._models.diffusion import Diffusion, drift, volatility, with_slope
from jaxdiff._models.parameters import parameter
from jaxdiff._numerics import chebyshev
from jaxdiff._numerics.laws import Autoregression, Law

_NODES = 24
_MAX_PANELS = 64


class ExtendedVasicek(Diffusion):
    """dX = (α(t) − β(t)X) dt + σ(t) dW. Subclass it and write the three smooth functions.

    Its transition law is Gaussian, with a mean and a variance that come by quadrature.
    """

    @abc.abstractmethod
    def intercept(self, t: Any) -> Any:
        """α(t)."""

    @abc.abstractmethod
    def speed(self, t: Any) -> Any:
        """β(t)."""

    @abc.abstractmethod
    def volatility(self, t: Any) -> Any:
        """σ(t)."""

    def drift(self, x: Any, t: Any) -> Any:
        return self.intercept(t) - self.speed(t) * x

    def diffusion(self, x: Any, t: Any) -> Any:
        return self.volatility(t)

    def _panel(self, dt: Array, t0: Array) -> Autoregression:
        """The law over a step that one Chebyshev table resolves."""
        z = chebyshev.nodes(_NODES)
        antiderivative = np.polynomial.chebyshev.chebvander(np.append(z, [-1, 1]), _NODES)
        to_end = (antiderivative[-1] - antiderivative[:-1]) @ chebyshev.integration(_NODES) / 2
        t = t0[..., None] + dt[..., None] * jnp.expand_dims((z + 1) / 2, range(dt.ndim))
        alpha, minus_beta = with_slope(lambda x: drift(self, x, t), jnp.zeros_like(t))
        decay = jnp.exp(minus_beta @ to_end.T * dt[..., None])
        variance = (volatility(self, 0.0, t) * decay[..., :-1]) ** 2 @ to_end[-1] * dt
        return Autoregression((alpha * decay[..., :-1]) @ to_end[-1] * dt, decay[..., -1], variance)

    def _law(self, dt: Array, t0: Array) -> Law:
        dt, t0 = jnp.broadcast_arrays(dt, t0)
        speed = jnp.abs(with_slope(lambda x: drift(self, x, t0), jnp.zeros_like(t0))[1])
        needed = jnp.ceil(jnp.max(dt * jnp.maximum(1.0, speed / 8)))
        panels = jax.lax.stop_gradient(jnp.clip(jnp.nan_to_num(needed), 1, _MAX_PANELS))

        @jax.checkpoint
        def extend(law: Autoregression, i: Array) -> tuple[Autoregression, None]:
            def further() -> Autoregression:
                return law.then(self._panel(dt / panels, t0 + i * dt / panels))

            return jax.lax.cond(i < panels, further, lambda: law), None

        nothing = Autoregression(jnp.zeros_like(dt), jnp.ones_like(dt), jnp.zeros_like(dt))
        return jax.lax.scan(extend, nothing, jnp.arange(_MAX_PANELS))[0]


class SeasonalVasicek(ExtendedVasicek):
    """Vasicek's model around the level θ + trend·t + sine·sin 2πt + cosine·cos 2πt."""

    kappa: Array = parameter(lower=0)
    theta: Array = parameter()
    trend: Array = parameter()
    sine: Array = parameter()
    cosine: Array = parameter()
    sigma: Array = parameter(lower=0)

    def intercept(self, t: Any) -> Any:
        season = self.sine * jnp.sin(2 * math.pi * t) + self.cosine * jnp.cos(2 * math.pi * t)
        return self.kappa * (self.theta + self.trend * t + season)

    def speed(self, t: Any) -> Any:
        return self.kappa

    def volatility(self, t: Any) -> Any:
        return self.sigma
