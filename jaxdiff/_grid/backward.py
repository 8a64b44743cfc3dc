"""Expectations on the grid, by its backward equation: for moments and for prices."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxdiff._grid import grid, jump_grid
from jaxdiff._grid.grid import Cells
from jaxdiff._grid.stepping import DIAGONAL, solve_chain, step_back
from jaxdiff._models.diffusion import Diffusion, domain, drift
from jaxdiff._models.jumps import has_jumps
from jaxdiff._models.structure import uses_time
from jaxdiff._numerics import linalg
from jaxdiff._shapes import Floats, Nodes, Scalar
from jaxdiff._tracing.precision import frozen


def nodes_around(
    model: Diffusion, low: Scalar, high: Scalar, dt: Scalar, t0: Scalar, cells: int
) -> Nodes:
    """A grid that holds the paths of length `dt` from anywhere between two states."""
    # From next to a boundary, the march alone would not get out to where the drift takes the paths.
    states = jnp.stack([low, high])
    pushed = states + drift(model, states, t0) * dt / 1000
    lines = domain(model).to_line(frozen(jnp.append(states, pushed)))
    ends = jnp.stack([jnp.nanmin(lines), jnp.nanmax(lines)])
    if has_jumps(model):
        ends = jump_grid.widened(model, ends, dt, t0)
    ends = grid.margins(model, ends, dt, t0)[:, -1]
    return grid.lay_out(model, ends[0], ends[1], cells, dt, t0 + dt / 2)


def implicit_solver(
    model: Diffusion, nodes: Nodes, killing: Nodes, stopped: Array | bool, t: Scalar, h: Scalar
) -> Callable[[Floats], Floats]:
    """It solves (1 − h·generator)u = right. Paths stay for good at the nodes that are `stopped`."""
    moves = jnp.logical_not(stopped)
    down, up = (moves * rates for rates in Cells.of(model, nodes, t).chain()[:2])
    if not has_jumps(model):
        return lambda right: solve_chain(down, up, killing, h, right)
    generator = jump_grid.dense(down, up, killing + moves * jump_grid.intensity(model, nodes, t))
    generator += moves.reshape(-1, 1) * jump_grid.arrivals(model, nodes, t)
    matrix = jnp.eye(nodes.size) - h * generator
    sizes = jnp.abs(jnp.diagonal(matrix))  # they can differ by more than pivoting makes up for
    inverse = linalg.inverse(matrix / sizes[:, None]) / sizes[None]
    return lambda right: inverse @ right


def expect(
    model: Diffusion,
    nodes: Nodes,
    values: Array,
    killing: Nodes,
    span: tuple[Array, Array],
    steps: int,
    stopped: Array | bool = False,
) -> Float[Array, "nodes columns"]:
    """E[exp(−∫killing)·values at the end of the span], from each node at its start."""
    solver = functools.partial(implicit_solver, model, nodes, killing, stopped)
    times = jnp.linspace(span[1], span[0], steps + 1)
    if uses_time(model):
        return step_back(lambda t, h, right: solver(t, h)(right), values, times)
    solve = solver(span[0], DIAGONAL * (times[0] - times[1]))
    return step_back(lambda t, h, right: solve(right), values, times)
