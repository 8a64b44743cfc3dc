"""Each date's mean given the dates before it, where states are several or hidden."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiff._data.panel import Panel
from jaxdiff._data.transitions import Transitions
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.observed import reader
from jaxdiff._model.switching import Switching, regime_count, regime_moves
from jaxdiff._model.vector import covariance_rate, drift_vector, ends_of, has_several_states
from jaxdiff._runtime.shapes import Rows, Scalar, State, Steps
from jaxdiff._transitions.likelihood import Likelihood
from jaxdiff._transitions.moments import vector
from jaxdiff._transitions.moments.conditional import moments_of_change


def next_means(process: Diffusion, x0: Array, dt: Steps, t0: Rows) -> Array:
    """From states that are known, by (row, state). Without moments, to second order in the step."""
    if not has_several_states(process):
        return x0 + moments_of_change(process, x0[:, 0], dt, t0, 1)

    def change(x: State, dt: Scalar, t: Scalar) -> State:
        if vector.has_moments(process):
            return vector.moments_of_change(process, x, dt, 1)[:, 0]
        bend = jax.hessian(drift_vector, 1)(process, x, t)
        middle = x + dt / 2 * drift_vector(process, x, t)
        spread = jnp.einsum("ijk,jk->i", bend, covariance_rate(process, x, t))
        return dt * (drift_vector(process, middle, t + dt / 2) + dt / 4 * spread)

    return x0 + jax.vmap(change)(x0, dt + 0 * t0, t0)


def over_regimes(model: Switching, likelihood: Likelihood, data: Transitions) -> Array:
    before = likelihood.states(model, smooth=False)[0][:-1]
    moves = jax.vmap(lambda dt: regime_moves(model, dt))(jnp.roll(data.dt + 0 * data.t0, 1))
    means = jax.lax.map(
        lambda i: next_means(model.regime(i), data.x0[:, None], data.dt, data.t0),
        jnp.arange(regime_count(model)),
    )
    return jnp.einsum("na,nab,bns->ns", before, moves, means)


def from_filtered(model: Any, likelihood: Likelihood, data: Panel) -> Array:
    """Two points stand for the filtered law, which is exact where the drift is linear."""
    mean, spread = (v[:-1] for v in likelihood.near(model).states(model, smooth=False))
    lower, upper = (end[None] for end in ends_of(model.process))
    spread = jnp.minimum(spread, 0.9 * jnp.minimum(mean - lower, upper - mean))
    dt, read = data.dt[:-1] if data.dt.ndim else data.dt, reader(model.observed, model.process)

    def seen(states: Array) -> Array:
        return jax.vmap(read)(
            next_means(model.process, states, dt, data.times[:-1]), data.times[1:]
        )

    return jax.lax.map(seen, jnp.stack([mean - spread, mean + spread])).mean(axis=0)
