"""An estimation problem: everything but the data."""

import dataclasses
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxdiff._data.observations import Observations
from jaxdiff._estimation.estimator import Estimator, Task
from jaxdiff._estimation.mle import MLE
from jaxdiff._estimation.result import Estimate
from jaxdiff._estimation.starts.automatic import automatic_starts
from jaxdiff._filters.choice import choose_density
from jaxdiff._filters.columns import data_for
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._runtime.shapes import Data, Scalar, Vector
from jaxdiff._transitions.density import Density, likelihood_of
from jaxdiff._transitions.likelihood import Likelihood


class Problem(eqx.Module):
    coordinates: Coordinates
    method: Estimator
    automatic: bool = eqx.field(static=True)  # or start from the template's values

    @property
    def density(self) -> Density | None:
        """The one whose likelihood the estimator maximises, if it maximises any."""
        return type(self.method)._density(self.method)  # Equinox is slow to bind a method

    @property
    def conditions(self) -> int:
        """How many equations the parameters are fitted to."""
        return self.method._conditions(len(self.coordinates.names))

    @property
    def spare_conditions(self) -> int:
        """The degrees of freedom of the J test."""
        return self.conditions - len(self.coordinates.names)

    @property
    def least_feller_ratio(self) -> float:
        return self.method._least_feller_ratio()

    def data(self, observations: Observations, length: int | None = None) -> Data:
        return data_for(self.coordinates.template, observations, length)

    def likelihood(self, data: Data) -> Likelihood:
        """The estimator's own, or else the model's default."""
        return likelihood_of(
            self.coordinates.template, choose_density(self.coordinates.template, self.density), data
        )

    def is_costly(self, data: Data) -> bool:
        """Then a batch would make every search take differences whenever any one of them does."""
        template = self.coordinates.template
        return self.density is not None and self.likelihood(data).is_costly(template)

    def with_density(self, density: Density) -> Self:
        assert isinstance(self.method, MLE)
        return dataclasses.replace(self, method=dataclasses.replace(self.method, density=density))

    def from_start(self, start: Diffusion) -> Self:
        coordinates = Coordinates(start, self.coordinates.names)
        return dataclasses.replace(self, coordinates=coordinates, automatic=False)

    def merit(self, estimate: Estimate) -> Scalar:
        """Of the estimates from several starts, the one with the most is kept."""
        return self.method._merit(estimate)

    def solve(self, data: Data) -> Estimate:
        coordinates = self.coordinates
        starts = automatic_starts(coordinates, data) if self.automatic else [coordinates.template]
        if len(starts) == 1:
            return self.method.run(Task(starts[0], coordinates), data)

        def run(vector: Vector) -> Estimate:
            start = coordinates.from_vector(vector)
            result = self.method.run(Task(start, coordinates), data)
            # A model may hold constants that a loop cannot carry, so only its vector goes.
            return eqx.tree_at(lambda r: r.model, result, coordinates.vector(result.model))

        results = jax.lax.map(run, jnp.stack([coordinates.vector(start) for start in starts]))
        index = jnp.argmax(jnp.nan_to_num(self.merit(results), nan=-jnp.inf))
        best = jax.tree.map(lambda values: values[index], results)
        return eqx.tree_at(lambda r: r.model, best, coordinates.from_vector(best.model))
