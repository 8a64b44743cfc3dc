"""The free parameters of a model, as one unconstrained vector."""

import math

import equinox as eqx
import jax.numpy as jnp

from jaxdiff._models import parameters
from jaxdiff._models.diffusion import Diffusion
from jaxdiff._numerics.interval import Interval
from jaxdiff._shapes import Matrix, Vector


class Coordinates(eqx.Module):
    """Positive parameters enter by their logarithm, which also straightens the κ–θ ridge."""

    template: Diffusion  # holds the constants and the fixed parameters
    names: tuple[str, ...] = eqx.field(static=True)

    @property
    def bounds(self) -> list[Interval]:
        declared = parameters.declarations(self.template)
        return [declared[name].bounds for name in self.names]

    @property
    def reach(self) -> tuple[float, ...]:
        """How far one step may move each coordinate. A logarithm has a natural scale."""
        return tuple(2.0 if bounds.bounded else math.inf for bounds in self.bounds)

    def vector(self, model: Diffusion) -> Vector:
        """The free parameters, in their own units."""
        values = parameters.values(model)
        return jnp.stack([values[name] for name in self.names])

    def from_vector(self, vector: Vector) -> Diffusion:
        return parameters.replace(self.template, dict(zip(self.names, vector, strict=True)))

    def position(self, model: Diffusion) -> Vector:
        values = parameters.values(model)
        return jnp.stack(
            [b.to_line(values[name]) for name, b in zip(self.names, self.bounds, strict=True)]
        )

    def model(self, position: Vector) -> Diffusion:
        triples = zip(self.names, self.bounds, position, strict=True)
        return parameters.replace(self.template, {k: b.from_line(u) for k, b, u in triples})

    def natural(self, position: Vector, covariance: Matrix) -> Matrix:
        """A covariance of the coordinates, as one of the parameters."""
        stretch = jnp.stack([b.stretch(u) for b, u in zip(self.bounds, position, strict=True)])
        return covariance * jnp.outer(stretch, stretch)
