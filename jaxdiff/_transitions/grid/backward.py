"""Expectations on the grid, by its backward equation: for moments and for prices."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._model.diffusion import Diffusion, domain, drift
from jaxdiff._model.jumps import has_jumps, local_moments
from jaxdiff._model.structure.facts import is_smooth_in_time, uses_time
from jaxdiff._numerics import linalg
from jaxdiff._runtime.shapes import Floats, Nodes, Scalar
from jaxdiff._runtime.tracing.precision import stop_gradient
from jaxdiff._transitions.grid import grid, jump_grid
from jaxdiff._transitions.grid.grid import Cells
from jaxdiff._transitions.grid.stepping import DIAGONAL, solve_chain, step_back

Killing = Callable[[Scalar], Nodes]  # a rate that changes with time
_INSTANTS = 2**16  # a switch in time is located to one part in this many of the span


def nodes_around(
    model: Diffusion,
    low: Scalar,
    high: Scalar,
    dt: Scalar,
    t0: Scalar,
    cells: int,
    *,
    returns: bool = False,
) -> Nodes:
    """A grid that holds the paths of length `dt` from anywhere between two states.

    If only a path that `returns` there matters, the far ends of jumps need few nodes.
    """
    # From next to a boundary, the march alone would not get out to where the drift takes the paths.
    states = jnp.stack([low, high])
    pushed = states + drift(model, states, t0) * dt / 1000
    lines = domain(model).unconstrain(stop_gradient(jnp.append(states, pushed)))
    ends = jnp.stack([jnp.nanmin(lines), jnp.nanmax(lines)])
    core = ends if returns and has_jumps(model) else None
    if has_jumps(model):
        ends = jump_grid.widened(model, ends, dt, t0)
    ends = grid.margins(model, ends, dt, t0)[:, -1]
    return grid.lay_out(model, ends[0], ends[1], cells, dt, t0 + dt / 2, core)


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


def _around_switches(
    model: Diffusion, nodes: Nodes, killing: Killing, span: tuple[Array, Array], steps: int
) -> Floats:
    """Times back through the span. Half of them crowd where the coefficients change."""
    some = np.linspace(0, nodes.size - 1, 9).astype(int)[1:-1]
    x = domain(model).constrain(nodes[some])

    def coefficients(t: Scalar) -> Array:
        return jnp.concatenate([*local_moments(model, x, t), killing(t)[some]])

    times = jnp.linspace(span[1], span[0], _INSTANTS + 1)
    values = jax.lax.map(coefficients, times, batch_size=256)
    moves = jnp.abs(jnp.diff(jnp.nan_to_num(values), axis=0))
    shares = jnp.sum(moves / jnp.maximum(moves.sum(axis=0, keepdims=True), 1e-300), axis=1)
    clock = jnp.append(0, jnp.cumsum(shares / jnp.maximum(shares.sum(), 1e-300) + 1 / _INSTANTS))
    # Only the ends move with the span, as a switch stays where it is.
    inner = stop_gradient(jnp.interp(jnp.linspace(0, clock[-1], steps + 1)[1:-1], clock, times))
    return jnp.concatenate([span[1][None], inner, span[0][None]])


def expect(
    model: Diffusion,
    nodes: Nodes,
    values: Array,
    killing: Nodes | Killing,
    span: tuple[Array, Array],
    steps: int,
    stopped: Array | bool = False,
) -> Float[Array, "nodes columns"]:
    """E[exp(−∫killing)·values at the end of the span], from each node at its start."""

    def killing_at(t: Scalar) -> Nodes:
        return killing(t) if callable(killing) else killing

    def solver(t: Scalar, h: Scalar) -> Callable[[Floats], Floats]:
        return implicit_solver(model, nodes, killing_at(t), stopped, t, h)

    times = jnp.linspace(span[1], span[0], steps + 1)
    if callable(killing) or not is_smooth_in_time(model):
        times = _around_switches(model, nodes, killing_at, span, 2 * steps)
    if callable(killing) or uses_time(model):
        return step_back(lambda t, h, right: solver(t, h)(right), values, times)
    solve = solver(span[0], DIAGONAL * (times[0] - times[1]))
    return step_back(lambda t, h, right: solve(right), values, times)
