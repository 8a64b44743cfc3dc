"""The sampler's coordinates for a drift κ(θ − x).

In persistent data κ and θ form a curved ridge, which opens into a funnel as κ falls to 0. But κθ
given κ is nearly Gaussian with a known mean and spread, so its standard score replaces θ. Softplus
keeps both positive, without the steep wall that a logarithm makes of a Gaussian tail.
"""

from typing import NamedTuple

import equinox as eqx
import jax

from jaxdiff._bayes.bijector import Bijector
from jaxdiff._runtime.shapes import Scalar, Vector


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
