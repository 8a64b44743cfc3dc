"""Searches that need no knowledge of the model: many candidates, and climbs from the best."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._data.series import Transitions
from jaxdiff._model import parameters
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._numerics.optimize.minimize import PATIENCE, Objective, minimize
from jaxdiff._runtime.shapes import Scalar, Vector

_CANDIDATES = 256
_ROUNDS = 10
_ELITE = 16


def magnitudes_of(data: Transitions) -> Array:
    """The sizes that parameters tend to have, in the data's own units."""
    mean = data.mean(data.x0)
    level = jnp.sqrt(data.mean(data.x0**2))
    spread = jnp.sqrt(data.mean((data.x0 - mean) ** 2))
    variance = data.mean((data.x - data.x0) ** 2 / data.dt)
    speed, sigma = variance / (2 * spread**2), jnp.sqrt(variance)
    sizes = [0.5, 1.0, mean, level, 1 / level, speed, speed * level, speed / level]
    sizes += [speed / level**2, sigma, sigma / jnp.sqrt(level), sigma / level]
    return jnp.array([*sizes, variance, variance / level, variance / level**2, jnp.log(level)])


def random_positions(coordinates: Coordinates, magnitudes: Array, first: Vector) -> Array:
    """A fixed random spread of positions. Half of them keep the hints given to `parameter`."""
    random = np.random.default_rng(0)
    declared = parameters.declarations(coordinates.template)
    columns = []
    for name, bounds, hint in zip(coordinates.names, coordinates.bounds, first, strict=True):
        column = magnitudes[random.integers(magnitudes.size, size=_CANDIDATES)]
        if np.isfinite(bounds.lower) and np.isfinite(bounds.upper):
            column = jnp.asarray(random.normal(0, 1.5, _CANDIDATES))
        elif bounds.bounded:
            column = jnp.log(jnp.abs(column)) * (1 if np.isfinite(bounds.lower) else -1)
        else:
            column *= random.choice([1, 1, 1, -1], _CANDIDATES)
        hinted = (np.arange(_CANDIDATES) % 2 == 0) & (declared[name].start is not None)
        columns.append(jnp.where(hinted, hint, column))
    return jnp.stack(columns, axis=1)


def evolved(
    objective: Callable[[Vector], Scalar], coordinates: Coordinates, moves: Transitions
) -> Float[Array, "elite free"]:
    """Good positions, the best first, by crossing the best of a random spread again and again."""
    first = coordinates.position(coordinates.template)
    sizes = jax.vmap(lambda i: magnitudes_of(moves.of_state(i)))(
        jnp.arange(moves.x.shape[1])
    ).ravel()
    pool = random_positions(coordinates, jnp.nan_to_num(sizes, nan=1.0), first).at[0].set(first)
    random, shape = np.random.default_rng(0), (_ROUNDS, *pool.shape)
    parents = random.integers(_ELITE, size=(2, *shape[:2]))
    is_kept = (np.arange(len(pool)) < _ELITE)[None, :, None]
    parents[0, :, :_ELITE] = np.arange(_ELITE)
    crossed, renewed = (
        (random.random(shape) < chance) & ~is_kept for chance in (0.3, 1.5 / first.size)
    )
    jitter = random.normal(0, 0.25, shape) * ~is_kept
    donors = random.integers(len(pool), size=shape[:2])

    def breed(positions: Array, row: tuple[Any, ...]) -> tuple[Array, Array]:
        one, other, crossed, renewed, jitter, donors = row
        values = jax.vmap(objective)(positions)
        elite = positions[jnp.argsort(jnp.where(jnp.isfinite(values), values, jnp.inf))[:_ELITE]]
        child = jnp.where(renewed, pool[donors], jnp.where(crossed, elite[other], elite[one]))
        return child + jitter * jnp.where(
            np.isfinite(coordinates.max_step)[None], 1.0, child
        ), elite

    return jax.lax.scan(breed, pool, (*parents, crossed, renewed, jitter, donors))[1][-1]


def best_climb(
    objective_from: Callable[[Vector], Objective],
    coordinates: Coordinates,
    starts: Array,
    patience: int = PATIENCE,
) -> Diffusion:
    def climb(start: Vector) -> tuple[Vector, Scalar]:
        settings: Any = {"max_step": coordinates.max_step, "tolerance": 0.1, "patience": patience}
        return minimize(objective_from(start), start, **settings)[:2]

    positions, values = jax.lax.map(climb, starts)
    # Among equally good ends the first wins, so that rounding does not pick a sign or a phase.
    return coordinates.model(positions[jnp.argmax(values <= jnp.min(values) + 0.1)])


def thinned(data: Transitions, count: int) -> Transitions:
    filled = jnp.count_nonzero(data.weight)  # fewer than n where repeats are merged
    return data.take((jnp.linspace(0, 1, count) * (filled - 1)).astype(int))
