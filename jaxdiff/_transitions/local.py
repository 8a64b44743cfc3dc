"""Approximate laws of a step: from the coefficients at its start, or from its moments."""

from __future__ import annotations

import abc

import jax.numpy as jnp
from jax import Array

from jaxdiff._model.diffusion import (
    Diffusion,
    derivatives_of,
    domain,
    drift,
    volatility,
    with_slope,
)
from jaxdiff._model.structure.facts import uses_time
from jaxdiff._model.vector import has_several_states
from jaxdiff._numerics.special import exprel
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Rows, Steps, Tails
from jaxdiff._transitions.density import Density, require_one_state
from jaxdiff._transitions.exact.autoregression import normal_log_density, normal_tails
from jaxdiff._transitions.exact.vector_normal import NormalMoves, require_regular
from jaxdiff._transitions.moments.conditional import mean_and_variance


class NormalDensity(Density):
    """A Gaussian approximation. Where its variance is not positive the log-density is −inf."""

    @abc.abstractmethod
    def _mean_and_variance(
        self, model: Diffusion, x0: Rows, dt: Steps, t0: Steps
    ) -> tuple[Array, Array]: ...

    def log_density(self, model: Diffusion, x: Rows, x0: Rows, dt: Steps, t0: Steps) -> Rows:
        mean, variance = self._mean_and_variance(model, x0, dt, t0)
        value = normal_log_density(x, mean, jnp.where(variance <= 0, 1.0, variance))
        return jnp.where(variance <= 0, -jnp.inf, value)

    def tails(self, model: Diffusion, x: Rows, x0: Rows, dt: Steps, t0: Steps) -> Tails:
        return normal_tails(x, *self._mean_and_variance(model, x0, dt, t0))


class Euler(NormalDensity):
    """Gaussian, with the drift and diffusion frozen at x0. Its bias is of the order of the step.

    Example:
        >>> model = jd.CIR(0.5, 0.06, 0.15)
        >>> round(float(jd.log_density(model, 0.06, 0.05, 0.25, density=jd.Euler())), 3)
        3.033
    """

    def _mean_and_variance(
        self, model: Diffusion, x0: Rows, dt: Steps, t0: Steps
    ) -> tuple[Array, Array]:
        return x0 + drift(model, x0, t0) * dt, volatility(model, x0, t0) ** 2 * dt

    def log_density(self, model: Diffusion, x: Rows, x0: Rows, dt: Steps, t0: Steps) -> Rows:
        if has_several_states(model):
            return NormalMoves.euler(model, x0, dt, t0).log_density(x)
        return super().log_density(model, x, x0, dt, t0)

    def tails(self, model: Diffusion, x: Rows, x0: Rows, dt: Steps, t0: Steps) -> Tails:
        if has_several_states(model):
            return NormalMoves.euler(model, x0, dt, t0).tails(x)
        return super().tails(model, x, x0, dt, t0)

    def check(self, model: Diffusion) -> None:
        if has_several_states(model):
            require_regular(self, model)
        else:
            super().check(model)


class ShojiOzaki(NormalDensity):
    """Local linearisation of the drift, with the diffusion frozen at x0. Exact for `Vasicek`.

    Example:
        >>> model = jd.CIR(0.5, 0.06, 0.15)
        >>> round(float(jd.log_density(model, 0.06, 0.05, 0.25, density=jd.ShojiOzaki())), 3)
        3.074
    """

    def _mean_and_variance(
        self, model: Diffusion, x0: Rows, dt: Steps, t0: Steps
    ) -> tuple[Array, Array]:
        mu, mu_x, mu_xx, mu_t = derivatives_of(lambda x, t: drift(model, x, t), x0, t0)
        variance = volatility(model, x0, t0) ** 2
        trend = (mu_t + variance * mu_xx / 2) * dt**2 * exprel(mu_x * dt, 2)
        return x0 + mu * dt * exprel(mu_x * dt) + trend, variance * dt * exprel(2 * mu_x * dt)


class Kessler(NormalDensity):
    """Gaussian, with the first two raw moments expanded to the second order in the step.

    Example:
        >>> model = jd.CIR(0.5, 0.06, 0.15)
        >>> round(float(jd.log_density(model, 0.06, 0.05, 0.25, density=jd.Kessler())), 3)
        3.072
    """

    def _mean_and_variance(
        self, model: Diffusion, x0: Rows, dt: Steps, t0: Steps
    ) -> tuple[Array, Array]:
        mu, mu_x, mu_xx, mu_t = derivatives_of(lambda x, t: drift(model, x, t), x0, t0)
        v, v_x, v_xx, v_t = derivatives_of(lambda x, t: volatility(model, x, t) ** 2, x0, t0)
        second = (mu_t + mu * mu_x + v * mu_xx / 2) * dt**2 / 2
        variance = v * dt + (v_t + mu * v_x + v * v_xx / 2 + 2 * v * mu_x) * dt**2 / 2
        return x0 + mu * dt + second, variance - second * (2 * mu * dt + second)


