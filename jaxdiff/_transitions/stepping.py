"""The grid's backward equation, stepped through time: for coefficients that change with it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._numerics import linalg

# The L-stable method of order 4 in Hairer and Wanner, Solving Ordinary Differential Equations II,
# table IV.6.5. Its last stage is the step.
DIAGONAL = 1 / 4
_TABLEAU = np.array(
    [
        [0, 0, 0, 0, 0],
        [1 / 2, 0, 0, 0, 0],
        [17 / 50, -1 / 25, 0, 0, 0],
        [371 / 1360, -137 / 2720, 15 / 544, 0, 0],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, 0],
    ]
)

Solver = Callable[[Array, Array, Array], Array]


def solve_chain(down: Array, up: Array, killing: Array, h: Array, right: Array) -> Array:
    """Solve (1 − h·generator)u = right, for each column."""
    # For the change, from differences: next to a boundary the rates swamp the 1 on the diagonal.
    flow = down[:, None] * (jnp.roll(right, 1, 0) - right) + up[:, None] * (
        jnp.roll(right, -1, 0) - right
    )
    flow -= jnp.reshape(killing, (-1, 1)) * right
    diagonal = 1 + h * (down + up + killing)
    return right + linalg.solve_tridiagonal(-h * down, diagonal, -h * up, h * flow)


def step_back(solve: Solver, values: Array, times: Array) -> Array:
    """Expectations at `times[-1]` of `values` at `times[0]`, the latest of the times.

    `solve(t, h, right)` solves (1 − h·generator(t))u = right.
    """

    @jax.checkpoint
    def step(values: Array, span: tuple[Array, Array]) -> tuple[Array, None]:
        later, length = span

        def stage(changes: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            index, weights = row
            right = values + jnp.tensordot(weights, changes, 1)
            u = solve(later - length * (weights.sum() + DIAGONAL), length * DIAGONAL, right)
            return changes.at[index].set((u - right) / DIAGONAL), u

        rows = jnp.arange(len(_TABLEAU)), jnp.asarray(_TABLEAU)
        return jax.lax.scan(stage, jnp.zeros((len(_TABLEAU), *values.shape)), rows)[1][-1], None

    return jax.lax.scan(step, values, (times[:-1], -jnp.diff(times)))[0]
