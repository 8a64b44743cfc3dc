"""The transition law from the generator on a grid."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._data.series import Transitions
from jaxdiff._model.confined import confined
from jaxdiff._model.diffusion import Diffusion, coefficient, domain, volatility
from jaxdiff._model.jumps import has_jumps
from jaxdiff._model.structure.facts import uses_time
from jaxdiff._runtime.errors import ModelError, require_count
from jaxdiff._runtime.shapes import Flag, Floats, Nodes, Rows, Steps, Tails
from jaxdiff._runtime.tracing.batching import each_transition
from jaxdiff._runtime.tracing.precision import stop_gradient
from jaxdiff._transitions.density import Density, require_one_state
from jaxdiff._transitions.grid import grid
from jaxdiff._transitions.grid.backward import nodes_around
from jaxdiff._transitions.grid.grid import integrated_tails
from jaxdiff._transitions.grid.grid_laws import GridLaw, on_own_grid, stepped_in_time
from jaxdiff._transitions.local import Euler
from jaxdiff._transitions.statistics import SufficientStatistics, for_each_length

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


MAX_NODES = 4096
_NODES = 192


def _onto_grid(law: GridLaw, x: Floats) -> Array:
    low, high = domain(law.model).constrain(law.nodes[np.array([0, -1])])
    return jnp.clip(x, low, high)


class FokkerPlanck(Density):
    """The transition law from the generator on a grid: for long steps, boundaries and jumps.

    A boundary that the process reaches reflects, unless the process cannot leave it again.

    Args:
        nodes: The number of cells across a sample's range. `fit` raises it as the data needs.

    Example:
        >>> model = jd.CIR(0.5, 0.06, 0.15)
        >>> round(float(jd.log_density(model, 0.06, 0.05, 0.25, density=jd.FokkerPlanck())), 3)
        2.949
    """

    nodes: int = eqx.field(static=True, default=_NODES, kw_only=True)
    _patience: ClassVar[int] = 40  # each step is slow
    _has_tables: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_count("nodes", self.nodes, MAX_NODES, least=32)

    def __repr__(self) -> str:
        return f"FokkerPlanck({'' if self.nodes == _NODES else f'nodes={self.nodes}'})"

    def check(self, model: Diffusion) -> None:
        require_one_state(self, model)
        if has_jumps(model) and uses_time(model):
            raise ModelError(
                "A model with jumps that depends on time, or on covariates that change within a "
                "step, has no likelihood. Use GMM()."
            )

    def _each(self, model: Diffusion, tail: bool, *arguments: Floats) -> Array:
        route = stepped_in_time if uses_time(model) else on_own_grid

        def one(x: Floats, x0: Floats, dt: Floats, t0: Floats) -> Array:
            # Past the end there is no mass. A start past it has no law at all, and stays NaN.
            lost = jnp.isnan(volatility(model, jnp.stack([x, x0]), jnp.stack([t0 + dt, t0])))
            reached = ~lost[0] | lost[1]
            x = jnp.where(reached, x, x0)
            process = confined(model, jnp.minimum(x, x0), jnp.maximum(x, x0), dt, t0)
            value = route(process, 2 * self.nodes // 3, tail, x, x0, dt, t0)
            return jnp.where(reached, value, -jnp.inf)

        return each_transition(one, *arguments)

    def _shared(
        self, read: Callable[..., Array], model: Diffusion, x: Floats, x0: Floats, dt: Floats
    ) -> Array:
        """`read(law, x, x0, dt)`, with one grid for each step length."""

        def on_one_grid(x: Floats, x0: Floats, dt: Floats) -> Array:
            x, x0 = jnp.broadcast_arrays(x, x0)
            around = jnp.min(x0), jnp.max(x0), dt, jnp.zeros(())
            process = confined(model, *around)
            return read(
                GridLaw.of(process, nodes_around(process, *around, self.nodes), dt), x, x0, dt
            )

        if not dt.ndim:
            return on_one_grid(x, x0, dt)
        rows = jnp.broadcast_arrays(x, x0, dt)
        return jax.lax.map(lambda row: on_one_grid(row[0][None], row[1][None], row[2])[0], rows)

    def log_density(self, model: Diffusion, x: Floats, x0: Floats, dt: Floats, t0: Floats) -> Rows:
        if not has_jumps(model):
            return self._each(model, False, x, x0, dt, t0)
        return self._from_one_state(model, x, x0, dt, t0)

    def _from_one_state(
        self, model: Diffusion, x: Floats, x0: Floats, dt: Floats, t0: Floats
    ) -> Rows:
        if uses_time(model):
            return self._each(model, False, x, x0, dt, t0)

        def read(law: GridLaw, x: Floats, x0: Floats, dt: Floats) -> Array:
            near = _onto_grid(law, x)
            return jnp.where(x == near, law.log_density(near, x0), -jnp.inf)

        return self._shared(read, model, x, x0, dt)

    def tails(self, model: Diffusion, x: Floats, x0: Floats, dt: Floats, t0: Floats) -> Tails:
        if not has_jumps(model):
            beyond = jnp.minimum(jnp.exp(self._each(model, True, x, x0, dt, t0)), 1.0)
            pair = jnp.stack([beyond, 1 - beyond], axis=-1)
            return jnp.where((x >= x0)[:, None], pair[:, ::-1], pair)

        def read(law: GridLaw, x: Floats, x0: Floats, dt: Floats) -> Array:
            def without_jumps(x: Floats, x0: Floats) -> Array:
                def log_density(points: Floats) -> Array:
                    near = _onto_grid(law, points)
                    value = law.log_without_jumps(near, jnp.broadcast_to(x0, near.shape))
                    return jnp.where(points == near, value, -jnp.inf)

                return integrated_tails(law.model, log_density, x, x0, dt, jnp.zeros(()))

            near = _onto_grid(law, x)
            masses = each_transition(without_jumps, near, x0) + law.jumped_tails(near, x0)
            return masses / masses.sum(1, keepdims=True)

        return self._shared(read, model, x, x0, dt)

    def _is_costly(self, model: Diffusion) -> bool:
        return True

    def _rows_at_once(self, model: Diffusion) -> int:
        return 32_768 if has_jumps(model) else 16  # jumps share one grid

    def _without_jumps(self, model: Diffusion, x: Rows, x0: Rows, dt: Steps, t0: Steps) -> Rows:
        return self._shared(lambda law, x, x0, _: law.log_without_jumps(x, x0), model, x, x0, dt)

    def _needs_equal_steps(self, model: Diffusion) -> bool:
        return has_jumps(model)

    def _summarize(self, model: Diffusion, data: Transitions) -> SufficientStatistics | None:
        if uses_time(model):
            return None
        cells = 5 * self.nodes // 6 if has_jumps(model) else self.nodes  # jumps cost the cube of it
        statistics = for_each_length(lambda rows: OnOneGrid.of(model, rows, cells), data)
        if statistics is None and has_jumps(model):
            raise ModelError(
                "On the grid, a model with jumps needs steps of at most 64 different lengths, and "
                "as numbers that are not traced. Round the steps, or use GMM()."
            )
        return statistics
