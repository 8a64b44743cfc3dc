"""The transition law from the generator on a grid."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._data.transitions import Transitions
from jaxdiff._model.confined import confined
from jaxdiff._model.diffusion import Diffusion, domain, volatility
from jaxdiff._model.jumps import has_jumps
from jaxdiff._model.structure.facts import uses_time
from jaxdiff._runtime.errors import ModelError, require_count
from jaxdiff._runtime.shapes import Floats, Rows, Steps, Tails
from jaxdiff._runtime.tracing.batching import each_transition
from jaxdiff._transitions.by_length import for_each_length
from jaxdiff._transitions.density import Density, require_one_state
from jaxdiff._transitions.grid.backward import nodes_around
from jaxdiff._transitions.grid.grid import integrated_tails
from jaxdiff._transitions.grid.grid_laws import GridLaw, on_own_grid, stepped_in_time
from jaxdiff._transitions.grid.shared_grid import OnOneGrid
from jaxdiff._transitions.statistics import SufficientStatistics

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

    def __check_init__(self) -> None:
        require_count("nodes", self.nodes, MAX_NODES, least=32)

    def __repr__(self) -> str:
        return f"FokkerPlanck({'' if self.nodes == _NODES else f'nodes={self.nodes}'})"

    def check(self, model: Diffusion) -> None:
        require_one_state(self, model)
        if has_jumps(model) and uses_time(model):
            raise ModelError(
                "A model with jumps that depends on time has no likelihood. Use GMM()."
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
