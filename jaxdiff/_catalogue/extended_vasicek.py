"""Gaussian processes whose coefficients change with time."""

import abc
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxdiff._catalogue.gaussian import Vasicek, vasicek_law
from jaxdiff._data.series import Transitions
from jaxdiff._model.closed_forms import ClosedForms, Values, declare
from jaxdiff._model.diffusion import Diffusion, drift, volatility, with_slope
from jaxdiff._model.law import Law
from jaxdiff._model.parameters import parameter
from jaxdiff._model.structure.facts import is_smooth_in_time
from jaxdiff._numerics import chebyshev, small
from jaxdiff._numerics.special import exprel
from jaxdiff._runtime.shapes import Floats, Real
from jaxdiff._runtime.tracing.batching import in_any_batch
from jaxdiff._transitions.exact.autoregression import Autoregression

_NODES = 24
_MAX_PANELS = 64
_SHORT = 0.02  # of a panel: over a week or less, six nodes reach rounding error


def _to_end(values: Array, length: Array) -> tuple[Array, Array]:
    """Integrals to the end of a panel: from each of its nodes, and from its start."""
    count = values.shape[-1]
    antiderivative = np.polynomial.chebyshev.chebvander(
        np.append(chebyshev.nodes(count), [-1, 1]), count
    )
    matrix = (antiderivative[-1] - antiderivative[:-1]) @ chebyshev.integration(count) / 2
    integrals = values @ matrix.T * length[..., None]
    return integrals[..., :-1], integrals[..., -1]


class ExtendedVasicek(Diffusion):
    """dX = (α(t) − β(t)X) dt + σ(t) dW. Subclass it and write the three smooth functions.

    Its transition law is Gaussian, with a mean and a variance that come by quadrature.

    Example:
        >>> class Fading(jd.ExtendedVasicek):
        ...     sigma: float = jd.parameter(lower=0)
        ...
        ...     def intercept(self, t):
        ...         return 0.02
        ...
        ...     def speed(self, t):
        ...         return 0.4
        ...
        ...     def volatility(self, t):
        ...         return self.sigma * jnp.exp(-0.1 * t)
        >>> Fading(0.02)
        Fading(sigma=0.02)
    """

    @abc.abstractmethod
    def intercept(self, t: Real) -> Real:
        """α(t), the drift at zero.

        Args:
            t: The time.
        """

    @abc.abstractmethod
    def speed(self, t: Real) -> Real:
        """β(t), the speed of mean reversion.

        Args:
            t: The time.
        """

    @abc.abstractmethod
    def volatility(self, t: Real) -> Real:
        """σ(t), the volatility.

        Args:
            t: The time.
        """

    def drift(self, x: Real, t: Real) -> Real:
        return self.intercept(t) - self.speed(t) * x

    def diffusion(self, x: Real, t: Real) -> Real:
        return self.volatility(t)


def _panel(
    model: ExtendedVasicek, dt: Floats, t0: Floats, count: int
) -> tuple[Array, Array, Array, Array]:
    """α, σ and exp(−∫β) to the panel's end, at its nodes; and that decay from its start."""
    t = t0[..., None] + dt[..., None] * jnp.expand_dims(
        (chebyshev.nodes(count) + 1) / 2, range(dt.ndim)
    )
    alpha, minus_beta = with_slope(lambda x: drift(model, x, t), jnp.zeros_like(t))
    decay, whole = map(jnp.exp, _to_end(minus_beta, dt))
    return alpha, volatility(model, 0.0, t), decay, whole


def _back_through(
    model: ExtendedVasicek, add: Callable[..., Any], state: PyTree, dt: Floats, t0: Floats
) -> Any:
    """Fold `add(state, length, *panel)` over as many panels as the span needs, last first."""
    speed = jnp.abs(with_slope(lambda x: drift(model, x, t0), jnp.zeros_like(t0))[1])
    span = jax.lax.stop_gradient(jnp.max(dt * jnp.maximum(1.0, speed / 8)))
    panels = jnp.clip(jnp.nan_to_num(jnp.ceil(span)), 1, _MAX_PANELS)
    length = dt / panels

    @jax.checkpoint
    def step(state: PyTree, i: Array) -> tuple[Any, None]:
        def further() -> Any:
            return add(state, length, *_panel(model, length, t0 + i * length, _NODES))

        return jax.lax.cond(i < panels, further, lambda: state), None

    @jax.checkpoint
    def by_panels() -> Any:
        return jax.lax.scan(step, state, jnp.arange(_MAX_PANELS), reverse=True)[0]

    is_long = in_any_batch(~(span < _SHORT))
    return jax.lax.cond(is_long, by_panels, lambda: add(state, dt, *_panel(model, dt, t0, 6)))


def _law(model: ExtendedVasicek, dt: Floats, t0: Floats) -> Law:
    def add(later: Autoregression, h: Floats, *panel: Array) -> Autoregression:
        alpha, sigma, decay, whole = panel
        mean, variance = _to_end(alpha * decay, h)[1], _to_end((sigma * decay) ** 2, h)[1]
        return Autoregression(mean, whole, variance).then(later)

    dt, t0 = jnp.broadcast_arrays(dt, t0)
    return _back_through(model, add, Autoregression(0 * dt, 0 * dt + 1, 0 * dt), dt, t0)


