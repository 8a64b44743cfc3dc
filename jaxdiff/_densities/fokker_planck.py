"""The transition law from the generator on a grid."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._densities.density import Density
from jaxdiff._errors import ModelError, require_count
from jaxdiff._grid import grid, jump_grid
from jaxdiff._grid.backward import nodes_around
from jaxdiff._grid.grid import integrated_tails
from jaxdiff._grid.grid_laws import GridLaw, on_own_grid, stepped_in_time
from jaxdiff._laws.transitions import Transitions
from jaxdiff._models.confined import confined
from jaxdiff._models.diffusion import Diffusion, domain, volatility
from jaxdiff._models.jumps import all_jump_rates, has_jumps
from jaxdiff._models.structure import uses_time
from jaxdiff._tracing.batching import each_transition
from jaxdiff._tracing.precision import frozen

MAX_NODES = 4096
_NODES = 192
_BLOCK = 2048
_DEEPEST = 14.0  # in logarithms of the gap to an end that moves: closer in, states round to it


def _onto_grid(law: GridLaw, x: Array) -> Array:
    low, high = domain(law.model).from_line(law.nodes[np.array([0, -1])])
    return jnp.clip(x, low, high)


class _Shared(NamedTuple):
    """One grid for a whole sample."""

    nodes: Array
    ends: Array  # of the sample, in the coordinate of the nodes
    data: Transitions

    @classmethod
    def of(cls, model: Diffusion, data: Transitions, cells: int) -> "_Shared":
        around = (*data.extent(), data.dt, data.t0[0])
        process = confined(frozen(model), *around)
        ends = domain(process).to_line(frozen(jnp.stack(data.extent())))
        return cls(nodes_around(process, *around, cells), ends, data)

    def at(self, model: Diffusion) -> tuple[Diffusion, Array, Array]:
        """The process, the nodes and the sample's ends, which follow an end that moves."""
        extent = frozen(jnp.stack(self.data.extent()))
        process = confined(model, extent[0], extent[1], self.data.dt, self.data.t0[0])
        if process is model:
            return model, self.nodes, self.ends
        ends = domain(process).to_line(extent)
        now, then = (jnp.where(extent[1] > extent[0], e[1] - e[0], 1.0) for e in (ends, self.ends))
        beyond = self.nodes - jnp.clip(self.nodes, self.ends[0], self.ends[1])
        inside = ends[0] + now / then * (self.nodes - beyond - self.ends[0])
        depths = jnp.abs(jnp.where(beyond < 0, beyond[0], beyond[-1]))
        most = jnp.where(domain(process).bounded, _DEEPEST / depths, jnp.inf)
        return process, inside + jnp.minimum(now / then, most) * beyond, ends


