"""Searches that need no knowledge of the model, and tidying up after them."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._data.transitions import Transitions
from jaxdiff._estimation.coordinates import Coordinates
from jaxdiff._families.scalar.start import magnitudes_of, random_positions
from jaxdiff._model import parameters
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._numerics.interval import Magnitude
from jaxdiff._numerics.optimize.minimize import Minimum
from jaxdiff._runtime.shapes import Scalar, Vector

_ROUNDS = 10
_ELITE = 16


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
    jitter, donors = (
        random.normal(0, 0.25, shape) * ~is_kept,
        random.integers(len(pool), size=shape[:2]),
    )

    def breed(positions: Array, row: tuple[Any, ...]) -> tuple[Array, Array]:
        one, other, crossed, renewed, jitter, donors = row
        values = jax.vmap(objective)(positions)
        elite = positions[jnp.argsort(jnp.where(jnp.isfinite(values), values, jnp.inf))[:_ELITE]]
        child = jnp.where(renewed, pool[donors], jnp.where(crossed, elite[other], elite[one]))
        return child + jitter * jnp.where(
            np.isfinite(coordinates.max_step)[None], 1.0, child
        ), elite

    return jax.lax.scan(breed, pool, (*parents, crossed, renewed, jitter, donors))[1][-1]


def with_free(coordinates: Coordinates, values: Mapping[str, Any]) -> Diffusion:
    """The template with those of these values that are free."""
    return parameters.replace(
        coordinates.template, {k: v for k, v in values.items() if k in coordinates.names}
    )


def inner_coordinates(coordinates: Coordinates, process: Diffusion) -> Coordinates:
    return Coordinates(
        process, tuple(k for k in parameters.declarations(process) if k in coordinates.names)
    )


def renumbered(found: Minimum, coordinates: Coordinates, arrays: tuple[str, ...]) -> Minimum:
    """With the entries of these arrays exchanged so that the first one rises, if all are free."""
    model, place = coordinates.template, {name: i for i, name in enumerate(coordinates.names)}
    entries = {label: i for label, i in parameters.labels(model, *arrays).items() if i}
    if not entries or not set(entries) <= set(place):
        return found
    keys = np.array([place[label] for label in parameters.labels(model, arrays[0])])
    order, sources = jnp.argsort(found.position[keys]), jnp.arange(len(place))
    for own in (parameters.labels(model, name) for name in arrays):
        if any(own.values()):  # or it is no array
            index = tuple(np.transpose(list(own.values())))
            table = np.zeros((keys.size,) * len(index), int)
            table[index] = [place[label] for label in own]
            sources = sources.at[table[index]].set(
                jnp.asarray(table)[tuple(order[i] for i in index)]
            )
    point = found.point
    point = point._replace(
        position=point.position[sources],
        scale=point.scale[sources],
        directions=point.directions[sources],
    )
    return found._replace(
        position=found.position[sources],
        inverse_hessian=found.inverse_hessian[sources][:, sources],
        point=point,
    )


def with_exact_zeros(found: Minimum, coordinates: Coordinates) -> Minimum:
    """A noise within a hundredth of a standard error of zero has run to zero."""
    is_noise = np.array([isinstance(bounds, Magnitude) for bounds in coordinates.bounds])
    is_zero = is_noise & (found.position**2 < 1e-4 * jnp.diagonal(found.inverse_hessian))
    return found._replace(position=jnp.where(is_zero, 0.0, found.position))
