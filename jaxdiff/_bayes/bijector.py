"""From the sampler's coordinates to the parameters.

In persistent data κ and θ form a curved ridge, which opens into a funnel as κ falls to 0. But κθ
given κ is nearly Gaussian with a known mean and spread, so its standard score replaces θ. Softplus
keeps both positive, without the steep wall that a logarithm makes of a Gaussian tail.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxdiff._numerics.interval import Interval
from jaxdiff._runtime.shapes import Scalar, Vector


class Bijector(eqx.Module):
    """Each parameter by itself, from the line onto its prior's support."""

    supports: tuple[Interval, ...] = eqx.field(static=True)

    def triangle(self, position: Vector) -> tuple[list[Scalar], list[Scalar]]:
        """The parameters, and the diagonal of their Jacobian, which must be triangular."""
        pairs = list(zip(self.supports, position, strict=True))
        return [each.constrain(u) for each, u in pairs], [each.stretch(u) for each, u in pairs]

    def __call__(self, position: Vector) -> tuple[Vector, Scalar]:
        """The parameters, and the logarithm of the Jacobian."""
        values, slopes = self.triangle(position)
        return jnp.stack(values), jnp.sum(jnp.log(jnp.stack(slopes)))

    def near(self, vector: Vector) -> Vector:
        """A position that is close to these parameters, and inside every prior's support."""
        pairs = zip(self.supports, vector, strict=True)
        return jnp.stack([each.unconstrain(each.sanitize(v)) for each, v in pairs])


class Ridge(NamedTuple):
    mean: Scalar  # of the series
    spread: Scalar
    # Euler's estimate of κθ for a given κ is trend + κ·centre, with this standard error.
    trend: Scalar
    centre: Scalar
    error: Scalar


class RidgeBijector(Bijector):
    ridge: Ridge
    speed: int = eqx.field(static=True)  # the places of κ and θ
    level: int = eqx.field(static=True)

    def triangle(self, position: Vector) -> tuple[list[Scalar], list[Scalar]]:
        values, slopes = super().triangle(position)
        i, j, ridge = self.speed, self.level, self.ridge
        unit = ridge.error / ridge.spread  # about κ's standard error
        kappa = values[i] = unit * jax.nn.softplus(position[i])
        slopes[i] = unit * jax.nn.sigmoid(position[i])
        mean = ridge.trend + kappa * ridge.centre
        if self.supports[j].bounded:
            shifted = position[j] + mean / ridge.error
            values[j] = ridge.error * jax.nn.softplus(shifted) / kappa
            slopes[j] = ridge.error * jax.nn.sigmoid(shifted) / kappa
        else:  # for small κ, the prior on θ takes over
            of_data, of_prior = (kappa / ridge.error) ** 2, (3 * ridge.spread) ** -2
            slopes[j] = (of_data + of_prior) ** -0.5
            centre = (of_data * mean / kappa + of_prior * ridge.mean) * slopes[j] ** 2
            values[j] = centre + slopes[j] * position[j]
        return values, slopes

    def near(self, vector: Vector) -> Vector:
        speed = vector[self.speed] * self.ridge.spread / self.ridge.error
        return super().near(vector).at[self.speed].set(speed).at[self.level].set(0.0)
