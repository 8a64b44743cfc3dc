"""A likelihood from one grid for the whole series."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiff._data.transitions import Transitions
from jaxdiff._model.confined import confined
from jaxdiff._model.diffusion import Diffusion, coefficient, domain
from jaxdiff._model.jumps import has_jumps
from jaxdiff._runtime.shapes import Flag, Nodes
from jaxdiff._runtime.tracing.precision import stop_gradient
from jaxdiff._transitions.grid import grid
from jaxdiff._transitions.grid.backward import nodes_around
from jaxdiff._transitions.grid.grid_laws import GridLaw
from jaxdiff._transitions.local import Euler
from jaxdiff._transitions.statistics import SufficientStatistics

_BLOCK = 2048
_TOLERANCE = (
    0.25  # the error in a log-likelihood was at most 0.6 of this measure of it in our trials
)
_DEEPEST = 14.0  # in logarithms of the gap to an end that moves: closer in, states round to it


class OnOneGrid(SufficientStatistics):
    """One grid for a whole sample."""

    nodes: Nodes
    ends: Array  # of the sample, in the coordinate of the nodes

    @classmethod
    def of(cls, model: Diffusion, data: Transitions, cells: int) -> Self:
        around = (*data.extent(), data.dt, data.t0[0])
        process = confined(stop_gradient(model), *around)
        ends = domain(process).unconstrain(stop_gradient(jnp.stack(data.extent())))
        return cls(nodes_around(process, *around, cells, returns=True), ends)

    def _at(self, model: Diffusion, data: Transitions) -> tuple[Diffusion, Array, Array]:
        """The process, the nodes and the sample's ends, which follow an end that moves."""
        extent = stop_gradient(jnp.stack(data.extent()))
        process = confined(model, extent[0], extent[1], data.dt, data.t0[0])
        if process is model:
            return model, self.nodes, self.ends
        ends = domain(process).unconstrain(extent)
        now, then = (jnp.where(extent[1] > extent[0], e[1] - e[0], 1.0) for e in (ends, self.ends))
        beyond = self.nodes - jnp.clip(self.nodes, self.ends[0], self.ends[1])
        inside = ends[0] + now / then * (self.nodes - beyond - self.ends[0])
        depths = jnp.abs(jnp.where(beyond < 0, beyond[0], beyond[-1]))
        most = jnp.where(domain(process).bounded, _DEEPEST / depths, jnp.inf)
        return process, inside + jnp.minimum(now / then, most) * beyond, ends

    def total(self, model: Diffusion, data: Transitions) -> Array:
        process, nodes, _ = self._at(model, data)
        law = GridLaw.of(process, nodes, data.dt)

        def block(rows: Transitions) -> Array:
            return rows.weight @ law.log_density(rows.x, rows.x0)

        def unless_padding(rows: Transitions) -> Array:
            return jax.lax.cond(rows.weight.any(), block, lambda _: jnp.zeros(()), rows)

        return data.sum_blocks(unless_padding if data.x.size > _BLOCK else block, _BLOCK)

    def is_resolved(self, model: Diffusion, data: Transitions) -> Flag:
        """Whether the grid, which was laid out for the start, still serves."""
        model, nodes, ends = self._at(model, data)
        needed = grid.margins(model, ends, data.dt, data.t0[0])[:, grid.MARCH_STEPS // 3]
        covered = (nodes[0] <= needed[0]) & (nodes[-1] >= needed[1])
        if not has_jumps(model):
            return covered
        # What Richardson's rule has changed bounds what it has left. Euler's peak weighs each row.
        calm = Euler().log_density(model, data.x, data.x0, data.dt, data.t0)
        calm -= coefficient(model, "jump_intensity", data.x0, data.t0) * data.dt
        both = GridLaw.of(model, nodes, data.dt).log_jumped(data.x, data.x0)
        change = jnp.logaddexp(calm, both[0]) - jnp.logaddexp(calm, both[1])
        return covered & (
            jnp.abs(data.total(change)) + 2 * data.total(change**2) ** 0.5 < _TOLERANCE
        )
