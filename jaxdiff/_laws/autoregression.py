"""The Gaussian law."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiff._laws.law import Law


def normal_log_density(x: Array, mean: Array, variance: Array) -> Array:
    return -((x - mean) ** 2 / variance + jnp.log(2 * math.pi * variance)) / 2


def normal_tails(x: Array, mean: Array, variance: Array) -> Array:
    z = (x - mean) / jnp.sqrt(2 * variance)
    return jax.lax.erfc(jnp.stack([-z, z], axis=-1)) / 2


class Autoregression(Law):
    """Gaussian, with the mean intercept + slope·x0."""

    intercept: Array
    slope: Array
    variance: Array

    def log_density(self, x: Array, x0: Array) -> Array:
        return normal_log_density(x, self.intercept + self.slope * x0, self.variance)

    def tails(self, x: Array, x0: Array) -> Array:
        return normal_tails(x, self.intercept + self.slope * x0, self.variance)

    def path(self, key: Array, x0: Array, n: int) -> Array:
        def step(x: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            x = row[0] * x + row[1]
            return x, x

        shocks = self.intercept + jnp.sqrt(self.variance) * jax.random.normal(key, (n,))
        return jax.lax.scan(step, x0, (jnp.broadcast_to(self.slope, n), shocks))[1]

    def then(self, later: "Autoregression") -> "Autoregression":
        """The law over this step and the next one together."""
        return Autoregression(
            later.intercept + later.slope * self.intercept,
            later.slope * self.slope,
            later.variance + later.slope**2 * self.variance,
        )
