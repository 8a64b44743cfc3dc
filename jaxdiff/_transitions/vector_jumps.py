"""The density of several states that jump: the diffusion's own, convolved with the jumps.

For each case of the jumps, the convolution is that of a normal approximation to the diffusion,
times the mean ratio of the diffusion's density to that approximation. A cubature gives that mean.
"""

import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._data.series import Transitions
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.jumps import has_vector_jumps
from jaxdiff._model.measures import between_jumps
from jaxdiff._model.structure.traits import from_logs, in_logs, to_logs, traits
from jaxdiff._model.vector import contains
from jaxdiff._numerics import small
from jaxdiff._numerics.optimize.minimize import with_jacobian
from jaxdiff._runtime.shapes import Rows, Scalar, Square, State, Steps, Tails
from jaxdiff._transitions.affine.linear import linear_moments
from jaxdiff._transitions.density import Density, log_densities
from jaxdiff._transitions.exact.autoregression import normal_tails
from jaxdiff._transitions.exact.vector_normal import NormalMoves
from jaxdiff._transitions.jump_cases import Cases, Resolution, jump_cases, jumps_in_logs


class _Step(NamedTuple):
    """With proportional states in logarithms: the diffusion's normal law, and the jumps."""

    mean: State
    covariance: Square
    jumps: Cases


def _log_normal(errors: Float[Array, "rows states"], covariance: Square) -> Rows:
    return NormalMoves(0 * errors, covariance[None], (False,) * len(covariance)).log_density(errors)


def _cubature(y: State, step: _Step, mean: State, covariance: Square) -> tuple[Array, Array]:
    """Where the diffusion alone may have ended in one case; and the logarithm of each weight."""
    total, errors = step.covariance + covariance, y - step.mean - mean
    gain = small.solve(total, step.covariance)[0].T
    left = small.product(gain, covariance) + 1e-12 * step.covariance
    offsets = small.cholesky((left + left.T) / 2).T * math.sqrt(y.size)
    moves = small.apply(gain, errors)[None] + jnp.concatenate([offsets, -offsets])
    own = _log_normal(moves, step.covariance)
    return step.mean[None] + moves, _log_normal(errors[None], total) - own - math.log(len(moves))


class WithJumps(Density):
    density: Density  # between jumps
    level: int = eqx.field(static=True, default=1)

    _has_tables: ClassVar[bool] = True

    def __repr__(self) -> str:
        return f"{self.density!r} between jumps" + f", at level {self.level}" * (self.level > 1)

    def _steps(self, model: Diffusion, x0: Array, dt: Steps, t0: Steps) -> _Step:
        logs = traits(model).proportional
        resolution = Resolution.of(model, self.level, logs)

        def one(x: State, dt: Scalar, t0: Scalar) -> _Step:
            y, t = to_logs(logs, x), t0 + dt / 2
            drift, speed = with_jacobian(lambda y: in_logs(model, logs, y, t)[0], y)
            covariance = in_logs(model, logs, y, t)[1]
            law = linear_moments(jnp.vstack([drift, speed.T]), covariance[None], dt, 4)
            effects = jax.vmap(lambda s: jnp.eye(y.size) + small.expm1(speed * (1 - s) * dt, 4))
            jumps = jumps_in_logs(model, logs, x, t)
            cases = jump_cases(model, x, (t0, dt), jumps, effects(resolution.shares), resolution)
            return _Step(y + law.shift, law.covariance[0], cases)

        return jax.vmap(one)(x0, *(jnp.broadcast_to(v, len(x0)) for v in (dt, t0)))

    def _parts(
        self, model: Diffusion, x: Array, x0: Array, dt: Steps, t0: Steps
    ) -> Float[Array, "rows points"]:
        """The logarithms of what adds up to the density. The first is that of no jump."""
        logs, steps = traits(model).proportional, self._steps(model, x0, dt, t0)

        def of_row(y: State, step: _Step) -> tuple[Array, Array]:
            chances, (means, covariances) = step.jumps.chances, (v[1:] for v in step.jumps[1:])
            points, weights = jax.vmap(_cubature, (None, None, 0, 0))(y, step, means, covariances)
            weights += jnp.log(chances[1:, None] + 1e-300)
            points = jnp.vstack([y, points.reshape(-1, y.size)])
            jacobians = (points - y[None]) @ np.array(logs, float)
            return from_logs(logs, points), jnp.append(jnp.log(chances[0]), weights) + jacobians

        def at(points: Array) -> Rows:
            is_inside = contains(model, points)
            points = jnp.where(is_inside[:, None], points, x0)
            rows = Transitions(x0, points, dt, t0 + jnp.zeros(len(x)), jnp.ones(len(x)))
            values = log_densities(between_jumps(model), self.density, rows)
            return jnp.where(is_inside, values, -jnp.inf)

        points, weights = jax.vmap(of_row)(to_logs(logs, x), steps)
        return weights + jax.vmap(at, 1, 1)(points)

    def log_density(self, model: Diffusion, x: Rows, x0: Rows, dt: Steps, t0: Steps) -> Rows:
        return jax.nn.logsumexp(self._parts(model, x, x0, dt, t0), axis=1)

    def _without_jumps(self, model: Diffusion, x: Rows, x0: Rows, dt: Steps, t0: Steps) -> Rows:
        return self._parts(model, x, x0, dt, t0)[:, 0]

    def tails(self, model: Diffusion, x: Rows, x0: Rows, dt: Steps, t0: Steps) -> Tails:
        """Within a case, a state that the jumps move is taken as normal."""
        mean, covariance, jumps = self._steps(model, x0, dt, t0)
        own, added = (jnp.diagonal(v, axis1=-2, axis2=-1) for v in (covariance, jumps.covariances))
        y = to_logs(traits(model).proportional, x)
        moved = normal_tails(y[:, None], mean[:, None] + jumps.means, own[:, None] + added)
        calm = self.density.tails(between_jumps(model), x, x0, dt, t0)[:, None]
        is_moved = (added > 0) | (jumps.means != 0)
        return jnp.einsum(
            "nc,ncst->nst", jumps.chances, jnp.where(is_moved[..., None], moved, calm)
        )

    def check(self, model: Diffusion) -> None:
        self.density.check(between_jumps(model))

    def _is_costly(self, model: Diffusion) -> bool:
        return True

    def _rows_at_once(self, model: Diffusion) -> int:
        return 8192


def with_vector_jumps(process: Diffusion, density: Density) -> Density:
    """A density of several states serves between their jumps."""
    is_needed = has_vector_jumps(process) and not isinstance(density, WithJumps)
    return WithJumps(density) if is_needed else density
