"""The Gaussian law."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxdiff._model.law import Law
from jaxdiff._runtime.shapes import Floats, Rows, Scalar, Steps


def normal_log_density(x: Floats, mean: Floats, variance: Floats) -> Floats:
    return -((x - mean) ** 2 / variance + jnp.log(2 * math.pi * variance)) / 2


def normal_tails(x: Floats, mean: Floats, variance: Floats) -> Float[Array, "*shape 2"]:
    z = (x - mean) / jnp.sqrt(2 * variance)
    return jax.lax.erfc(jnp.stack([-z, z], axis=-1)) / 2


class Autoregression(Law):
    """Gaussian, with the mean intercept + slope·x0."""

    intercept: Steps
    slope: Steps
    variance: Floats

    def log_density(self, x: Floats, x0: Floats) -> Floats:
        return normal_log_density(x, self.intercept + self.slope * x0, self.variance)

    def tails(self, x: Floats, x0: Floats) -> Float[Array, "*shape 2"]:
        return normal_tails(x, self.intercept + self.slope * x0, self.variance)

    def path(self, key: PRNGKeyArray, x0: Floats, n: int, jumps: Steps | float = 0.0) -> Rows:
        def step(x: Floats, row: tuple[Array, Array]) -> tuple[Array, Array]:
            x = row[0] * x + row[1]
            return x, x

        shocks = self.intercept + jumps + jnp.sqrt(self.variance) * jax.random.normal(key, (n,))
        return jax.lax.scan(step, x0, (jnp.broadcast_to(self.slope, n), shocks))[1]

    def then(self, later: "Autoregression") -> "Autoregression":
        """The law over this step and the next one together."""
        return Autoregression(
            later.intercept + later.slope * self.intercept,
            later.slope * self.slope,
            later.variance + later.slope**2 * self.variance,
        )

    def between(self, later: "Autoregression", key: PRNGKeyArray, x0: Rows, x: Scalar) -> Rows:
        mean, total = self.intercept + self.slope * x0, self.then(later).variance
        mean += later.slope * self.variance / total * (x - later.intercept - later.slope * mean)
        spread = jnp.sqrt(self.variance * later.variance / total)
        return mean + spread * jax.random.normal(key, x0.shape)
