"""What Laplace's method leaves out, by particles that follow its normal approximation.

This is the ψ-APF of Vihola, Helske and Franks (2020). A particle's weight holds only what the
approximation misses, so the weights stay nearly equal, and a few hundred particles are enough.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxdiff._filters.laplace.mode import Factors, Point, before
from jaxdiff._filters.laplace.path import HiddenPath
from jaxdiff._numerics import small
from jaxdiff._numerics.optimize.minimize import derivatives
from jaxdiff._runtime.shapes import Scalar, State
from jaxdiff._runtime.tracing.precision import stop_gradient

_MOST_PARTICLES = 256
_MOST_VALUES = 2**20  # of particles times stages, which bounds the time and the memory


def log_correction(path: HiddenPath, point: Point, factors: Factors) -> Scalar:
    """The log-likelihood less Laplace's approximation to it. The random numbers are fixed."""
    cost, dates = path.cost(), len(path.dates.times)
    count = int(np.clip(_MOST_VALUES // len(point.states) // 2 * 2, 32, _MOST_PARTICLES))

    def of_particle(y: State, z: Array, row: PyTree) -> tuple[State, Scalar]:
        """One stage: the new state, and the cost beyond the quadratic one, but for the series."""
        own, origin, (centre, shocks, pull), stage, root = row
        change = small.apply(stage.feedback, y - origin) + small.apply(root, z)
        new = path.move(y, shocks + change, own)

        def ahead(gap: State) -> Scalar:
            return jnp.sum(gap * (pull + small.apply(stage.bend, gap) / 2))

        linear = small.apply(stage.by_state, y - origin) + small.apply(stage.by_shock, change)
        both = jnp.append(y - origin, change)
        curved = jnp.sum(both * small.apply(stage.curved, both)) / 2
        return new, ahead(new - centre) - ahead(linear) - curved

    def stage(carried: tuple[Array, Array], row: tuple[Array, PyTree]) -> tuple[Any, None]:
        z = jax.random.normal(row[0], (count // 2, path.shocks))
        new, excess = jax.vmap(of_particle, (0, 0, None))(carried[0], jnp.vstack([z, -z]), row[1])
        return (new, carried[1] - excess), None

    @jax.checkpoint
    def step(carried: tuple[Array, Array], row: tuple[Array, PyTree, Any]) -> tuple[Any, Scalar]:
        keys, rows, (date, centre, (value, slope, bend)) = row
        states, logs = jax.lax.scan(stage, carried, (keys[1:], rows))[0]
        gaps = states - centre[None]
        quadratic = value + gaps @ slope + jnp.sum(gaps @ bend * gaps, axis=1) / 2
        is_possible = jnp.isfinite(stop_gradient(jax.vmap(cost, (0, None))(states, date) + logs))
        states = jnp.where(is_possible[:, None], states, centre[None])
        logs += quadratic - jax.vmap(cost, (0, None))(states, date)
        term = jax.nn.logsumexp(logs := jnp.where(is_possible, logs, -jnp.inf))
        # Resampling has no gradient, so it is done only when the weights have grown uneven.
        weights = stop_gradient(jnp.exp(logs - term))
        is_uneven = count * jnp.sum(weights**2) > 2
        points = (np.arange(count) + jax.random.uniform(keys[0])) / count
        kept = jnp.minimum(jnp.searchsorted(jnp.cumsum(weights), points), count - 1)
        states = states[jnp.where(is_uneven, kept, np.arange(count))]
        return (states, jnp.where(is_uneven, -np.log(count), jnp.maximum(logs - term, -500))), term

    centres = path.by_date(point.states)[:, -1]
    local = jax.vmap(lambda y, date: derivatives(lambda y: cost(y, date), y))(centres, path.dates)
    roots = jax.vmap(small.cholesky)(factors.covariance)
    rows = path.by_date((path.rows, before(point.states), point, factors, roots))
    keys = jax.random.split(jax.random.key(0), (dates, 1 + path.stages))
    first = jnp.tile(point.states[0], (count, 1)), jnp.full(count, -np.log(count))
    return jax.lax.scan(step, first, (keys, rows, (path.dates, centres, local)))[1].sum()
