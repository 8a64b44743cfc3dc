"""A date's observations, as a few independent linear readings of the state."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxdiff._densities.filters.dynamics import Normal
from jaxdiff._numerics import small
from jaxdiff._shapes import Scalar

NOISE_FLOOR = 1e-5  # of a series' usual move, which lets a noise be zero


class Readings(NamedTuple):
    """targets = rows·x + errors of these variances."""

    rows: Float[Array, "readings states"]
    targets: Float[Array, " readings"]
    variances: Float[Array, " readings"]
    used: Bool[Array, " readings"]
    rest: Scalar  # the log-density of what says nothing about the state

    @classmethod
    def of(cls, rows: Array, targets: Array, variances: Array, seen: Array) -> "Readings":
        """More series than states are collapsed, as by Jungbacker and Koopman (2015).

        Gram and Schmidt do that here, since normal equations would fail as a noise runs to zero.
        """
        count, size = rows.shape
        if count <= size:
            return cls(rows, targets, variances, seen, jnp.zeros(()))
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
        return cls(few, targets, jnp.ones(size), used, -(constant + jnp.sum(errors**2)) / 2)

    def update(self, law: Normal) -> tuple[Normal, Array, Array]:
        """The law given these, and each one's squared error and variance, one after the other."""
        (mean, covariance), squares, totals = law, [], []
        for row, target, variance, is_used in zip(
            self.rows, self.targets, self.variances, self.used, strict=True
        ):
            shared = is_used * small.apply(covariance, row)
            total = jnp.where(is_used, jnp.sum(row * shared) + variance, 1.0)
            error = is_used * (target - jnp.sum(row * mean))
            mean, covariance = (
                mean + shared * (error / total),
                covariance - jnp.outer(shared, shared / total),
            )
            squares.append(error**2)
            totals.append(total)
        return Normal(mean, covariance), jnp.stack(squares), jnp.stack(totals)
