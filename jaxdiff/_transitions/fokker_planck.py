"""The transition law from the generator on a grid."""

import dataclasses
import numbers
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._errors import ModelError
from jaxdiff._models.diffusion import Diffusion, domain, uses_time, volatility
from jaxdiff._numerics import chebyshev
from jaxdiff._numerics.precision import frozen
from jaxdiff._numerics.sample import Sample
from jaxdiff._transitions import grid
from jaxdiff._transitions.density import Density, each_transition
from jaxdiff._transitions.grid import Cells, Stencil
from jaxdiff._transitions.resolvent import LINES, Transform
from jaxdiff._transitions.stepping import solve_chain, step_back

MAX_NODES = 4096
_TIME_STEPS = 24


def _nodes_around(
    model: Diffusion, low: Array, high: Array, dt: Array, t0: Array, cells: int
) -> Array:
    ends = grid.margins(model, domain(model).to_line(jnp.stack([low, high])), dt, t0)[:, -1]
    return grid.lay_out(model, ends[0], ends[1], cells, dt, t0 + dt / 2)


def _transform(model: Diffusion, nodes: Array, dt: Array, lines: Array) -> Transform:
    cells = Cells.of(model, grid.bisect(nodes), jnp.zeros(()))
    return Transform.of(cells, jnp.zeros_like(cells.width), dt, lines)


def _read(
    model: Diffusion, transform: Transform, nodes: Array, x: Array, x0: Array, tail: bool = False
) -> Array:
    start, end = (Stencil.of(nodes, domain(model).to_line(v)) for v in (x0, x))
    value = transform.invert(start, end, x >= x0, tail)
    return value if tail else value - jnp.log(volatility(model, x, 0.0))


def _homogeneous(
    model: Diffusion, cells: int, tail: bool, x: Array, x0: Array, dt: Array, t0: Array
) -> Array:
    """One transition on a grid of its own, along the line through its own saddle point."""
    nodes = _nodes_around(model, jnp.minimum(x, x0), jnp.maximum(x, x0), dt, t0, cells)
    ends = domain(model).to_line(jnp.stack([x0, x]))
    distance, pull = grid.integrals(model, ends[0], ends[1], t0, 16)
    pull -= jnp.log(volatility(model, x, t0) / volatility(model, x0, t0))
    saddle = distance**2 / dt - dt * (pull / (2 * distance)) ** 2
    line = frozen(jnp.sqrt(jnp.fmax(saddle, LINES[0] ** 2)))
    return _read(model, _transform(model, nodes, dt, line[None]), nodes, x[None], x0[None], tail)[0]


def _timed(
    model: Diffusion, cells: int, tail: bool, x: Array, x0: Array, dt: Array, t0: Array
) -> Array:
    """One transition, by stepping back from a point mass (or a step) at its end."""
    states = domain(model)
    nodes = _nodes_around(model, jnp.minimum(x, x0), jnp.maximum(x, x0), dt, t0, cells)
    end = Stencil.of(nodes, states.to_line(x[None]))
    start = Stencil.of(nodes, states.to_line(x0[None]))
    knots = chebyshev.nodes(12)
    times = t0 + dt * (1 - np.linspace(0, 1, _TIME_STEPS + 1) ** 1.5)

    def on(points: Array, stride: int) -> Array:
        def chain(t: Array) -> Array:
            return jnp.stack(Cells.of(model, points, t).chain())

        log_rates = jnp.log(jax.vmap(chain)(t0 + dt * (knots + 1) / 2) + 1e-300)

        def solve(t: Array, h: Array, right: Array) -> Array:
            row = chebyshev.basis(2 * (t - t0) / dt - 1, knots.size)
            down, up = jnp.exp(jnp.tensordot(row, log_rates[:, :2], 1))
            return solve_chain(down, up, jnp.zeros(()), h, right)

        offset = np.arange(points.size)[:, None] - stride * end.nodes
        if tail:
            payoff = (1 + jnp.sign(offset) * jnp.where(x >= x0, 1, -1)) / 2
        else:
            length = chain(t0 + dt)[2] * volatility(model, states.from_line(points), t0 + dt)
            payoff = (offset == 0) / length[:, None]
        near = step_back(solve, payoff, times)[stride * start.nodes[0]]
        return start.weight[0] @ jnp.log(near) @ end.weight[0]

    return grid.richardson(on(nodes, 1), on(grid.bisect(nodes), 2))


class _Shared(NamedTuple):
    nodes: Array
    sample: Sample


class FokkerPlanck(Density):
    """The transition law from the generator on a grid: for long steps, and boundaries in reach.

    A boundary that the process reaches reflects, unless the process cannot leave it again.

    Args:
        nodes: The number of cells across a sample's range. `fit` raises it as the data needs.
    """

    nodes: int = eqx.field(static=True, default=256, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.nodes, numbers.Integral) or not 32 <= self.nodes <= MAX_NODES:
            raise ModelError(f"nodes must be from 32 to {MAX_NODES}, not {self.nodes!r}.")

    def __repr__(self) -> str:
        return f"FokkerPlanck({'' if self.nodes == 256 else f'nodes={self.nodes}'})"

    def _each(self, model: Diffusion, tail: bool, *arguments: Array) -> Array:
        route = _timed if uses_time(model) else _homogeneous
        return each_transition(lambda *row: route(model, self.nodes // 2, tail, *row), *arguments)

    def _log_density(self, model: Diffusion, x: Array, x0: Array, dt: Array, t0: Array) -> Array:
        return self._each(model, False, x, x0, dt, t0)

    def _tails(self, model: Diffusion, x: Array, x0: Array, dt: Array, t0: Array) -> Array:
        beyond = jnp.minimum(jnp.exp(self._each(model, True, x, x0, dt, t0)), 1.0)
        pair = jnp.stack([beyond, 1 - beyond], axis=-1)
        return jnp.where((x >= x0)[:, None], pair[:, ::-1], pair)

    def _rows_at_once(self, model: Diffusion) -> int:
        return 16

    def _prepare(self, model: Diffusion, sample: Sample) -> Any:
        if uses_time(model) or not sample.regular:
            return sample
        return _Shared(
            _nodes_around(model, *sample.extent(), sample.dt, sample.t0[0], self.nodes), sample
        )

    def _total(self, model: Diffusion, prepared: Any) -> Array:
        if isinstance(prepared, Sample):
            return super()._total(model, prepared)
        nodes, sample = prepared
        transform = _transform(model, nodes, sample.dt, jnp.asarray(LINES))
        return sample.sum_blocks(
            lambda rows: rows.weight @ _read(model, transform, nodes, rows.x, rows.x0), 2048
        )

    def _is_resolved(self, model: Diffusion, prepared: Any) -> Array:
        """Whether the grid, which was laid out for the start, still reaches far enough."""
        if isinstance(prepared, Sample):
            return jnp.array(True)
        nodes, sample = prepared
        ends = domain(model).to_line(jnp.stack(sample.extent()))
        needed = grid.margins(model, ends, sample.dt, sample.t0[0])[:, grid.MARCH_STEPS // 3]
        return (nodes[0] <= needed[0]) & (nodes[-1] >= needed[1])

    def _refined(self) -> Density | None:
        return dataclasses.replace(self, nodes=2 * self.nodes) if self.nodes < 1024 else None
