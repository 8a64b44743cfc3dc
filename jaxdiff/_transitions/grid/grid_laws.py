"""The grid's transition law over one step length: for diffusions, with jumps, and in time."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._model.diffusion import Diffusion, domain, drift, volatility
from jaxdiff._model.jumps import has_jumps
from jaxdiff._model.structure.facts import is_smooth_in_time
from jaxdiff._numerics import chebyshev
from jaxdiff._numerics.quadrature import cut_at_breaks
from jaxdiff._runtime.shapes import Floats, Nodes, Rows, Scalar, Tails
from jaxdiff._runtime.tracing.precision import stop_gradient
from jaxdiff._transitions.grid import grid, jump_grid
from jaxdiff._transitions.grid.backward import nodes_around
from jaxdiff._transitions.grid.grid import Cells, Stencil
from jaxdiff._transitions.grid.resolvent import LINES, Transform
from jaxdiff._transitions.grid.stepping import solve_chain, step_back

_TIME_STEPS = 24


class GridLaw(NamedTuple):
    """The law between any two states on one grid, for a model that does not use time.

    Paths without a jump form a narrow peak, which the Laplace transform resolves at any step.
    The rest is as smooth as the jump size, so a matrix exponential on the same nodes will do.
    """

    model: Diffusion
    nodes: Nodes
    without_jumps: Transform
    jumped: list[tuple[Array, Array, Array]]  # nodes, probabilities and lengths, coarse then fine

    @classmethod
    def of(
        cls, model: Diffusion, nodes: Nodes, dt: Scalar, lines: Array | None = None
    ) -> "GridLaw":
        fine, t = grid.bisect(nodes), jnp.zeros(())
        killing, jumped = jnp.zeros(fine.size - 1), []
        if has_jumps(model):
            killing = jump_grid.intensity(model, (fine[1:] + fine[:-1]) / 2, t)
            for points in nodes, fine:
                every, without, length = jump_grid.transitions(model, points, dt)
                jumped.append((points, jnp.maximum(every - without, 1e-300), length))
        lines = jnp.asarray(LINES) if lines is None else lines
        return cls(model, nodes, Transform.of(Cells.of(model, fine, t), killing, dt, lines), jumped)

    def log_without_jumps(self, x: Floats, x0: Floats, tail: bool = False) -> Rows:
        """The log-density of paths with no jump, or their log-probability beyond x."""
        start, end = (Stencil.of(self.nodes, domain(self.model).unconstrain(v)) for v in (x0, x))
        value = self.without_jumps.invert(start, end, x >= x0, tail)
        return value if tail else value - jnp.log(volatility(self.model, x, 0.0))

    def _read(self, points: Nodes, table: Array, x: Floats, x0: Floats) -> Array:
        def through(stencil: Callable[[Nodes, Floats], Stencil]) -> Array:
            start, end = (stencil(points, domain(self.model).unconstrain(v)) for v in (x0, x))
            near = table[start.nodes[:, :, None], end.nodes[:, None, :]]
            return jnp.einsum("pa,pab,pb->p", start.weight, near, end.weight)

        # Interpolation can go negative in a steep tail, and a spline cannot.
        return jnp.maximum(through(Stencil.of), through(jump_grid.spline) / 20)

    def log_jumped(self, x: Floats, x0: Floats) -> tuple[Rows, Rows]:
        """The log-density of paths that jump: by Richardson's rule, and on the finer grid alone."""
        logs = [jnp.log(self._read(at, p / length[None], x, x0)) for at, p, length in self.jumped]
        # Past the reach of a jump the two grids disagree by far more than a second-order term.
        logs[0] = logs[1] + 2 * jnp.tanh((logs[0] - logs[1]) / 2)
        log_sigma = jnp.log(volatility(self.model, x, 0.0))
        return grid.richardson(*logs) - log_sigma, logs[1] - log_sigma

    def log_density(self, x: Floats, x0: Floats) -> Rows:
        calm = self.log_without_jumps(x, x0)
        return jnp.logaddexp(calm, self.log_jumped(x, x0)[0]) if self.jumped else calm

    def jumped_tails(self, x: Floats, x0: Floats) -> Tails:
        """The probabilities of jumping and ending below x, and above it."""

        def on(points: Array, p: Array) -> Array:
            sides = jnp.cumsum(p, axis=1), jnp.cumsum(p[:, ::-1], axis=1)[:, ::-1]
            return jnp.stack([self._read(points, side - p / 2, x, x0) for side in sides], axis=-1)

        coarse, fine = (on(points, p) for points, p, _ in self.jumped)
        return jnp.maximum(grid.richardson(coarse, fine), fine / 2)


