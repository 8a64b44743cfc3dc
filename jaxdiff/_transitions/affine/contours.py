"""Along which line to invert a transform, and how finely.

The trapezoid rule on the line Re u = s gives the density times exp(s·y), folded over a period. On
the line through the saddle point nothing cancels, so the tails keep their relative accuracy.
Chernoff's bound shows both where that line lies and how long the period must be.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._runtime.shapes import Floats, Nodes, Rows, Scalar
from jaxdiff._runtime.tracing.precision import stop_gradient
from jaxdiff._transitions.affine.coefficients import AffineProcess
from jaxdiff._transitions.affine.riccati import exponents

_RUNGS = np.geomspace(1e-2, 1e5, 144)  # in reciprocals of the diffusion's standard deviation
_SLACK = 9.0  # e-folds of precision that a row may lose on a line which it shares
_NEAR_THE_END = np.linspace(0.72, 1, 32)


class Ladder(NamedTuple):
    """The cumulant function a + b·y₀ at many real tilts s, out to where it ceases to exist."""

    s: Nodes
    a: Nodes
    b: Nodes

    @classmethod
    def of(cls, process: AffineProcess, y0: Scalar, dt: Scalar, points: int) -> "Ladder":
        terms = process.terms
        variance = jnp.abs(terms.covariance[0, 0, 0] + terms.covariance[1, 0, 0] * y0) * dt
        rungs = stop_gradient(jax.lax.rsqrt(variance) * np.outer([-1, 1], _RUNGS))

        def climb(ends: Floats, _: None) -> tuple[Floats, Ladder]:
            s = jnp.column_stack([rungs, ends[:, None] * _NEAR_THE_END[None]])
            a, b = (v.real for v in exponents(process, s + 0j, dt, points))
            exists = jnp.isfinite(a + b)
            first = jnp.min(jnp.where(exists, jnp.abs(s).max(), jnp.abs(s)), axis=1)
            a = jnp.where(jnp.abs(s) < first[:, None], a, jnp.inf)
            return first * np.array([-1, 1]), cls(
                s.ravel(), a.ravel(), jnp.nan_to_num(b * exists).ravel()
            )

        # The second pass looks closely at where the first one ended.
        return jax.tree.map(
            lambda v: stop_gradient(v[-1]), jax.lax.scan(climb, rungs[:, 0], length=2)[1]
        )

    def _excess(self, y: Floats, y0: Floats) -> Float[Array, "points tilts"]:
        """How many e-folds of precision each tilt loses at each point, against the best one."""
        bounds = self.a[None] + jnp.outer(y0, self.b) - jnp.outer(y, self.s)
        return bounds - bounds.min(axis=1, keepdims=True)

    def _period(self, excess: Nodes, s: Scalar, depth: float) -> Scalar:
        periods = (excess + depth) / jnp.abs(self.s - s)
        sides = (jnp.min(jnp.where(side, periods, jnp.inf)) for side in (self.s < s, self.s > s))
        return jnp.maximum(*sides)

    def line(self, y: Floats, y0: Scalar, depth: float) -> tuple[Scalar, Scalar]:
        """A tilt that serves all the points y, and a period that folds under e^(−depth) on them."""
        worst = self._excess(y, y0[None]).max(axis=0)
        # The gentlest tilt that is nearly as good keeps clear of a pole, and so shortens the
        # period.
        s = self.s[jnp.argmin(jnp.where(worst < worst.min() + 1, jnp.abs(self.s), jnp.inf))]
        return stop_gradient((s, self._period(worst, s, depth)))

    def lines(self, y: Rows, y0: Rows, count: int, depth: float) -> tuple[Array, Array, Array]:
        """A few tilts and periods that serve all rows if they can, and which one each row takes."""
        excess = stop_gradient(self._excess(y, y0))
        serves = excess < _SLACK

        def next_line(waiting: Array, _: None) -> tuple[Array, Array]:
            # The gentlest tilt that serves the waiting row which needs the strongest.
            needs = jnp.where(serves & waiting[:, None], jnp.abs(self.s)[None], jnp.inf)
            hardest = jnp.argmax(jnp.where(waiting, needs.min(axis=1), -1.0))
            rung = jnp.argmin(jnp.where(excess[hardest] < _SLACK - 1, jnp.abs(self.s), jnp.inf))
            return waiting & ~serves[:, rung], rung

        rungs = jax.lax.scan(next_line, jnp.ones(y.size, bool), length=count)[1]
        owner = jnp.argmin(jnp.maximum(excess[:, rungs], _SLACK) - 1e-9 * np.arange(count)[None], 1)
        worst = jax.ops.segment_max(excess, owner, count).clip(0)
        periods = jax.vmap(self._period, (0, 0, None))(worst, self.s[rungs], depth)
        return self.s[rungs], periods, owner
