"""What the Kalman filter knows of the state: a normal law, perhaps diffuse in some directions."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdiff._numerics import small
from jaxdiff._runtime.shapes import Flag, Scalar, Square, State
from jaxdiff._transitions.affine.linear import LinearMoments

VAGUE = 1e8  # a variance this many times a step's stands for an infinite one, where one is shown
_CANCELLED = 1e-9  # a sum that is this much smaller than its terms is zero


class Normal(NamedTuple):
    mean: State
    covariance: Square

    @property
    def spread(self) -> State:
        return jnp.sqrt(jnp.maximum(jnp.diagonal(self.covariance, axis1=-2, axis2=-1), 0.0))


def _sum_or_zero(terms: Array, axis: int) -> Array:
    total = terms.sum(axis)
    return jnp.where(jnp.abs(total) < _CANCELLED * jnp.abs(terms).sum(axis), 0.0, total)


class Innovation(NamedTuple):
    """What one reading says against the belief before it."""

    square: Scalar
    variance: Scalar
    is_diffuse: Flag  # then `variance` is the factor of an infinite one, and `square` is 0


class Belief(NamedTuple):
    """The covariance is `covariance` + k·`unknown`·`unknown`ᵀ, in the limit of an infinite k.

    That is the exact diffuse filter, one reading at a time, in the form of a square root.
    """

    mean: State
    covariance: Square
    unknown: Square | None = None

    def normal(self) -> Normal:
        if self.unknown is None:
            return Normal(self.mean, self.covariance)
        vague = VAGUE * small.product(self.unknown, self.unknown.mT)
        return Normal(self.mean, self.covariance + vague)

    def after(self, step: LinearMoments, added: Square) -> "Belief":
        """Carried over a step, which adds this covariance."""
        carried = small.product(small.product(step.slope, self.covariance), step.slope.T)
        unknown = self.unknown
        if unknown is not None:
            unknown = _sum_or_zero(step.slope[:, :, None] * unknown[None], 1)
        return Belief(step.mean(self.mean), (carried + carried.T) / 2 + added, unknown)

    def given(
        self, row: State, target: Scalar, variance: Scalar, is_used: Flag
    ) -> tuple["Belief", Innovation]:
        """After the reading target = row·x + an error of this variance."""
        shared = is_used * small.apply(self.covariance, row)
        total = jnp.where(is_used, jnp.sum(row * shared) + variance, 1.0)
        error = is_used * (target - jnp.sum(row * self.mean))
        if self.unknown is None:
            mean = self.mean + shared * (error / total)
            belief = Belief(mean, self.covariance - jnp.outer(shared, shared / total))
            return belief, Innovation(error**2, total, jnp.array(False))
        # The reading settles the direction that it shows most, which is eliminated from the rest.
        shown = is_used * _sum_or_zero(row[:, None] * self.unknown, 0)
        is_pivot = jnp.arange(shown.size) == jnp.argmax(jnp.abs(shown))
        is_diffuse = jnp.abs(shown).max() > 1e-100
        pivot = jnp.where(is_diffuse, jnp.sum(is_pivot * shown), total)
        gain = jnp.where(is_diffuse, small.apply(self.unknown, is_pivot), shared) / pivot
        size = jnp.where(is_diffuse, pivot**2, total)
        change = jnp.outer(gain, gain * (total / 2) - shared)
        settled = is_diffuse * jnp.outer(gain, shown)
        belief = Belief(
            self.mean + gain * error,
            self.covariance + change + change.T,
            _sum_or_zero(jnp.stack([self.unknown, -settled]), 0),
        )
        return belief, Innovation(~is_diffuse * error**2, size, is_diffuse)
