"""What every estimator takes and returns."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import optax
from jax import Array

from jaxdiff._errors import ModelError
from jaxdiff._estimators.coordinates import Coordinates
from jaxdiff._estimators.status import Status
from jaxdiff._laws.transitions import Transitions
from jaxdiff._models.diffusion import Diffusion


class Estimate(eqx.Module):
    """The result of `estimate`: all arrays, so that it passes through `jit` and `vmap`.

    Attributes:
        model: The fitted model. After a failure it holds the point where the search ended.
        covariance: Of the free parameters, in the model's order. NaN unless it converged.
        status: A `Status`, as an integer.
        steps: How many steps the optimiser took.
    """

    model: Diffusion
    covariance: Array
    status: Array
    steps: Array
    _criterion: Array  # what the estimator maximises: the log-likelihood, or −J
    _blamed: Array  # which free parameters caused the status

    @classmethod
    def of(
        cls,
        model: Diffusion,
        covariance: Array,
        status: Array,
        steps: Array,
        criterion: Array,
        blamed: Array,
    ) -> "Estimate":
        covariance = jnp.where(status == Status.converged.value, covariance, jnp.nan)
        return cls(model, covariance, status, steps, criterion, blamed)


class Estimator(eqx.Module):
    def _for(self, coordinates: Coordinates) -> "Estimator":
        """This estimator with its defaults filled in, or a `ModelError` if it cannot serve."""
        return self

    @abc.abstractmethod
    def _run(self, coordinates: Coordinates, start: Diffusion, data: Transitions) -> Estimate: ...


def require_optimizer(optimizer: Any) -> None:
    if not isinstance(optimizer, optax.GradientTransformation | None):
        raise ModelError(
            f"Expected an optax optimiser, such as optax.lbfgs(), not {optimizer!r:.60}."
        )
