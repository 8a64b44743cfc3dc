"""First passages, by the backward equation on a grid that ends at the level."""

import jax.numpy as jnp
import numpy as np

from jaxdiff._model.confined import confined
from jaxdiff._model.diffusion import Diffusion, domain
from jaxdiff._model.jumps import has_jumps
from jaxdiff._model.structure.facts import uses_time
from jaxdiff._runtime.shapes import Flag, Floats, Nodes, Scalar
from jaxdiff._runtime.tracing.precision import stop_gradient
from jaxdiff._transitions.grid import grid
from jaxdiff._transitions.grid.backward import expect, implicit_solver, nodes_around

_CELLS = 256  # with jumps, whose matrix is dense; a diffusion gets more
_ROUGH = 5e-3  # what is left after Richardson's rule is about the square of what it removed
_FOREVER = 1e40  # an implicit step of this length solves the stationary equation
_FARTHEST = 1e6  # distances between the start and the level


def _at_level(nodes: Nodes, is_upward: Flag) -> Flag:
    return np.arange(nodes.size) == jnp.where(is_upward, nodes.size - 1, 0)


def _read(nodes: Nodes, values: Nodes, start: Scalar) -> Scalar:
    return grid.Stencil.of(nodes, start[None])(values)[0]


def _crowded(nodes: Nodes, end: Scalar, distance: Scalar) -> Nodes:
    """With a third of them near the level: against a strong drift, the chance falls off there."""
    even = jnp.linspace(0, 1, nodes.size)
    nearness = jnp.arcsinh((nodes[np.array([0, -1])] - end) / distance)
    near = end + distance * jnp.sinh(nearness[0] + (nearness[1] - nearness[0]) * even)
    both = jnp.sort(jnp.append(nodes, near[1:-1]))
    return jnp.interp(
        3 * even, 2 * jnp.interp(both, nodes, even) + jnp.interp(both, near, even), both
    )


def chance(model: Diffusion, x0: Scalar, level: Scalar, horizon: Scalar, t0: Scalar) -> Scalar:
    """Of reaching the level within the horizon, or of jumping past it."""
    model = confined(model, x0, x0, horizon, t0)
    states, is_upward = domain(model), level > x0
    start, end = states.unconstrain(x0), states.unconstrain(states.sanitize(level))
    low, high = nodes_around(model, x0, x0, horizon, t0, 8)[np.array([0, -1])]
    is_in_reach = states.contains(level) & (end > low) & (end < high)
    end = jnp.where(is_in_reach, end, jnp.where(is_upward, high, low))
    low, high = jnp.where(is_upward, low, end), jnp.where(is_upward, end, high)
    cells = _CELLS if has_jumps(model) else 4 * _CELLS
    nodes = grid.lay_out(model, low, high, cells, horizon, t0 + horizon / 2)
    nodes = _crowded(nodes, end, jnp.abs(start - end))
    # The layout has no derivative, so stretch it to follow the level.
    shares = stop_gradient((nodes - low) / (high - low))
    nodes = low + (high - low) * shares
    steps = 192 if uses_time(model) and not has_jumps(model) else 64

    def on(points: Nodes) -> Scalar:
        stopped, span = _at_level(points, is_upward), (t0, t0 + horizon)
        values = expect(model, points, 1.0 * stopped[:, None], 0 * points, span, steps, stopped)
        return _read(points, values[:, 0], start)

    coarse, fine = on(nodes), on(grid.bisect(nodes))
    value = jnp.where(is_in_reach, jnp.clip(grid.richardson(coarse, fine), 0, 1), 0.0)
    return jnp.where(jnp.abs(fine - coarse) < _ROUGH, value, jnp.nan)


def mean_time(model: Diffusion, x0: Scalar, level: Scalar) -> Scalar:
    """Until the level is reached or passed: infinite if the process may stray for too long."""
    now = jnp.zeros(())
    model = confined(model, x0, x0, jnp.ones(()), now)
    states, is_upward = domain(model), level > x0
    start, end = states.unconstrain(x0), states.unconstrain(states.sanitize(level))
    distance, away = jnp.abs(start - end), jnp.where(is_upward, -1.0, 1.0)
    # Cells are even up to the start, and then widen. A logarithm or logit need not go as far.
    reach = jnp.where(states.bounded, jnp.minimum(_FARTHEST, 25 / distance), _FARTHEST)
    outward = (
        jnp.sinh(stop_gradient(jnp.arcsinh(2 * reach + 4)) * jnp.linspace(0, 1, 2 * _CELLS + 1)) / 2
    )
    nodes = end + away * distance * jnp.where(is_upward, outward[::-1], outward)

    def on(points: Nodes) -> Floats:
        """The mean time, and the part of it that is spent at the far rim of the grid."""
        stopped, places = _at_level(points, is_upward), np.linspace(0, 1, points.size)
        rim = jnp.where(is_upward, places < 0.05, places > 0.95)
        solve = implicit_solver(model, points, 0 * points, stopped, now, jnp.asarray(_FOREVER))
        times = solve(_FOREVER * jnp.column_stack([~stopped, rim]))
        return grid.Stencil.of(points, start[None])(times)[0]

    coarse, fine = on(nodes), on(grid.bisect(nodes))
    far = jnp.where(is_upward, nodes[0], nodes[-1])
    if has_jumps(model):
        strays = ~(jnp.abs(fine[1]) < 0.01 * fine[0])
    else:  # the speed measure has infinite mass
        strays = ~(away * grid.speed_slope(model, far) < -1e-9 / distance)
    value = grid.richardson(coarse, fine)[0]
    value = jnp.where(jnp.abs(fine[0] - coarse[0]) < 4 * _ROUGH * value, value, jnp.nan)
    return jnp.where(strays | ~states.contains(level), jnp.inf, value)
