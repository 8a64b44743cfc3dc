"""Built-in models with jumps."""

from typing import Any

import jax.numpy as jnp

from jaxdiff._models.diffusion import POSITIVE
from jaxdiff._models.jumps import JumpDiffusion
from jaxdiff._models.parameters import parameter


class JumpCIR(JumpDiffusion):
    """`CIR` with jumps that are uniform on ±size·X: Zhou (2003), equation 6."""

    kappa: Any = parameter(lower=0)
    theta: Any = parameter(lower=0)
    sigma: Any = parameter(lower=0)
    intensity: Any = parameter(lower=0)
    size: Any = parameter(lower=0, upper=1)
    domain = POSITIVE

    def drift(self, x: Any, t: Any) -> Any:
        return self.kappa * (self.theta - x)

    def diffusion(self, x: Any, t: Any) -> Any:
        return self.sigma * jnp.sqrt(x)

    def jump_intensity(self, x: Any, t: Any) -> Any:
        return self.intensity

    def jump_size(self, x: Any, t: Any) -> Any:
        from numpyro.distributions import Uniform

        return Uniform(-self.size * x, self.size * x, validate_args=False)

    def jump_moments(self, x: Any, t: Any, order: int) -> Any:
        """E[J], ..., E[J^order]."""
        return jnp.array(
            [(k % 2 == 0) * (self.size * x) ** k / (k + 1) for k in range(1, order + 1)]
        )