class FokkerPlanck(Density):
    """The transition law from the generator on a grid: for long steps, boundaries and jumps.

    A boundary that the process reaches reflects, unless the process cannot leave it again.

    Args:
        nodes: The number of cells across a sample's range. `fit` raises it as the data needs.
    """

    nodes: int = eqx.field(static=True, default=_NODES, kw_only=True)
    _patience: ClassVar[int] = 40  # each step is slow

    def __check_init__(self) -> None:
        require_count("nodes", self.nodes, MAX_NODES, least=32)

    def __repr__(self) -> str:
        return f"FokkerPlanck({'' if self.nodes == _NODES else f'nodes={self.nodes}'})"

    def _check(self, model: Diffusion) -> None:
        if has_jumps(model) and uses_time(model):
            raise ModelError(
                "A model with jumps that depends on time has no likelihood. Use GMM()."
            )

    def _each(self, model: Diffusion, tail: bool, *arguments: Array) -> Array:
        route = stepped_in_time if uses_time(model) else on_own_grid

        def one(x: Array, x0: Array, dt: Array, t0: Array) -> Array:
            # Past the end there is no mass. A start past it has no law at all, and stays NaN.
            lost = jnp.isnan(volatility(model, jnp.stack([x, x0]), jnp.stack([t0 + dt, t0])))
            reached = ~lost[0] | lost[1]
            x = jnp.where(reached, x, x0)
            process = confined(model, jnp.minimum(x, x0), jnp.maximum(x, x0), dt, t0)
            value = route(process, 2 * self.nodes // 3, tail, x, x0, dt, t0)
            return jnp.where(reached, value, -jnp.inf)

        return each_transition(one, *arguments)

    def _shared(
        self, read: Callable[..., Array], model: Diffusion, x: Array, x0: Array, dt: Array
    ) -> Array:
        """`read(law, x, x0, dt)`, with one grid for each step length."""

        def on_one_grid(x: Array, x0: Array, dt: Array) -> Array:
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

    def _log_density(self, model: Diffusion, x: Array, x0: Array, dt: Array, t0: Array) -> Array:
        if not has_jumps(model):
            return self._each(model, False, x, x0, dt, t0)
        return self._from_one_state(model, x, x0, dt, t0)

    def _from_one_state(self, model: Diffusion, x: Array, x0: Array, dt: Array, t0: Array) -> Array:
        if uses_time(model):
            return self._each(model, False, x, x0, dt, t0)

        def read(law: GridLaw, x: Array, x0: Array, dt: Array) -> Array:
            near = _onto_grid(law, x)
            return jnp.where(x == near, law.log_density(near, x0), -jnp.inf)

        return self._shared(read, model, x, x0, dt)

    def _tails(self, model: Diffusion, x: Array, x0: Array, dt: Array, t0: Array) -> Array:
        if not has_jumps(model):
            beyond = jnp.minimum(jnp.exp(self._each(model, True, x, x0, dt, t0)), 1.0)
            pair = jnp.stack([beyond, 1 - beyond], axis=-1)
            return jnp.where((x >= x0)[:, None], pair[:, ::-1], pair)

        def read(law: GridLaw, x: Array, x0: Array, dt: Array) -> Array:
            def without_jumps(x: Array, x0: Array) -> Array:
                def log_density(points: Array) -> Array:
                    near = _onto_grid(law, points)
                    value = law.log_without_jumps(near, jnp.broadcast_to(x0, near.shape))
                    return jnp.where(points == near, value, -jnp.inf)

                return integrated_tails(law.model, log_density, x, x0, dt, jnp.zeros(()))

            near = _onto_grid(law, x)
            masses = each_transition(without_jumps, near, x0) + law.jumped_tails(near, x0)
            return masses / masses.sum(1, keepdims=True)

        return self._shared(read, model, x, x0, dt)

    def _rows_at_once(self, model: Diffusion) -> int:
        return 32_768 if has_jumps(model) else 16  # jumps share one grid

    def _prepare(self, model: Diffusion, data: Transitions) -> Any:
        jumps = has_jumps(model)
        if jumps and not data.regular:
            raise ModelError(
                "The likelihood of a model with jumps needs equal steps. Use GMM(), or pass the "
                "values with one dt."
            )
        if uses_time(model) or not data.regular:
            return data
        cells = 2 * self.nodes // 3 if jumps else self.nodes  # jumps cost the cube of it
        return _Shared.of(model, data, cells)

    def _total(self, model: Diffusion, prepared: Any) -> Array:
        if isinstance(prepared, Transitions):
            return super()._total(model, prepared)
        data, (process, nodes, _) = prepared.data, prepared.at(model)
        law = GridLaw.of(process, nodes, data.dt)

        def block(rows: Transitions) -> Array:
            return rows.weight @ law.log_density(rows.x, rows.x0)

        def unless_padding(rows: Transitions) -> Array:
            return jax.lax.cond(rows.weight.any(), block, lambda _: jnp.zeros(()), rows)

        return data.sum_blocks(unless_padding if data.x.size > _BLOCK else block, _BLOCK)

    def _is_resolved(self, model: Diffusion, prepared: Any) -> Array:
        """Whether the grid, which was laid out for the start, still serves."""
        if isinstance(prepared, Transitions):
            return jnp.array(True)
        data, (model, nodes, ends) = prepared.data, prepared.at(model)
        needed = grid.margins(model, ends, data.dt, data.t0[0])[:, grid.MARCH_STEPS // 3]
        covered = (nodes[0] <= needed[0]) & (nodes[-1] >= needed[1])
        if not has_jumps(model):
            return covered
        # The cells blur each jump, which must not show beside the jump and the diffusion together.
        x, t = domain(model).from_line(nodes), jnp.zeros(())
        size = all_jump_rates(model, x[1:], t, 2)[1] / jump_grid.intensity(model, nodes[1:], t)
        blur = volatility(model, x[1:], t) ** 2 * data.dt + size / 16
        fine = jnp.diff(x) ** 2 < 1.5 * blur
        return covered & jnp.all(fine | (nodes[1:] < ends[0]) | (nodes[:-1] > ends[1]))

    def _refined(self) -> Density | None:
        return dataclasses.replace(self, nodes=2 * self.nodes) if self.nodes < 768 else None