class Elerian(Density):
    """The law of one Milstein step, x0 + μ·dt + σW + σσₓ(W² − dt)/2. It is bounded on one side.

    Example:
        >>> model = jd.CIR(0.5, 0.06, 0.15)
        >>> round(float(jd.log_density(model, 0.06, 0.05, 0.25, density=jd.Elerian())), 3)
        2.91
    """

    def _roots(self, model: Diffusion, x: Rows, x0: Rows, dt: Steps, t0: Steps) -> tuple:
        """The two standard normal draws that lead to x, |dx/dZ| there, and if there are any."""
        sigma, sigma_x = with_slope(lambda x: volatility(model, x, t0), x0)
        scale, bend = sigma * jnp.sqrt(dt), sigma_x * jnp.sqrt(dt)
        bend = jnp.where(jnp.abs(bend) < 1e-30, 1e-30, bend)  # the second draw is then out of reach
        target = (x - x0 - drift(model, x0, t0) * dt) / scale + bend / 2
        reached = 1 + 2 * bend * target > 0
        root = jnp.sqrt(jnp.where(reached, 1 + 2 * bend * target, 1.0))
        return 2 * target / (1 + root), -(1 + root) / bend, scale * root, reached

    def log_density(self, model: Diffusion, x: Rows, x0: Rows, dt: Steps, t0: Steps) -> Rows:
        near, far, slope, reached = self._roots(model, x, x0, dt, t0)
        value = normal_log_density(near, jnp.zeros(()), jnp.ones(())) - jnp.log(slope)
        return jnp.where(reached, value + jnp.log1p(jnp.exp((near**2 - far**2) / 2)), -jnp.inf)

    def tails(self, model: Diffusion, x: Rows, x0: Rows, dt: Steps, t0: Steps) -> Tails:
        near, far, _, reached = self._roots(model, x, x0, dt, t0)
        standard = jnp.zeros(()), jnp.ones(())
        outside = normal_tails(-jnp.abs(far), *standard)[:, :1] * jnp.sign(far)[:, None]
        tails = normal_tails(near, *standard) + outside * jnp.array([[1.0, -1.0]])
        return jnp.where(reached[:, None], tails, jnp.stack([far > 0, far < 0], axis=-1))


class _Matched(Density):
    def check(self, model: Diffusion) -> None:
        """Jumps are welcome: the moments allow for them."""
        require_one_state(self, model)

    def _rows_at_once(self, model: Diffusion) -> int:
        return 64 if uses_time(model) else super()._rows_at_once(model)


class Gaussian(_Matched, NormalDensity):
    """Gaussian with the model's conditional mean and variance: a consistent quasi-likelihood.

    Example:
        >>> model = jd.CIR(0.5, 0.06, 0.15)
        >>> round(float(jd.log_density(model, 0.06, 0.05, 0.25, density=jd.Gaussian())), 3)
        3.07
    """

    def _mean_and_variance(
        self, model: Diffusion, x0: Rows, dt: Steps, t0: Steps
    ) -> tuple[Array, Array]:
        return mean_and_variance(model, x0, dt, t0)


class Lognormal(_Matched):
    """Lognormal with the model's conditional mean and variance (Fergusson and Platen, 2015).

    Example:
        >>> model = jd.CIR(0.5, 0.06, 0.15)
        >>> round(float(jd.log_density(model, 0.06, 0.05, 0.25, density=jd.Lognormal())), 3)
        2.859
    """

    def check(self, model: Diffusion) -> None:
        super().check(model)
        if domain(model).lower < 0:
            raise ModelError(
                f"Lognormal() needs a positive process, which {type(model).__name__} is not. Use "
                "Gaussian()."
            )

    def _of_log(self, model: Diffusion, x0: Rows, dt: Steps, t0: Steps) -> tuple[Array, Array]:
        mean, variance = mean_and_variance(model, x0, dt, t0)
        spread = jnp.log1p(variance / mean**2)
        return jnp.log(mean) - spread / 2, spread

    def log_density(self, model: Diffusion, x: Rows, x0: Rows, dt: Steps, t0: Steps) -> Rows:
        return normal_log_density(jnp.log(x), *self._of_log(model, x0, dt, t0)) - jnp.log(x)

    def tails(self, model: Diffusion, x: Rows, x0: Rows, dt: Steps, t0: Steps) -> Tails:
        return normal_tails(jnp.log(x), *self._of_log(model, x0, dt, t0))
