"""Built-in models with jumps."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxdiff._model.diffusion import POSITIVE
from jaxdiff._model.jumps import JumpDiffusion
from jaxdiff._model.parameters import parameter
from jaxdiff._runtime.shapes import Real, Scalar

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