def _log_bond(model: ExtendedVasicek, r0: Floats, maturity: Floats, t0: Floats) -> Floats:
    """−B·r0 − ∫(αB − σ²B²/2), where the duration B solves B′ = βB − 1 and ends at 0."""

    def add(later: tuple[Array, Array], h: Floats, *panel: Array) -> tuple[Array, Array]:
        alpha, sigma, decay, whole = panel
        inside, across = _to_end(1 / decay, h)
        duration = decay * (inside + later[1][..., None])
        level = later[0] - _to_end(alpha * duration - (sigma * duration) ** 2 / 2, h)[1]
        return level, whole * (across + later[1])

    maturity, t0 = jnp.broadcast_arrays(maturity, t0)
    level, duration = _back_through(model, add, (0 * t0, 0 * t0), maturity, t0)
    return level - duration * r0


# These read only the drift and the diffusion, so they hold for any smooth α, β and σ.
declare(
    ExtendedVasicek,
    ClosedForms(holds=is_smooth_in_time, law=_law, log_bond=_log_bond, has_option=True),
)


class SeasonalVasicek(ExtendedVasicek):
    """Vasicek's model around the level θ + trend·t + sine·sin 2πt + cosine·cos 2πt.

    Args:
        kappa: The speed of mean reversion.
        theta: The level at the time 0, without its season.
        trend: The level's change in a unit of time.
        sine: The size of the season's sine.
        cosine: The size of its cosine.
        sigma: The scale of the volatility.

    Example:
        >>> model = jd.SeasonalVasicek(0.5, 0.05, 0.0, 0.01, 0.0, 0.02)
        >>> print(f"{model.drift(0.04, 0.0):.3g} {model.diffusion(0.04, 0.0):.3g}")
        0.005 0.02
    """

    kappa: Real = parameter(lower=0)
    theta: Real = parameter()
    trend: Real = parameter()
    sine: Real = parameter()
    cosine: Real = parameter()
    sigma: Real = parameter(lower=0)

    def intercept(self, t: Real) -> Real:
        season = self.sine * jnp.sin(2 * math.pi * t) + self.cosine * jnp.cos(2 * math.pi * t)
        return self.kappa * (self.theta + self.trend * t + season)

    def speed(self, t: Real) -> Real:
        return self.kappa

    def volatility(self, t: Real) -> Real:
        return self.sigma


def _seasonal_law(model: SeasonalVasicek, dt: Floats, t0: Floats) -> Law:
    """The process is a Vasicek process around a path that follows the level with a lag."""
    kappa, turn = model.kappa, 2 * math.pi

    def season(t: Floats) -> Floats:
        sine, cosine = jnp.sin(turn * t), jnp.cos(turn * t)
        lagged = model.sine * (kappa * sine - turn * cosine) + model.cosine * (
            kappa * cosine + turn * sine
        )
        return kappa * lagged / (kappa**2 + turn**2)

    law = vasicek_law(Vasicek(kappa, model.theta, model.sigma), dt, t0)
    trend = model.trend * kappa * dt * (t0 * exprel(-kappa * dt) + dt * exprel(-kappa * dt, 2))
    moved = trend + season(t0 + dt) - law.slope * season(t0)
    return Autoregression(law.intercept + moved, law.slope, law.variance)


def _seasonal_start(model: SeasonalVasicek, data: Transitions, fixed: Values) -> Values:
    """Euler's regression, and then the level's terms again for a speed that is possible."""
    t, rate = data.t0 + 0.47 * data.dt, (data.x - data.x0) / data.dt
    middle, level = data.mean(t), data.mean(data.x0)
    waves = jnp.sin(2 * math.pi * t), jnp.cos(2 * math.pi * t)
    columns = jnp.stack([jnp.ones_like(t), t - middle, *waves, level - data.x0, rate])
    sums = (columns * (data.weight * data.dt)[None]) @ columns.T
    gram = sums[:5, :5] + 1e-9 * jnp.diag(jnp.diagonal(sums)[:5])  # yearly steps see no season
    decay = jnp.clip(
        small.solve(gram, sums[:5, 5:])[0][4, 0] * data.mean(data.dt), 0.05 / data.n, 0.999
    )
    pull, kappa = decay / data.mean(data.dt), -jnp.log1p(-decay) / data.mean(data.dt)
    terms = small.solve(gram[:4, :4], sums[:4, 5:] - pull * sums[:4, 4:5])[0][:, 0]
    errors = rate - jnp.append(terms, pull) @ columns[:5]
    height, trend, sine, cosine = terms / pull
    sigma = jnp.sqrt(data.mean(errors**2 * data.dt / exprel(-2 * kappa * data.dt)))
    theta = level + height - trend * middle
    return {
        "kappa": kappa,
        "theta": theta,
        "trend": trend,
        "sine": sine,
        "cosine": cosine,
        "sigma": sigma,
    }


declare(
    SeasonalVasicek,
    ClosedForms[Any](law=_seasonal_law, start=_seasonal_start, log_bond=_log_bond, has_option=True),
)
