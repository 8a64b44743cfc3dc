"""Draws of the hidden states given the data: filtered forwards, and then drawn backwards."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import PRNGKeyArray

from jaxdiff._filters.grid.discrete import Chain, Discrete
from jaxdiff._filters.kalman import filter as kalman
from jaxdiff._filters.kalman.belief import Normal
from jaxdiff._fitting.forecasts import Source
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.system import lower, process_of
from jaxdiff._model.vector import ends_of
from jaxdiff._numerics import linalg, small
from jaxdiff._runtime.errors import ModelError, require_seed
from jaxdiff._runtime.shapes import Count, Square, State, Vector
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._simulation.futures import likelihood_for
from jaxdiff._transitions.likelihood import draw_place


def _draw(mean: State, covariance: Square, shock: State) -> State:
    """By eigenvalues, since a state that is seen exactly makes the covariance singular."""
    variances, directions = linalg.eigh((covariance + covariance.T) / 2)
    return mean + small.apply(directions, jnp.sqrt(jnp.maximum(variances, 0.0)) * shock)


def _normal_path(run: kalman.Run, key: PRNGKeyArray) -> Array:
    def back(later: State, row: tuple[Normal, Square, Normal, State]) -> tuple[State, State]:
        now, slope, predicted, shock = row
        guard = jnp.diag(1e-14 * jnp.diagonal(predicted.covariance) + 1e-100)  # it may be known
        shared = small.product(slope, now.covariance)
        gain = small.solve(predicted.covariance + guard, shared)[0].T
        mean = now.mean + small.apply(gain, later - predicted.mean)
        state = _draw(mean, now.covariance - small.product(gain, shared), shock)
        return state, state

    # Nothing depends on the last date's state, so it is drawn from its filtered law.
    slopes = run.slope.at[-1].set(0.0)
    following = jax.tree.map(lambda v: jnp.concatenate([v[1:], v[-1:]]), run.predicted)
    rows = run.filtered, slopes, following, jax.random.normal(key, run.filtered.mean.shape)
    return jax.lax.scan(back, run.filtered.mean[-1], rows, reverse=True)[1]


def _nodes_path(chain: Chain, key: PRNGKeyArray) -> Array:
    def back(later: Count, row: tuple[Array, Any, Array, PRNGKeyArray]) -> tuple[Count, Count]:
        law, step, weight, key = row
        into = jax.vjp(lambda law: chain.move(law, step), law)[1]
        masses = law * into(jax.nn.one_hot(later, law.size, dtype=law.dtype))[0]
        place = jnp.where(weight > 0, draw_place(key, masses / masses.sum()), later)
        return place, place

    laws = chain.filtered()[0]
    keys = jax.random.split(key, len(laws))
    last, rows = draw_place(keys[-1], laws[-1]), (laws[:-1], chain.rows, chain.weight, keys[:-1])
    return jnp.append(jax.lax.scan(back, last, rows, reverse=True)[1], last)


def _path(likelihood: Any, model: Any, key: PRNGKeyArray, is_joint: bool) -> tuple[Array, Array]:
    """The states and the regime at each date."""
    ends = ends_of(process_of(model))
    if not is_joint:
        beliefs = likelihood.beliefs(model, smooth=True)
        keys = jax.random.split(key, len(beliefs.chances))
        return jax.vmap(lambda belief, key: belief.draw(key, ends))(beliefs, keys)
    if isinstance(likelihood, Discrete):
        places = _nodes_path(likelihood.chain(model), key)
        chances, nodes, _ = likelihood.beliefs(model, smooth=False)
        regimes, parts = jnp.divmod(places, chances.shape[2])
        states = nodes[jnp.arange(places.size), regimes, parts]
        return jnp.where(jnp.isfinite(chances.sum()), states, jnp.nan), regimes
    states = _normal_path(kalman.run(model, likelihood.data, likelihood.settings), key)
    states = jnp.clip(states[:, : ends.shape[1]], ends[:1], ends[1:])
    return states, jnp.zeros(len(states), int)


@compiled
def _paths(
    likelihood: Any, coordinates: Coordinates, vectors: Array, seed: Count, is_joint: bool
) -> Array:
    """By (vector, date, state), in the order of `System.state_names`."""

    def one(vector: Vector, key: PRNGKeyArray) -> Array:
        model = coordinates.from_vector(vector)
        system = lower(model)
        states, regimes = _path(likelihood.near(model), model, key, is_joint)
        found = jnp.hstack([states, jax.nn.one_hot(regimes, system.regimes * system.switches)])
        return jnp.where(jnp.isnan(states).any(), jnp.nan, found[:, -len(system.state_names) :])

    keys = jax.random.split(jax.random.key(seed), len(vectors))
    return jax.lax.map(lambda row: one(*row), (vectors, keys))


def state_draws(source: Source, vectors: np.ndarray, seed: int, *, is_joint: bool) -> pd.DataFrame:
    """Of one series: a row for each date, and a column for each (state, vector)."""
    model, labels = source.coordinates.template, source.data.labels
    if not lower(model).is_hidden:
        raise ModelError("This model has no hidden states: the data are its states.")
    likelihood = likelihood_for(model, source.data, source.density)
    if is_joint and not (isinstance(likelihood, Discrete) or type(source.density) is kalman.Kalman):
        raise ModelError(
            f"{source.density!r} gives no joint paths of the states. With joint=False each date "
            "is drawn by itself, which serves for bands but not for changes or sums."
        )
    key = np.asarray(require_seed(seed))
    values = np.asarray(_paths(likelihood, source.coordinates, vectors, key, is_joint))
    columns = pd.MultiIndex.from_product(
        [lower(model).state_names, range(len(vectors))], names=[None, "draw"]
    )
    by_date = values[:, : len(labels)].transpose(1, 2, 0)
    return pd.DataFrame(by_date.reshape(len(labels), -1), labels, columns)
