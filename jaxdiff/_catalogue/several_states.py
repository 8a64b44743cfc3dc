"""Built-in models with several states."""

import functools
from typing import TYPE_CHECKING, Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._catalogue.square_root import square_root_start
from jaxdiff._data.series import Transitions
from jaxdiff._model import parameters
from jaxdiff._model.closed_forms import ClosedForms, Values, declare
from jaxdiff._model.diffusion import POSITIVE
from jaxdiff._model.jumps import JumpDiffusion, proportional
from jaxdiff._model.parameters import Declaration, Layout, laid_out, parameter
from jaxdiff._model.recipes import with_recipe
from jaxdiff._model.vector import LINE, VectorDiffusion, vector_class
from jaxdiff._numerics import linalg, small
from jaxdiff._numerics.interval import Interval
from jaxdiff._runtime.errors import require_count
from jaxdiff._runtime.shapes import Real, Scalar, State

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


def _with_leverage(x: State, rho: Real, of_variance: Real) -> Array:
    own = jnp.sqrt(1 - rho**2) * of_variance
    return jnp.array([[jnp.sqrt(x[1]) * x[0], 0.0], [rho * of_variance, own]])


class Heston(VectorDiffusion):
    """dS = μS dt + √v S dW₁ and dv = κ(θ − v) dt + σ√v dW₂, correlated by ρ: Heston (1993).

    Args:
        mu: The rate of growth.
        kappa: The speed at which the variance reverts.
        theta: The level that the variance reverts to.
        sigma: The scale of the variance's own volatility.
        rho: The correlation of the two shocks.

    Example:
        >>> model = jd.Heston(0.05, 3.0, 0.04, 0.4, -0.6)
        >>> list(model.states)
        ['price', 'variance']
    """

    mu: Real = parameter()
    kappa: Real = parameter(lower=0)
    theta: Real = parameter(lower=0)
    sigma: Real = parameter(lower=0)
    rho: Real = parameter(lower=-1, upper=1)
    states: ClassVar[Any] = {"price": POSITIVE, "variance": POSITIVE}

    def drift(self, x: State, t: Real) -> Array:
        return jnp.array([self.mu * x[0], self.kappa * (self.theta - x[1])])

    def diffusion(self, x: State, t: Real) -> Array:
        return _with_leverage(x, self.rho, self.sigma * jnp.sqrt(x[1]))


class Bates(Heston, JumpDiffusion):
    """`Heston`, where a jump multiplies the price by e^J with J normal: Bates (1996).

    Args:
        mu: The rate of growth between jumps.
        kappa: The speed at which the variance reverts.
        theta: The level that the variance reverts to.
        sigma: The scale of the variance's own volatility.
        rho: The correlation of the two shocks.
        intensity: The expected number of jumps in a unit of time.
        mean: The mean of J.
        spread: The standard deviation of J.

    Example:
        >>> jd.Bates(0.08, 4.0, 0.028, 0.35, -0.65, 3.0, -0.015, 0.02).jump_states
        ('price',)
    """

    intensity: Real = parameter(lower=0)
    mean: Real = parameter()
    spread: Real = parameter(lower=0)
    jump_states: ClassVar[tuple[str, ...]] = ("price",)

    def jump_intensity(self, x: State, t: Real) -> Real:
        return self.intensity

    def jump_size(self, x: State, t: Real) -> "Distribution":
        from numpyro.distributions import Normal

        return proportional(Normal(self.mean, self.spread, validate_args=False), x[0])


class CEVVolatility(VectorDiffusion):
    """As `Heston`, with σv^γ as the variance's diffusion.

    Args:
        mu: The rate of growth.
        kappa: The speed at which the variance reverts.
        theta: The level that the variance reverts to.
        sigma: The scale of the variance's own volatility.
        rho: The correlation of the two shocks.
        gamma: The power of the variance in its volatility.

    Example:
        >>> model = jd.CEVVolatility(0.05, 3.0, 0.04, 1.0, -0.6, 0.8)
        >>> list(model.states)
        ['price', 'variance']
    """

    mu: Real = parameter()
    kappa: Real = parameter(lower=0)
    theta: Real = parameter(lower=0)
    sigma: Real = parameter(lower=0)
    rho: Real = parameter(lower=-1, upper=1)
    gamma: Real = parameter(start=0.75)
    states: ClassVar[Any] = Heston.states

    drift = Heston.drift

    def diffusion(self, x: State, t: Real) -> Array:
        return _with_leverage(x, self.rho, self.sigma * x[1] ** self.gamma)


