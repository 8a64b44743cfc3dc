"""The Gaussian law."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxdiff._data.series import Transitions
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

    def summarize(self, data: Transitions) -> tuple[Scalar, ...]:
        """The regression of each value on the one before, in a form that keeps its digits."""
        first, second = (data.total(v) / jnp.maximum(data.n, 1e-300) for v in (data.x0, data.x))
        before, after = data.x0 - first, data.x - second
        squares = data.total(before**2)
        slope = data.total(before * after) / jnp.where(squares > 0, squares, 1.0)
        return data.n, first, second, squares, slope, data.total((after - slope * before) ** 2)

    def total(self, summary: tuple[Scalar, ...]) -> Scalar:
        n, first, second, squares, slope, rest = summary
        misfit = rest + squares * (self.slope - slope) ** 2
        misfit += n * (second - self.intercept - self.slope * first) ** 2
        return -(misfit / self.variance + n * jnp.log(2 * math.pi * self.variance)) / 2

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
