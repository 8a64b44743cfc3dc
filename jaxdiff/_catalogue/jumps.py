"""Built-in models of one state with jumps."""

import math
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._catalogue.regression import linear_drift_start
from jaxdiff._data.series import Transitions
from jaxdiff._model.closed_forms import ClosedForms, Values, declare
from jaxdiff._model.diffusion import POSITIVE, Diffusion
from jaxdiff._model.jumps import JumpDiffusion, proportional
from jaxdiff._model.parameters import parameter
from jaxdiff._numerics.interval import Interval
from jaxdiff._runtime.shapes import Real, Rows, Scalar

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class JumpCIR(JumpDiffusion):
    """`CIR` with jumps that are uniform on ±size·X: Zhou (2003), equation 6.

    Args:
        kappa: The speed of mean reversion.
        theta: The level that the state reverts to.
        sigma: The scale of the volatility.
        intensity: The expected number of jumps in a unit of time.
        size: The largest jump, as a share of the state.

    Example:
        >>> model = jd.JumpCIR(0.5, 0.06, 0.08, 2.0, 0.3)
        >>> print(f"{model.drift(0.04, 0.0):.3g} {model.diffusion(0.04, 0.0):.3g}")
        0.01 0.016
    """

    kappa: Real = parameter(lower=0)
    theta: Real = parameter(lower=0)
    sigma: Real = parameter(lower=0)
    intensity: Real = parameter(lower=0)
    size: Real = parameter(lower=0, upper=1)
    domain = POSITIVE

    def drift(self, x: Real, t: Real) -> Real:
        return self.kappa * (self.theta - x)

    def diffusion(self, x: Real, t: Real) -> Real:
        return self.sigma * jnp.sqrt(x)

    def jump_intensity(self, x: Real, t: Real) -> Real:
        return self.intensity

    def jump_size(self, x: Real, t: Real) -> "Distribution":
        from numpyro.distributions import Uniform

        return Uniform(-self.size * x, self.size * x, validate_args=False)

    def jump_moments(self, x: Real, t: Real, order: int) -> Float[Array, " order"] | list[Scalar]:
        """E[J], ..., E[J^order]."""
        return jnp.array(
            [(k % 2 == 0) * (self.size * x) ** k / (k + 1) for k in range(1, order + 1)]
        )


class Merton(JumpDiffusion):
    """dX = μX dt + σX dW, and a jump multiplies X by e^J with J normal: Merton (1976).

    Args:
        mu: The rate of growth.
        sigma: The scale of the volatility.
        intensity: The expected number of jumps in a unit of time.
        mean: The mean of J.
        spread: The standard deviation of J.

    Example:
        >>> model = jd.Merton(0.1, 0.12, 30.0, -0.004, 0.018)
        >>> print(f"{model.drift(0.04, 0.0):.3g} {model.diffusion(0.04, 0.0):.3g}")
        0.004 0.0048
    """

    mu: Real = parameter()
    sigma: Real = parameter(lower=0)
    intensity: Real = parameter(lower=0)
    mean: Real = parameter()
    spread: Real = parameter(lower=0)
    domain = POSITIVE

    def drift(self, x: Real, t: Real) -> Real:
        return self.mu * x

    def diffusion(self, x: Real, t: Real) -> Real:
        return self.sigma * x

    def jump_intensity(self, x: Real, t: Real) -> Real:
        return self.intensity

    def jump_size(self, x: Real, t: Real) -> "Distribution":
        from numpyro.distributions import Normal

        return proportional(Normal(self.mean, self.spread, validate_args=False), x)


class Kou(JumpDiffusion):
    """As `Merton`, with J exponential of the mean `up` or −`down`: Kou (2002).

    Args:
        mu: The rate of growth.
        sigma: The scale of the volatility.
        intensity: The expected number of jumps in a unit of time.
        up_probability: The chance that a jump is upward.
        up: The mean of an upward J.
        down: The mean size of a downward J.

    Example:
        >>> model = jd.Kou(0.1, 0.12, 30.0, 0.4, 0.01, 0.015)
        >>> print(f"{model.drift(0.04, 0.0):.3g} {model.diffusion(0.04, 0.0):.3g}")
        0.004 0.0048
    """

    mu: Real = parameter()
    sigma: Real = parameter(lower=0)
    intensity: Real = parameter(lower=0)
    up_probability: Real = parameter(lower=0, upper=1)
    up: Real = parameter(lower=0)
    down: Real = parameter(lower=0)
    domain = POSITIVE

    def drift(self, x: Real, t: Real) -> Real:
        return self.mu * x

    def diffusion(self, x: Real, t: Real) -> Real:
        return self.sigma * x

    def jump_intensity(self, x: Real, t: Real) -> Real:
        return self.intensity

    def jump_size(self, x: Real, t: Real) -> "Distribution":
        from numpyro import distributions as d

        unchecked: dict[str, Any] = {"validate_args": False}
        sides = [
            d.TransformedDistribution(
                d.Exponential(1.0), d.transforms.AffineTransform(0.0, mean), **unchecked
            )
            for mean in (self.up, -self.down)
        ]
        shares = d.Categorical(
            jnp.array([self.up_probability, 1 - self.up_probability]), **unchecked
        )
        return proportional(
            d.MixtureGeneral(shares, list(sides), support=d.constraints.real, **unchecked), x
        )

    def jump_moments(self, x: Real, t: Real, order: int) -> list[Scalar]:
        """E[J], ..., E[J^order]. The k-th is infinite unless `up` is under 1/k."""
        means, k = jnp.array([[self.up], [-self.down]]), np.arange(1, order + 1)[None]
        sides = jnp.cumprod(k * means / jnp.maximum(1 - k * means, 0.0), axis=1)
        both = self.up_probability * sides[0] + (1 - self.up_probability) * sides[1]
        return [x ** (i + 1) * both[i] for i in range(order)]


