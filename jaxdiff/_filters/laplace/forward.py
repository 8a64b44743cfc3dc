"""A filter that keeps the state's law normal under any law of the series.

Each date is updated by Laplace's method on its own. That is rough, but no later date enters. So it
says where to search for the whole path's mode, where to lay a grid, and what to forecast from.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxdiff._filters.kalman.belief import Normal
from jaxdiff._filters.kalman.filter import Run
from jaxdiff._filters.laplace.path import HiddenPath
from jaxdiff._numerics import small
from jaxdiff._numerics.optimize.minimize import derivatives, with_jacobian
from jaxdiff._runtime.shapes import Scalar, Square, State
from jaxdiff._runtime.tracing.precision import stop_gradient

_ROUNDS = 4
_LENGTHS = np.array([1, 3, 0.3, 0.05, 4e-3, 2e-4, 0])  # of a Newton step, which are all tried


def convex(bend: Square, room: float = 0.0) -> Square:
    """The matrix if it is positive definite with `room` added, and else a diagonal one above it."""
    sizes = jnp.abs(bend).sum(axis=1)
    pivots = small.solve(bend + jnp.diag(room + 1e-9 * sizes + 1e-300), bend[:, :0])[1]
    return jnp.where(jnp.all(pivots > 0), bend, jnp.diag(sizes))


def conditioned(cost: Callable[[State], Scalar], law: Normal) -> tuple[Normal, Scalar]:
    """The law given a value with this negative log-density, and that value's log-density."""
    root, identity = small.cholesky(law.covariance), jnp.eye(law.mean.size)

    def whitened(z: State) -> Scalar:
        return cost(law.mean + small.apply(root, z))

    def newton(z: State) -> tuple[Scalar, State, Square, Array]:
        value, slope, bend = derivatives(whitened, z)
        right = jnp.column_stack([slope + z, identity])
        solved, pivots = small.solve(identity + convex(bend, 0.9), right)
        return value + jnp.sum(z**2) / 2, -solved[:, 0], solved[:, 1:], pivots

    def search(z: State, _: None) -> tuple[State, None]:
        trials = z[None] + _LENGTHS[:, None] * jnp.nan_to_num(newton(z)[1])[None]
        values = jax.vmap(whitened)(trials) + jnp.sum(trials**2, axis=1) / 2
        return stop_gradient(
            trials[jnp.argmin(jnp.where(jnp.isnan(values), jnp.inf, values))]
        ), None

    def polish(z: State, _: None) -> tuple[State, tuple[Scalar, Square, Array]]:
        value, step, inverse, pivots = newton(z)
        return z + jnp.where(jnp.abs(step).max() < 0.1, step, 0.0), (value, inverse, pivots)

    # Of two more steps, the first gives the mode its derivatives.
    z = stop_gradient(jax.lax.scan(search, 0 * law.mean, length=_ROUNDS)[0])
    z, both = jax.lax.scan(polish, z, length=2)
    value, inverse, pivots = (each[1] for each in both)
    # The mean lies beside the mode, by the mean slope around it.
    offsets = small.cholesky(inverse).T * math.sqrt(z.size)
    slopes = jax.vmap(jax.grad(whitened))(z[None] + jnp.concatenate([offsets, -offsets]))
    reach = jnp.sqrt(inverse.diagonal())
    z -= jnp.clip(jnp.nan_to_num(small.apply(inverse, slopes.mean(axis=0) + z)), -reach, reach)
    found = Normal(
        law.mean + small.apply(root, z), small.product(small.product(root, inverse), root.T)
    )
    term = -value - jnp.log(pivots).sum() / 2
    return jax.tree.map(lambda new, old: jnp.where(jnp.isfinite(term), new, old), found, law), term


def _predicted(path: HiddenPath, law: Normal, rows: PyTree) -> tuple[Normal, Square]:
    """At the next date, by the stages linearised around the mean; and the slope of that mean."""

    def stage(carried: tuple[Normal, Square], row: PyTree) -> tuple[Any, None]:
        (mean, covariance), slope = carried
        both = jnp.pad(mean, (0, path.shocks))
        mean, slopes = with_jacobian(lambda v: path.move(v[: path.size], v[path.size :], row), both)
        by_state, by_shock = slopes[:, : path.size], slopes[:, path.size :]
        covariance = small.product(small.product(by_state, covariance), by_state.T)
        covariance += small.product(by_shock, by_shock.T)
        return (Normal(mean, covariance), small.product(by_state, slope)), None

    return jax.lax.scan(stage, (law, jnp.eye(path.size)), rows)[0]


def forward(path: HiddenPath) -> Run:
    """In the path's coordinates."""
    cost = path.cost()

    def step(law: Normal, row: tuple[PyTree, Any]) -> tuple[Normal, Any]:
        predicted, slope = _predicted(path, law, row[0])
        filtered, term = conditioned(lambda y: cost(y, row[1]), predicted)
        return filtered, (predicted, filtered, slope, term)

    nothing = jax.tree.map(jnp.zeros_like, path.start)
    predicted, filtered, slopes, terms = jax.lax.scan(
        step, nothing, (path.by_date(path.rows), path.dates)
    )[1]
    return Run(
        predicted, filtered, jnp.roll(slopes, -1, 0), terms, jnp.zeros((len(terms), 1), bool)
    )