class AndersenLund(VectorDiffusion):
    """dr = κ(θ − r) dt + e^(h/2) r^γ dW₁, where h is `Vasicek(speed, level, sigma)`.

    The model is Andersen and Lund's (1997), and its shocks are independent.

    Args:
        kappa: The speed of mean reversion.
        theta: The level that the state reverts to.
        gamma: The power of the state in its volatility.
        speed: The speed at which h, the log-variance, reverts.
        level: The level that h reverts to.
        sigma: The volatility of h.

    Example:
        >>> model = jd.AndersenLund(0.2, 0.05, 0.5, 1.0, -6.0, 1.2)
        >>> list(model.states)
        ['rate', 'log_variance']
    """

    kappa: Real = parameter(lower=0)
    theta: Real = parameter(lower=0)
    gamma: Real = parameter()
    speed: Real = parameter(lower=0)
    level: Real = parameter()
    sigma: Real = parameter(lower=0)
    states: ClassVar[Any] = {"rate": POSITIVE, "log_variance": LINE}

    def drift(self, x: State, t: Real) -> Array:
        return jnp.array([self.kappa * (self.theta - x[0]), self.speed * (self.level - x[1])])

    def diffusion(self, x: State, t: Real) -> Array:
        return jnp.diag(jnp.array([jnp.exp(x[1] / 2) * x[0] ** self.gamma, self.sigma]))

    def discount_rate(self, x: State, t: Real) -> Scalar:
        return x[0]


def _heston_start(model: Heston, data: Transitions, fixed: Values) -> Values:
    variance = data.of_state(1)
    start, scale = square_root_start(variance), variance.typical_level() * data.dt
    returns, moves = data.x[:, 0] / data.x0[:, 0] - 1, variance.x - variance.x0
    products = [data.mean(v / scale) for v in (returns * moves, returns**2, moves**2)]
    rho = jnp.clip(products[0] / jnp.sqrt(products[1] * products[2]), -0.99, 0.99)
    return start | {
        "mu": data.mean(returns * data.dt / scale) / data.mean(data.dt**2 / scale),
        "rho": rho,
    }


declare(Heston, ClosedForms(start=_heston_start))
declare(Bates, ClosedForms(start=_heston_start))


class Linear(VectorDiffusion):
    """dX = speed·(level − X) dt + root·dW, with `root` lower triangular."""

    def drift(self, x: State, t: Real) -> Array:
        return small.apply(vars(self)["speed"], vars(self)["level"] - x)

    def diffusion(self, x: State, t: Real) -> Array:
        return jnp.tril(vars(self)["root"])


def linear_fields(size: int) -> dict[str, Any]:
    def square(entries: list[tuple[int, ...]], diagonal: Interval) -> Any:
        declared = {
            i: Declaration(diagonal, 1.0) if i[0] == i[1] else Declaration(Interval(), 0.0)
            for i in entries
        }
        return laid_out(Layout((size, size), declared))

    every = list(np.ndindex(size, size))
    lower = [index for index in every if index[0] >= index[1]]
    return {
        "speed": square(every, Interval()),
        "level": parameter(shape=size),
        "root": square(lower, Interval(0)),
    }


def linear_start(data: Transitions) -> dict[str, Array]:
    """`speed`, `level` and `root` by least squares, with Padé's rule for the logarithm."""
    weights, step = (data.weight / data.n)[:, None], data.mean(data.dt)
    centre = jnp.sum(weights * data.x0, axis=0)
    rates = (data.x - data.x0) / jnp.reshape(data.dt, (-1, 1))
    gaps, trend = data.x0 - centre[None], jnp.sum(weights * rates, axis=0)
    pull = -small.solve((weights * gaps).T @ gaps, (weights * gaps).T @ rates)[0].T
    errors = (rates - trend[None] + gaps @ pull.T) * jnp.sqrt(jnp.reshape(data.dt, (-1, 1)))
    decay, identity = pull * step, jnp.eye(centre.size)
    level = centre + linalg.inverse(pull) @ trend
    speed = pull @ linalg.inverse(identity - decay / 2)
    return {"speed": speed, "level": level, "root": small.cholesky((weights * errors).T @ errors)}


@with_recipe
@functools.cache
def vector_ou(d: int) -> type[VectorDiffusion]:
    """Build the model class dX = speed·(level − X) dt + root·dW, with `root` lower triangular.

    Args:
        d: The number of states, which are named `x0`, `x1` and so on. It is at most 6.

    Returns:
        A model class.

    Example:
        >>> list(jd.vector_ou(2).states)
        ['x0', 'x1']
    """
    size = require_count("d", d, 6)
    kind = vector_class(
        "VectorOU", Linear, linear_fields(size), {f"x{i}": LINE for i in range(size)}
    )
    declare(
        kind,
        ClosedForms(start=lambda model, data, _: parameters.one_by_one(model, linear_start(data))),
    )
    return kind
