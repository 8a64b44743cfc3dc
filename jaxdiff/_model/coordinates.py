"""The free parameters of a model, as one unconstrained vector."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from jaxdiff._model import parameters
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._numerics.interval import Interval, by_interval
from jaxdiff._runtime.shapes import Matrix, Vector


class Coordinates(eqx.Module):
    """Positive parameters enter by their logarithm, which also straightens the κ–θ ridge."""

    template: Diffusion  # holds the constants and the fixed parameters
    names: tuple[str, ...] = eqx.field(static=True)

    @property
    def bounds(self) -> list[Interval]:
        declared = parameters.declarations(self.template)
        return [declared[name].bounds for name in self.names]

    @property
    def max_step(self) -> tuple[float, ...]:
        """How far one step may move each coordinate. A logarithm has a natural scale."""
        return tuple(2.0 if bounds.bounded else math.inf for bounds in self.bounds)

    def vector(self, model: Diffusion) -> Vector:
        """The free parameters, in their own units."""
        values = parameters.values(model)
        return jnp.stack([values[name] for name in self.names]) if self.names else jnp.zeros(0)

    def from_vector(self, vector: Vector) -> Diffusion:
        return parameters.from_vector(self.template, self.names, vector)

    def position(self, model: Diffusion) -> Vector:
        return by_interval("unconstrain", self.bounds, self.vector(model))

    def model(self, position: Vector) -> Diffusion:
        return self.from_vector(by_interval("constrain", self.bounds, position))

    def natural(self, position: Vector, covariance: Matrix) -> Matrix:
        """A covariance of the coordinates, as one of the parameters."""
        stretch = by_interval("stretch", self.bounds, position)
        return covariance * jnp.outer(stretch, stretch)

    def with_values(self, values: Mapping[str, Any]) -> Diffusion:
        """The template with those of these values that are free."""
        free = {name: value for name, value in values.items() if name in self.names}
        return parameters.replace(self.template, free)

    def within(self, part: Diffusion) -> "Coordinates":
        """Those of the free parameters that a part of the model has."""
        names = tuple(name for name in parameters.declarations(part) if name in self.names)
        return Coordinates(part, names)
