"""A date's observations, as a few independent linear readings of the state."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxdiff._filters.kalman.belief import Belief, Innovation
from jaxdiff._runtime.shapes import Scalar

NOISE_FLOOR = 1e-5  # of a series' usual move, which lets a noise be zero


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
