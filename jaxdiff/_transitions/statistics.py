"""What makes a likelihood quicker than the sum of its terms."""

import abc

import equinox as eqx
import jax.numpy as jnp

from jaxdiff._data.transitions import Transitions
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._runtime.shapes import Flag, Scalar


class SufficientStatistics(eqx.Module):
    """A sum of log-densities that costs less than its terms, for models near one."""

    @abc.abstractmethod
    def total(self, model: Diffusion, data: Transitions) -> Scalar: ...

    def is_resolved(self, model: Diffusion, data: Transitions) -> Flag:
        return jnp.array(True)
