"""Maximum likelihood."""

from __future__ import annotations

import dataclasses
import functools
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import optax

from jaxdiff._estimation.diagnosis import (
    diagnose,
    first_of,
    inverse_at_edge,
    is_on_edge,
    undetermined,
)
from jaxdiff._estimation.estimator import LikelihoodEstimator, Task, require_optimizer
from jaxdiff._estimation.result import Details, Estimate, Status, with_details
from jaxdiff._estimation.search import search
from jaxdiff._filters.choice import choose_density
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._numerics.optimize.minimize import Objective, minimize
from jaxdiff._runtime.shapes import Data, Scalar, Vector
from jaxdiff._transitions.density import Density, is_quasi, likelihood_of
from jaxdiff._transitions.likelihood import Likelihood


class NegativeLikelihood(Objective):
    likelihood: Likelihood
    coordinates: Coordinates

    def __call__(self, position: Vector) -> Scalar:
        return -self.likelihood.total(self.coordinates.model(position))


class MLE(LikelihoodEstimator):
    """Maximum likelihood given the first observation, with errors from the observed information.

    Args:
        density: The transition density. By default the exact law where the model has one, and else
            `Expansion(2)`.
        optimizer: Any optax optimiser, in place of the safeguarded Newton method. It works in units
            of standard errors, so `optax.adam(0.1)` suits any model.

    Example:
        >>> round(float(jd.fit(jd.Vasicek, rates, jd.MLE()).params["kappa"]), 2)
        0.22
    """

    density: Density | None = None
    optimizer: optax.GradientTransformation | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        require_optimizer(self.optimizer)

    def __repr__(self) -> str:
        return f"MLE({'' if self.density is None else repr(self.density)})"

    def prepare(self, model: Diffusion, free: tuple[str, ...]) -> Self:
        return dataclasses.replace(self, density=choose_density(model, self.density))

    def _density(self) -> Density | None:
        return self.density

    def run(self, task: Task, data: Data) -> Estimate:
        coordinates = task.coordinates
        likelihood = likelihood_of(task.start, choose_density(task.start, self.density), data)
        found, objective = search(
            lambda model: NegativeLikelihood(likelihood.near(model), coordinates),
            functools.partial(
                minimize,
                max_step=coordinates.max_step,
                optimizer=self.optimizer,
                patience=likelihood.patience,
                is_costly=likelihood.is_costly(task.start),
            ),
            task,
            data,
        )
        model, (status, blamed) = coordinates.model(found.position), diagnose(found, task, data)
        unresolved = ~objective.likelihood.is_resolved(model)
        is_spike = status == Status.vanishing_diffusion.value
        status = first_of(
            (~objective.likelihood.is_possible(task.start), Status.invalid),
            (~jnp.isfinite(found.value) & likelihood.has_inner_search, Status.no_mode),
            (unresolved & objective.likelihood.fails_unresolved & ~is_spike, Status.unresolved),
            (status != Status.converged.value, status),
            (unresolved, Status.unresolved),
        )
        blamed &= status != Status.unresolved.value
        on_edge = is_on_edge(found, status) & ~unresolved
        covariance = bread = jnp.where(on_edge, inverse_at_edge(found), found.inverse_hessian)
        if is_quasi(choose_density(task.start, self.density), task.start):
            scores = objective.likelihood.score_products(coordinates.model, found.position)
            covariance = bread @ scores @ bread
        covariance, bread = (coordinates.natural(found.position, v) for v in (covariance, bread))
        result = Estimate(model, covariance, status, found.steps, llf=-found.value, blamed=blamed)
        lost = undetermined(found, coordinates)
        return with_details(result, Details(covariance, bread, on_edge, lost))
