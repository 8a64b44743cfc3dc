"""Moves of several states from right next to zero, where the expansion diverges.

A variance that is smaller than one step's change of itself needs another law. There the state
nearest to zero is taken as the square-root process that has its drift, the drift's slope and its
variance. The others are normal given its move, with their coefficients taken at its mean over the
step. For Heston's model only the second part is approximate.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._data.series import Transitions
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.structure.traits import positive_states, traits
from jaxdiff._model.vector import covariance_rate, drift_vector
from jaxdiff._numerics import small
from jaxdiff._numerics.special import exprel
from jaxdiff._runtime.shapes import Rows, Scalar, State, Steps
from jaxdiff._runtime.tracing.batching import in_any_batch
from jaxdiff._runtime.tracing.precision import stop_gradient
from jaxdiff._transitions.exact.noncentral import SquareRoot

_BLOCK = 64


def may_near_zero(model: Diffusion) -> np.ndarray:
    """For each state. One that moves in proportion to itself never does."""
    return np.array(positive_states(model)) & ~np.array(traits(model).proportional)


def _nearness(model: Diffusion, x: State, dt: Scalar, t: Scalar) -> State:
    """The variance of each state's relative change over a step."""
    variances = jnp.diagonal(covariance_rate(model, x, t)) * dt
    return jnp.where(may_near_zero(model), variances / x**2, 0.0)


def are_near_zero(model: Diffusion, order: int, x: Array, x0: Array, dt: Steps, t0: Steps) -> Array:
    """A higher order diverges sooner. So two orders also show how well the two laws agree."""
    model, x, x0 = stop_gradient((model, x, x0))
    dt, t0 = (stop_gradient(jnp.broadcast_to(v, len(x))) for v in (dt, t0))
    start, end = (jax.vmap(lambda *row: _nearness(model, *row).max())(v, dt, t0) for v in (x0, x))
    return jnp.maximum(start, end / 2) > (0.25 if order <= 2 else 0.15)


def _mean_between(x0: Scalar, x: Scalar, shape: Scalar, time: Scalar) -> Scalar:
    """Of a squared Bessel process over a time, given both ends. It stays well above tiny ones."""
    z = jnp.sqrt(x0 * x) / time
    count = z**2 / 2 / (shape - 0.5 + jnp.sqrt(z**2 + (shape + 0.5) ** 2))  # a Bessel law's mean
    return (x0 + x + time * (shape + 2 * count)) / 3


def log_density(model: Diffusion, x: Array, x0: Array, dt: Steps, t0: Steps) -> Rows:
    def one(x: State, x0: State, dt: Scalar, t: Scalar) -> Scalar:
        is_own = np.arange(x.size) == jnp.argmax(_nearness(model, x0, dt, t))
        own, logs = 1.0 * is_own, np.array(positive_states(model)) & ~is_own
        pull, slope = jax.jvp(lambda v: own @ drift_vector(model, v, t), (x0,), (own,))
        start, end, scale = own @ x0, own @ x, jnp.where(logs, x0, 1.0)
        first = covariance_rate(model, x0, t) / jnp.outer(scale, scale)
        variance = own @ first @ own / start
        shape = jnp.maximum(2 * (pull - slope * start) / variance, 0.02)
        middle = jnp.where(is_own, _mean_between(start, end, shape, variance * dt / 4), x0)
        spread = covariance_rate(model, middle, t) / jnp.outer(scale, scale)
        errors = jnp.where(logs, jnp.log(jnp.where(logs, x / scale, 1.0)), x - x0)
        errors -= dt * (drift_vector(model, middle, t) / scale - logs * jnp.diagonal(spread) / 2)
        errors -= first @ own / (own @ first @ own) * (own @ errors)
        rest = dt * (spread - jnp.outer(spread @ own, spread @ own) / (own @ spread @ own))
        solved, pivots = small.solve(rest + jnp.diag(own), errors[:, None])
        others = errors @ solved[:, 0] + jnp.log(pivots).sum() + (x.size - 1) * np.log(2 * np.pi)
        others = -others / 2 - jnp.log(jnp.where(logs, x, 1.0)).sum()
        law = SquareRoot(shape - 1, 2 / (variance * dt * exprel(slope * dt)), slope * dt)
        return law.log_density(end[None], start[None])[0] + others

    return jax.vmap(one)(x, x0, *(jnp.broadcast_to(v, len(x)) for v in (dt, t0)))


def total(model: Diffusion, data: Transitions) -> Scalar:
    """Of rows that have their weights first, so that the blocks after those can be skipped."""

    def block(rows: Transitions) -> Scalar:
        return jax.lax.cond(
            in_any_batch(jnp.any(rows.weight > 0)),
            lambda: rows.total(log_density(model, rows.x, rows.x0, rows.dt, rows.t0)),
            lambda: jnp.zeros(()),
        )

    return data.sum_blocks(block, _BLOCK)
