"""Each date's series given the dates before it, from points of the state's law and their masses."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxdiff._data.series import Panel
from jaxdiff._model.series_laws import SeriesLaw
from jaxdiff._runtime.shapes import Scalar, State
from jaxdiff._runtime.tracing.batching import map_in_blocks

Law = Callable[[State, Scalar], SeriesLaw]
Points = Float[Array, "dates points states"]
Masses = Float[Array, "dates points"]


def _weighted(masses: Array, values: Array) -> Array:
    """A point at which the law is not defined counts for nothing."""
    return jnp.tensordot(masses, jnp.nan_to_num(values), 1) / jnp.tensordot(
        masses, 1.0 * jnp.isfinite(values), 1
    )


def predicted_tails(
    law: Law, data: Panel, points: Points, masses: Masses
) -> Float[Array, "dates series 2"]:
    """A count's own chance is split between the two at random (Dunn and Smyth 1996)."""

    def one(row: tuple[Array, ...]) -> Array:
        key, values, t, points, masses = row
        keys = jax.random.split(key, len(points))
        tails = _weighted(masses, jax.vmap(lambda x, k: law(x, t).tails(values, k))(points, keys))
        own, share = 1 - tails.sum(axis=1, keepdims=True), jax.random.uniform(key, (values.size, 1))
        return tails + jnp.where(own > 1e-12, own, 0.0) * jnp.hstack([share, 1 - share])

    keys = jax.random.split(jax.random.key(0), len(points))
    tails = map_in_blocks(one, (keys, data.filled(), data.times, points, masses), 64)
    return jnp.where(data.mask[..., None], tails, jnp.nan)


def predicted_means(
    law: Law, data: Panel, points: Points, masses: Masses
) -> Float[Array, "dates series"]:
    def one(t: Scalar, points: Array, masses: Array) -> Array:
        return _weighted(masses, jax.vmap(lambda x: law(x, t).mean())(points))

    return jax.vmap(one)(data.times, points, masses)
