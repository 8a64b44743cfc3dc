"""The state at t = 0, where a model writes `initial_state`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jaxtyping import PRNGKeyArray

from jaxdiff._model.covariates import held, require_values
from jaxdiff._model.diffusion import Diffusion, name_of, physical_of
from jaxdiff._model.inheritance import has_method
from jaxdiff._model.jump_sizes import without_wrappers
from jaxdiff._model.vector import states_of
from jaxdiff._runtime.errors import ModelError, require_choice
from jaxdiff._runtime.shapes import Square, State


def has_initial_state(process: Any) -> bool:
    return has_method(physical_of(process), "initial_state")


def require_initial(process: Any, initial: str | None) -> None:
    if initial is None:
        return
    require_choice("initial", initial, "stationary", "diffuse")
    if has_initial_state(process):
        raise ModelError(
            f"{name_of(process)} writes initial_state, which initial={initial!r} would override. "
            "Leave one of them out."
        )


def _from_shocks(law: Any, shocks: Array) -> Array:
    from numpyro import distributions

    law = without_wrappers(law)
    if isinstance(law, distributions.MultivariateNormal):
        return law.mean + law.scale_tril @ shocks
    if isinstance(law, distributions.TransformedDistribution):
        value = _from_shocks(law.base_dist, shocks)
        for transform in law.transforms:
            value = jnp.asarray(transform(value))
        return value
    if isinstance(law, distributions.Normal | distributions.Delta):
        return law.mean + getattr(law, "scale", 0.0) * shocks
    try:
        return law.icdf(ndtr(shocks))
    except (NotImplementedError, ImportError):  # some quantile functions need another package
        raise ModelError(
            f"This needs the quantiles of the initial {type(law).__name__}, which NumPyro lacks. "
            "Use a Normal, a LogNormal or a Uniform."
        ) from None


class InitialState(NamedTuple):
    given: Any  # a NumPyro distribution, or values
    size: int

    @classmethod
    def of(cls, process: Diffusion) -> "InitialState":
        owner: Any = held(physical_of(process), 0.0)
        require_values(owner)
        given, size = owner.initial_state(), len(states_of(process))
        try:
            is_law = hasattr(given, "log_prob")
            shape = given.shape() if is_law else (given := jnp.asarray(given, float)).shape
        except (TypeError, ValueError):
            shape = None
        if shape != (size,) and (shape, size) != ((), 1):
            raise ModelError(
                f"{name_of(owner)}.initial_state must return a value for each of its {size} "
                "states, or a NumPyro distribution of them."
            )
        return cls(given, size)

    @property
    def is_known(self) -> bool:
        return not hasattr(self.given, "log_prob")

    @property
    def is_normal(self) -> bool:
        kinds = "Normal", "MultivariateNormal", "Delta"
        return self.is_known or type(without_wrappers(self.given)).__name__ in kinds

    def from_shocks(self, shocks: State) -> State:
        """It has its law if the shocks are standard normal."""
        if self.is_known:
            return self.given.reshape(self.size)
        return _from_shocks(self.given, shocks.reshape(self.given.shape())).reshape(self.size)

    def draw(self, key: PRNGKeyArray) -> State:
        return 1.0 * (self.given if self.is_known else self.given.sample(key)).reshape(self.size)

    def moments(self) -> tuple[State, Square]:
        if self.is_normal:
            root = jax.jacfwd(self.from_shocks)(np.zeros(self.size))
            return self.from_shocks(jnp.zeros(self.size)), root @ root.T
        mean, variance = (jnp.ravel(v) for v in (self.given.mean, self.given.variance))
        return mean, jnp.diag(variance)


def starts_normally(process: Diffusion) -> bool:
    """Or from known values, or with no `initial_state` at all."""
    return not has_initial_state(process) or InitialState.of(process).is_normal
