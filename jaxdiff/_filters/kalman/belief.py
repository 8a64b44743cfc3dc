"""What the Kalman filter knows of the state, and the readings that update it.

A belief is a normal law, perhaps diffuse in some directions.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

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


class Readings(NamedTuple):
    """targets = rows·x + errors of these variances."""

    rows: Float[Array, "readings states"]
    targets: Float[Array, " readings"]
    variances: Float[Array, " readings"]
    used: Bool[Array, " readings"]
    rest: Scalar  # the log-density of what says nothing about the state

    def collapsed(self) -> "Readings":
        """No more of them than there are states, as by Jungbacker and Koopman (2015).

        Gram and Schmidt do that here, since normal equations would fail as a noise runs to zero.
        """
        rows, targets, variances, seen, _ = self
        count, size = rows.shape
        if count <= size:
            return self
        scale = seen * jax.lax.rsqrt(variances)
        left, errors = rows * scale[:, None], targets * scale
        least, found = 1e-22 * jnp.sum(left**2, axis=0), []
        for i in range(size):
            square = jnp.sum(left[:, i] ** 2)
            is_new = square > least[i]
            unit = is_new * left[:, i] * jax.lax.rsqrt(jnp.where(is_new, square, 1.0))
            row, target = jnp.sum(unit[:, None] * left, axis=0), jnp.sum(unit * errors)
            left, errors = left - jnp.outer(unit, row), errors - target * unit
            found.append((row, target, is_new))
        few, targets, used = (jnp.stack(column) for column in zip(*found, strict=True))
        constant = (seen.sum() - used.sum()) * math.log(2 * math.pi) + jnp.sum(
            seen * jnp.log(variances)
        )
        return Readings(few, targets, jnp.ones(size), used, -(constant + jnp.sum(errors**2)) / 2)

    def update(self, belief: Belief) -> tuple[Belief, Innovation]:
        """The belief given these, and what each one says, one after the other."""
        if len(self.rows) > belief.mean.size:
            return jax.lax.scan(lambda belief, row: belief.given(*row), belief, self[:4])
        found = []
        for row in zip(self.rows, self.targets, self.variances, self.used, strict=True):
            belief, innovation = belief.given(*row)
            found.append(innovation)
        return belief, jax.tree.map(lambda *each: jnp.stack(each), *found)
