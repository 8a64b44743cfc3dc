"""Maximum likelihood."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import optax
from jax import Array

from jaxdiff._densities.density import Density, Likelihood
from jaxdiff._densities.functions import choose_density
from jaxdiff._estimators.barrier import clear_of_zeros
from jaxdiff._estimators.coordinates import Coordinates
from jaxdiff._estimators.estimator import Estimate, Estimator, require_optimizer
from jaxdiff._estimators.status import Status
from jaxdiff._estimators.verdict import first_of, verdict
from jaxdiff._laws.transitions import Transitions
from jaxdiff._models.closed_forms import is_valid
from jaxdiff._models.diffusion import Diffusion
from jaxdiff._optimize.minimize import Objective, minimize


class NegativeLikelihood(Objective):
    likelihood: Likelihood
    coordinates: Coordinates

    def __call__(self, position: Array) -> Array:
        return -self.likelihood(self.coordinates.model(position))


class MLE(Estimator):
    """Maximum likelihood given the first observation, with errors from the observed information.

    Args:
        density: The transition density. By default the exact law where the model has one, and
            else `Expansion(2)`.
        optimizer: Any optax optimiser, in place of the safeguarded Newton method. It works in
            units of standard errors, so `optax.adam(0.1)` suits any model.
    """

    density: Density | None = None
    optimizer: optax.GradientTransformation | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        require_optimizer(self.optimizer)

    def __repr__(self) -> str:
        return f"MLE({'' if self.density is None else repr(self.density)})"

    def _for(self, coordinates: Coordinates) -> "MLE":
        return dataclasses.replace(self, density=choose_density(coordinates.template, self.density))

    def _run(self, coordinates: Coordinates, start: Diffusion, data: Transitions) -> Estimate:
        density = choose_density(start, self.density)
        settings: dict[str, Any] = {"optimizer": self.optimizer, "patience": density._patience}
        found, objective = clear_of_zeros(
            lambda model: NegativeLikelihood(Likelihood(density, model, data), coordinates),
            functools.partial(minimize, reach=coordinates.reach, **settings),
            coordinates,
            start,
            data,
        )
        model, likelihood = coordinates.model(found.position), objective.likelihood
        status, blamed = verdict(found, coordinates, data)
        status = first_of(
            (~likelihood.possible | ~is_valid(start), Status.invalid),
            (status != Status.converged.value, status),
            (~likelihood.is_resolved(model), Status.unresolved),
        )
        covariance = coordinates.natural(found.position, found.inverse_hessian)
        return Estimate.of(model, covariance, status, found.steps, -found.value, blamed)
