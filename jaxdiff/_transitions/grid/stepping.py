"""The grid's backward equation, stepped through time: for coefficients that change with it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._runtime.shapes import Nodes, Scalar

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
Pair = tuple[Array, Array]


def solve_chain(
    down: Nodes, up: Nodes, killing: Nodes, h: Scalar, right: Float[Array, "nodes columns"]
) -> Float[Array, "nodes columns"]:
    """Solve (1 − h·generator)u = right, for each column.

    Next to a boundary the rates swamp the 1 on the diagonal, and a general solver loses it. So the
    elimination carries each row's sum apart and never subtracts (Grassmann, Taksar and Heyman,
    Operations Research 33, 1985).
    """

    def eliminate(previous: Pair, row: tuple[Array, ...]) -> tuple[Pair, Pair]:
        (leak, partial), (below, above, total, value) = previous, row
        total += below * leak
        pivot = total + above
        partial = (value + below * partial) / pivot
        return (total / pivot, partial), (above / pivot, partial)

    def substitute(following: Array, row: Pair) -> Pair:
        u = row[1] + row[0] * following
        return u, u

    rows = h * down, h * up, jnp.broadcast_to(1 + h * killing, down.shape), right
    nothing = jnp.zeros_like(right[0])
    reduced = jax.lax.scan(eliminate, (jnp.zeros_like(down[0]), nothing), rows)[1]
    return jax.lax.scan(substitute, nothing, reduced, reverse=True)[1]


def step_back(solve: Solver, values: Array, times: Array) -> Float[Array, "nodes columns"]:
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
