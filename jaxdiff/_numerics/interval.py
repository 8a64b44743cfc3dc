"""An open interval and its smooth map onto the real line, for states and parameters alike."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxdiff._runtime.shapes import Floats, Scalar, Vector


@dataclasses.dataclass(frozen=True)
class Interval:
    """The map is the identity on the line, a logarithm on a half-line, and else the logit."""

    lower: float = -math.inf
    upper: float = math.inf

    def __str__(self) -> str:
        return f"({self.lower:g}, {self.upper:g})"

    @property
    def bounded(self) -> bool:
        """Whether either end is finite."""
        return math.isfinite(self.lower) or math.isfinite(self.upper)

    @property
    def interior(self) -> float:
        """The point that maps to 0."""
        if math.isfinite(self.lower) and math.isfinite(self.upper):
            return (self.lower + self.upper) / 2
        if math.isfinite(self.lower):
            return self.lower + 1
        return self.upper - 1 if self.bounded else 0.0

    def contains(self, x: Any) -> Any:
        return (x > self.lower) & (x < self.upper)

    def sanitize(self, x: Floats) -> Floats:
        """Replace points outside, so that a result which is masked later has no NaN gradient."""
        return jnp.where(self.contains(x), x, self.interior)

    def unconstrain(self, x: Floats) -> Floats:
        if not self.bounded:
            return x
        above = jnp.log(x - self.lower) if math.isfinite(self.lower) else jnp.zeros_like(x)
        return above - jnp.log(self.upper - x) if math.isfinite(self.upper) else above

    def constrain(self, u: Floats) -> Floats:
        if math.isfinite(self.lower) and math.isfinite(self.upper):
            return self.lower + (self.upper - self.lower) * jax.nn.sigmoid(u)
        if math.isfinite(self.lower):
            return self.lower + jnp.exp(u)
        return self.upper - jnp.exp(-u) if self.bounded else u

    def stretch(self, u: Floats) -> Floats:
        """The derivative of `constrain`."""
        return jax.jvp(self.constrain, (u,), (jnp.ones_like(u),))[1]


class MovingInterval(eqx.Module):
    """An `Interval` whose ends are traced, and so is whether they are finite."""

    lower: Scalar
    upper: Scalar

    @property
    def bounded(self) -> Array:
        return jnp.isfinite(self.lower) | jnp.isfinite(self.upper)

    def contains(self, x: Any) -> Any:
        return (x > self.lower) & (x < self.upper)

    def unconstrain(self, x: Floats) -> Floats:
        above = jnp.where(jnp.isfinite(self.lower), x - self.lower, 1.0)
        below = jnp.where(jnp.isfinite(self.upper), self.upper - x, 1.0)
        return jnp.where(self.bounded, jnp.log(above) - jnp.log(below), x)

    def constrain(self, u: Floats) -> Floats:
        sign = jnp.where(jnp.isfinite(self.lower), 1.0, -1.0)
        grown = jnp.exp(jnp.where(self.bounded, sign * u, 0.0))
        width = self.upper - self.lower
        both = jnp.isfinite(width)
        distance = grown * jnp.where(both, jnp.where(both, width, 1.0) / (1 + grown), 1.0)
        return jnp.where(
            self.bounded, jnp.where(sign > 0, self.lower, self.upper) + sign * distance, u
        )

    stretch = Interval.stretch


@dataclasses.dataclass(frozen=True)
class Magnitude(Interval):
    """The size of a number that enters only by its square, as a noise does.

    A search runs over both signs, so zero is an ordinary point at which it can arrive.
    """

    lower: float = 0.0

    def __str__(self) -> str:
        return "[0, inf)"

    @property
    def bounded(self) -> bool:
        return False

    @property
    def interior(self) -> float:
        return 1.0

    def contains(self, x: Any) -> Any:
        return (x >= 0) & (x < math.inf)

    def constrain(self, u: Floats) -> Floats:
        return jnp.where(u < 0, -u, u)


def by_interval(method: str, intervals: Sequence[Interval], values: Vector) -> Array:
    """Each interval's method on its own value. Neighbours that are equal share one call."""
    if not intervals:
        return jnp.zeros(0)
    runs = [(each, len(list(run))) for each, run in itertools.groupby(intervals)]
    parts = jax.lax.split(values, [count for _, count in runs])
    return jnp.concatenate(
        [getattr(each, method)(part) for (each, _), part in zip(runs, parts, strict=True)]
    )