def on_own_grid(
    model: Diffusion, cells: int, tail: bool, x: Floats, x0: Floats, dt: Scalar, t0: Scalar
) -> Scalar:
    """One transition of a diffusion on a grid of its own, along the line through its saddle."""
    nodes = nodes_around(model, jnp.minimum(x, x0), jnp.maximum(x, x0), dt, t0, cells)
    ends = domain(model).unconstrain(jnp.stack([x0, x]))
    distance, pull = grid.integrals(model, ends[0], ends[1], t0, 16)
    pull -= jnp.log(volatility(model, x, t0) / volatility(model, x0, t0))
    saddle = distance**2 / dt - dt * (pull / (2 * distance)) ** 2
    line = stop_gradient(jnp.sqrt(jnp.fmax(saddle, LINES[0] ** 2)))
    return GridLaw.of(model, nodes, dt, line[None]).log_without_jumps(x[None], x0[None], tail)[0]


def stepped_in_time(
    model: Diffusion, cells: int, tail: bool, x: Floats, x0: Floats, dt: Scalar, t0: Scalar
) -> Scalar:
    """One transition, by stepping back from a point mass (or a step) at its end."""
    states = domain(model)
    nodes = nodes_around(model, jnp.minimum(x, x0), jnp.maximum(x, x0), dt, t0, cells)
    end = Stencil.of(nodes, states.unconstrain(x[None]))
    start = Stencil.of(nodes, states.unconstrain(x0[None]))
    times = t0 + dt * (1 - np.linspace(0, 1, max(_TIME_STEPS, cells // 6) + 1) ** 1.5)
    hair = 0.0 if (is_smooth := is_smooth_in_time(model)) else 1e-8 * dt
    if not is_smooth:
        ends = jnp.stack([x0, x])
        times = cut_at_breaks(lambda t: (drift(model, ends, t), volatility(model, ends, t)), times)

    def on(points: Array, stride: int) -> Array:
        def chain(t: Floats) -> Array:
            return jnp.stack(Cells.of(model, points, t).chain())

        # A smooth model's rates are interpolated, on more knots as the grid is refined.
        knots = chebyshev.nodes(max(12, cells // 10))
        log_rates = jnp.log(jax.vmap(chain)(t0 + dt * (knots + 1) / 2) + 1e-300)

        def solve(t: Floats, h: Floats, right: Array) -> Array:
            if is_smooth:
                row = chebyshev.basis(2 * (t - t0) / dt - 1, knots.size)
                down, up = jnp.exp(jnp.tensordot(row, log_rates[:, :2], 1))
            else:  # the last stage lies on a break, and must stay on its own side of that
                down, up = chain(t + hair)[:2]
            return solve_chain(down, up, jnp.zeros(()), h, right)

        offset = np.arange(points.size)[:, None] - stride * end.nodes
        if tail:
            payoff = (1 + jnp.sign(offset) * jnp.where(x >= x0, 1, -1)) / 2
        else:
            length = chain(t0 + dt)[2] * volatility(model, states.constrain(points), t0 + dt)
            payoff = (offset == 0) / length[:, None]
        near = step_back(solve, payoff, times)[stride * start.nodes[0]]
        return start.weight[0] @ jnp.log(near) @ end.weight[0]

    return grid.richardson(on(nodes, 1), on(grid.bisect(nodes), 2))
