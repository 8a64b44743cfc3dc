"""The base of every estimator, and what it is asked for."""

from __future__ import annotations

import abc
from typing import Any

import equinox as eqx
import optax

from jaxdiff._estimation.result import Estimate, Status
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Data, Scalar
from jaxdiff._transitions.density import Density


class Task(eqx.Module):
    """One search: of the parameters `free`, from the model `start`."""

    start: Diffusion
    coordinates: Coordinates

    @property
    def free(self) -> tuple[str, ...]:
        return self.coordinates.names


class Estimator(eqx.Module):
    """A way to estimate parameters. `fit`, `estimate` and `study` take any subclass as `method`.

    Example:
        >>> class Unmoved(jd.Estimator):
        ...     def run(self, task, data):
        ...         return jd.Estimate(task.start, covariance=jnp.eye(len(task.free)))
        >>> jd.fit(jd.Vasicek(0.5, 0.05, 0.02), rates, Unmoved()).params.tolist()
        [0.5, 0.05, 0.02]
    """

    def prepare(self, model: Diffusion, free: tuple[str, ...]) -> Estimator:
        """This estimator with its defaults filled in for the model and its free parameters.

        It raises a `ModelError` if it cannot serve them.

        Args:
            model: A model with values, such as `CIR(0.5, 0.06, 0.15)`.
            free: The names of the parameters to estimate.
        """
        return self

    @abc.abstractmethod
    def run(self, task: Task, data: Data) -> Estimate:
        """Estimate the parameters, in pure JAX.

        Args:
            task: `task.start` is the model at its starting values, and `task.free` names the
                parameters to estimate.
            data: A row for each transition, in the arrays `x0`, `x`, `t0` and `weight`, and in `dt`
                unless that is one number. Rows of the weight 0 are padding.

        Returns:
            The fitted model, its covariance and its status.
        """

    def _density(self) -> Density | None:
        """The one whose likelihood this maximises."""
        return None

    def _conditions(self, free: int) -> int:
        """How many equations it fits the parameters to."""
        return free

    def _least_feller_ratio(self) -> float:
        """Above which the theory behind its standard errors holds for a square-root process."""
        return 0.0

    def _merit(self, estimate: Estimate) -> Scalar:
        """Of the estimates from several starts, the one with the most is kept."""
        return 1.0 * (estimate.status == Status.converged.value)


class LikelihoodEstimator(Estimator):
    def _least_feller_ratio(self) -> float:
        return 1.0

    def _merit(self, estimate: Estimate) -> Scalar:
        """A higher likelihood is better wherever it lies, unless it grows without limit."""
        is_spike = estimate.status == Status.vanishing_diffusion.value
        return estimate.llf + 1e-3 * super()._merit(estimate) - 1e12 * is_spike


def require_optimizer(optimizer: Any) -> None:
    if not isinstance(optimizer, optax.GradientTransformation | None):
        raise ModelError(
            f"Expected an optax optimiser, such as optax.lbfgs(), not {optimizer!r:.60}."
        )