class JumpVasicek(JumpDiffusion):
    """`Vasicek` with normal jumps.

    Args:
        kappa: The speed of mean reversion.
        theta: The level that the state reverts to.
        sigma: The scale of the volatility.
        intensity: The expected number of jumps in a unit of time.
        mean: The mean of a jump.
        spread: The standard deviation of a jump.

    Example:
        >>> model = jd.JumpVasicek(0.5, 0.05, 0.01, 2.0, 0.0, 0.01)
        >>> print(f"{model.drift(0.04, 0.0):.3g} {model.diffusion(0.04, 0.0):.3g}")
        0.005 0.01
    """

    kappa: Real = parameter(lower=0)
    theta: Real = parameter()
    sigma: Real = parameter(lower=0)
    intensity: Real = parameter(lower=0)
    mean: Real = parameter()
    spread: Real = parameter(lower=0)

    def drift(self, x: Real, t: Real) -> Real:
        return self.kappa * (self.theta - x)

    def diffusion(self, x: Real, t: Real) -> Real:
        return self.sigma

    def jump_intensity(self, x: Real, t: Real) -> Real:
        return self.intensity

    def jump_size(self, x: Real, t: Real) -> "Distribution":
        from numpyro.distributions import Normal

        return Normal(self.mean, self.spread, validate_args=False)


class ExponentialJumpCIR(JumpDiffusion):
    """`CIR` with upward jumps that are exponential of the mean `size`.

    Args:
        kappa: The speed of mean reversion.
        theta: The level that the state reverts to.
        sigma: The scale of the volatility.
        intensity: The expected number of jumps in a unit of time.
        size: The mean of a jump.

    Example:
        >>> model = jd.ExponentialJumpCIR(0.8, 0.04, 0.08, 2.0, 0.01)
        >>> print(f"{model.drift(0.04, 0.0):.3g} {model.diffusion(0.04, 0.0):.3g}")
        0 0.016
    """

    kappa: Real = parameter(lower=0)
    theta: Real = parameter(lower=0)
    sigma: Real = parameter(lower=0)
    intensity: Real = parameter(lower=0)
    size: Real = parameter(lower=0)
    domain = POSITIVE

    def drift(self, x: Real, t: Real) -> Real:
        return self.kappa * (self.theta - x)

    def diffusion(self, x: Real, t: Real) -> Real:
        return self.sigma * jnp.sqrt(x)

    def jump_intensity(self, x: Real, t: Real) -> Real:
        return self.intensity

    def jump_size(self, x: Real, t: Real) -> "Distribution":
        from numpyro.distributions import Exponential

        return Exponential(1 / self.size, validate_args=False)


def _two_scales(data: Transitions, errors: Rows) -> Values:
    """A diffusion as wide as the middle of the errors, and jumps that make up the rest."""
    step, scaled = data.mean(data.dt), errors / jnp.sqrt(data.dt)
    variance = data.mean(scaled**2)
    # The ratio of the mean size to the root mean square is steadier than the kurtosis.
    peaked = jnp.clip(data.mean(jnp.abs(scaled)) ** 2 / variance * math.pi / 2, 0.2, 0.97)
    calm, rate = peaked**2 * 0.7, 0.3 * peaked**3
    return {
        "sigma": jnp.sqrt(calm * variance),
        "intensity": rate / step,
        "mean": jnp.zeros(()),
        "spread": jnp.sqrt((1 - calm) * variance * step / rate),
    }


def _merton_start(model: Diffusion, data: Transitions, fixed: Values) -> Values:
    returns = jnp.log(data.x / data.x0)
    growth = data.mean(returns) / data.mean(data.dt)
    start = _two_scales(data, returns - growth * data.dt)
    return start | {"mu": growth + start["sigma"] ** 2 / 2}


def _kou_start(model: Kou, data: Transitions, fixed: Values) -> Values:
    start = _merton_start(model, data, fixed)
    size = start.pop("spread") / 2**0.5
    share = start.pop("mean") + 0.5
    return start | {"up_probability": share, "up": size, "down": size}


def _jump_vasicek_start(model: JumpVasicek, data: Transitions, fixed: Values) -> Values:
    start = linear_drift_start(data, jnp.ones_like, Interval())
    pulled = (start["theta"] - data.x0) * jnp.expm1(-start["kappa"] * data.dt)
    return start | _two_scales(data, data.x - data.x0 + pulled)


declare(Merton, ClosedForms(start=_merton_start, prefers_transform=True))
declare(Kou, ClosedForms(start=_kou_start, prefers_transform=True))
declare(JumpVasicek, ClosedForms(start=_jump_vasicek_start, prefers_transform=True))
declare(ExponentialJumpCIR, ClosedForms(prefers_transform=True))
