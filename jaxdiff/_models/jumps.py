"""Diffusions with jumps."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiff._errors import ModelError
from jaxdiff._models.diffusion import POSITIVE, Diffusion, coefficient, explained, offered
from jaxdiff._models.jump_sizes import quadrature
from jaxdiff._models.parameters import parameter


class JumpDiffusion(Diffusion):
    """dX = drift dt + diffusion dW + J dN, where N counts jumps and J is their size.

    The drift is not compensated. A subclass may also give `jump_moments(x, t, order)`, which is
    E[J], ..., E[J^order], in place of the quadrature over `jump_size`.
    """

    @abc.abstractmethod
    def jump_intensity(self, x: Any, t: Any) -> Any:
        """The expected number of jumps per unit of time."""

    @abc.abstractmethod
    def jump_size(self, x: Any, t: Any) -> Any:
        """A NumPyro distribution of what a jump adds to the state."""

    def _coefficients(self, x: Array, t: Array) -> list[Any]:
        sizes = (
            jump_moments_at(self, x, t, 4)
            if offered(self, "jump_moments")
            else sizes_at(self, x, t)
        )
        return [*super()._coefficients(x, t), coefficient(self, "jump_intensity", x, t), sizes]


def sizes_at(model: JumpDiffusion, x: Array, t: Array, count: int = 64) -> tuple[Array, Array]:
    """Jump sizes from one state, and their probabilities."""
    with explained(model, "jump_size", "a NumPyro distribution of one number"):
        return quadrature(model.jump_size(x, t), count)


def jump_moments_at(model: JumpDiffusion, x: Array, t: Array, order: int) -> list[Array]:
    given = offered(model, "jump_moments")
    if given is None:
        sizes, weights = sizes_at(model, x, t)
        return [weights @ sizes**k for k in range(1, order + 1)]
    with explained(model, "jump_moments", "E[J], ..., E[J^order]"):
        moments = given(x, t, order)
        if not isinstance(moments, list | tuple) and jnp.ndim(moments) == 0:
            moments = [given(x, t, k) for k in range(1, order + 1)]  # it gives one at a time
    if len(moments) != order:
        raise ModelError(f"{type(model).__name__}.jump_moments must return {order} moments.")
    return [jnp.asarray(moment, float) for moment in moments]


def jump_rates(model: JumpDiffusion, x: Array, t: Array, order: int) -> list[Array]:
    """The intensity times E[J], ..., E[J^order], at one state."""
    intensity = coefficient(model, "jump_intensity", x, t)
    return [intensity * moment for moment in jump_moments_at(model, x, t, order)]


def all_jump_rates(model: JumpDiffusion, x: Array, t: Array, order: int) -> Array:
    """`jump_rates` for a row of states, with the order on the first axis."""
    rates = jax.vmap(lambda x, t: jump_rates(model, x, t, order))(*jnp.broadcast_arrays(x, t))
    return jnp.stack(rates)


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
