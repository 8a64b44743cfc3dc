"""The small-time expansion of the transition density, for any model."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxdiff._data.series import Transitions
from jaxdiff._model.diffusion import Diffusion, name_of, volatility
from jaxdiff._model.structure.facts import is_smooth_in_time, uses_time
from jaxdiff._model.structure.switches import switches_within
from jaxdiff._model.vector import has_several_states
from jaxdiff._runtime.errors import ModelError, require_choice, require_count
from jaxdiff._runtime.shapes import Flag, Floats, Rows, Scalar, Steps, Tails
from jaxdiff._runtime.tracing.batching import each_transition, in_any_batch
from jaxdiff._runtime.tracing.effort import rarely
from jaxdiff._transitions.density import Density
from jaxdiff._transitions.exact.autoregression import normal_log_density
from jaxdiff._transitions.exact.vector_normal import require_regular
from jaxdiff._transitions.expansion import vector as vector_expansion
from jaxdiff._transitions.expansion.tables import SharedTable, per_transition
from jaxdiff._transitions.grid.density import FokkerPlanck
from jaxdiff._transitions.grid.grid import integrated_tails
from jaxdiff._transitions.statistics import SufficientStatistics

MAX_ORDER = 6  # beyond this, rounding error in the high derivatives outweighs the gain
_MAX_NODES = 128
_TABLE_TOLERANCE = 0.01
_BLOCK = 4096


def _log_of_series(terms: list[Array], dt: Steps) -> Rows:
    """Expand exp(Σ τ^k C_k) over k ≥ 1 in τ, cut it at the same order, and take the logarithm."""
    series = [jnp.ones_like(terms[0])]
    for n in range(1, len(terms)):
        parts = [k * dt**k * terms[k] * series[n - k] for k in range(1, n + 1)]
        series.append(jnp.sum(jnp.stack(parts), axis=0) / n)
    total = jnp.sum(jnp.stack(series), axis=0)
    return jnp.where(total <= 0, -jnp.inf, jnp.log(jnp.where(total <= 0, 1.0, total)))


def _past_switches(
    found: Array, on_grid: Callable[..., Array], model: Diffusion, *moves: Array
) -> Array:
    """An expansion cannot see a switch within its step. Such rows go to the grid, or are NaN."""
    if is_smooth_in_time(model):
        return found
    x, x0, dt, t0 = moves
    is_switched = switches_within(model, jnp.broadcast_to(x0, x.shape), t0, dt)
    if has_several_states(model):
        return jnp.where(jnp.expand_dims(is_switched, range(1, found.ndim)), jnp.nan, found)

    @jax.checkpoint
    def mended(value: Array, is_switched: Flag, *move: Array) -> Array:
        return jnp.where(is_switched, on_grid(model, *(v[None] for v in move))[0], value)

    def one(row: tuple[Array, ...]) -> Array:
        with rarely():
            return jax.lax.cond(in_any_batch(row[1]), mended, lambda value, *_: value, *row)

    return jax.lax.map(one, (found, is_switched, *jnp.broadcast_arrays(*moves)))


class _OnOneTable(SufficientStatistics):
    table: SharedTable
    order: int = eqx.field(static=True)
    form: str = eqx.field(static=True)

    def total(self, model: Diffusion, data: Transitions) -> Scalar:
        slope, terms = self.table.tabulate(model, self.order)
        if self.form == "log":
            return self.table.total(model, slope, terms)

        def correction(rows: Transitions) -> Scalar:
            return rows.total(
                _log_of_series(self.table.at_transitions(model, rows, terms), rows.dt)
            )

        return self.table.total(model, slope, terms[:1]) + data.sum_blocks(correction, _BLOCK)

    def is_resolved(self, model: Diffusion, data: Transitions) -> Flag:
        return self.table.error(model, self.order) < _TABLE_TOLERANCE


class Expansion(Density):
    """Aït-Sahalia's (1999) expansion in the step, derived from the drift and the diffusion.

    For several states it is his expansion of 2008, up to order 4 for two and 3 for three.

    Args:
        order: The highest power of the step that is kept, from 0 to 6.
        form: `"log"` cuts the series of the log-density. `"density"` cuts that of the density, as
            the paper's equation 11 does; where that is negative, the log-density is −inf.
        nodes: The size of the table behind a likelihood. `fit` raises it as the data needs.

    Example:
        >>> model = jd.CIR(0.5, 0.06, 0.15)
        >>> round(float(jd.log_density(model, 0.06, 0.05, 0.25, density=jd.Expansion())), 3)
        2.949
    """

    order: int = eqx.field(static=True, default=2)
    form: Literal["log", "density"] = eqx.field(static=True, default="log")
    nodes: int = eqx.field(static=True, default=32, kw_only=True)
    _has_tables: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_count("order", self.order, MAX_ORDER, least=0)
        require_choice("form", self.form, "log", "density")
        require_count("nodes", self.nodes, _MAX_NODES, least=8)

    def __repr__(self) -> str:
        form = "" if self.form == "log" else f", {self.form!r}"
        return f"Expansion({self.order}{form}{'' if self.nodes == 32 else f', nodes={self.nodes}'})"

    def _with_last_term(
        self, model: Diffusion, x: Rows, x0: Rows, dt: Steps, t0: Steps
    ) -> tuple[Array, Array]:
        distance, terms = per_transition(model, self.order, x, x0, dt, t0)
        value = normal_log_density(distance, jnp.zeros(()), dt)
        value -= jnp.log(volatility(model, x, t0 + dt))
        if self.form == "density":
            value += terms[0] + _log_of_series(terms, dt)
        else:
            value += sum(dt**k * term for k, term in enumerate(terms))
        return value, dt**self.order * terms[-1] * (self.order > 1)

    @property
    def _grid(self) -> FokkerPlanck:
        """It grows with the order, so that a higher order measures its error too."""
        return FokkerPlanck(nodes=96 * max(self.order, 2))

    def log_density(self, model: Diffusion, x: Rows, x0: Rows, dt: Steps, t0: Steps) -> Rows:
        if has_several_states(model):
            found = vector_expansion.log_density(model, self.order, x, x0, dt, t0)
        else:
            found = self._with_last_term(model, x, x0, dt, t0)[0]
        return _past_switches(found, self._grid.log_density, model, x, x0, dt, t0)

    def check(self, model: Diffusion) -> None:
        if not has_several_states(model):
            super().check(model)
            return
        require_regular(self, model)
        if self.form != "log" or self.order > vector_expansion.highest_order(model):
            most = vector_expansion.highest_order(model)
            raise ModelError(
                f"For {name_of(model)}, Expansion has the log form only, up to order {most}."
            )

    def _together(self, model: Diffusion, rows: Transitions) -> Rows:
        if has_several_states(model) and not uses_time(model):
            return vector_expansion.log_density(
                model, self.order, rows.x, rows.x0, rows.dt, rows.t0, are_one_series=True
            )
        if uses_time(model) or self.form != "log":
            return super()._together(model, rows)
        return SharedTable.of(model, rows, self.order, self.nodes).log_densities(
            model, rows, self.order
        )

    def _from_one_state(self, model: Diffusion, x: Rows, x0: Rows, dt: Steps, t0: Steps) -> Rows:
        value = self._before_it_diverges(model, x, x0, dt, t0)
        return _past_switches(value, self._grid.log_density, model, x, x0, dt, t0)

    def _before_it_diverges(self, model: Diffusion, *moves: Array) -> Rows:
        value, last = self._with_last_term(model, *moves)
        # Close to a boundary the series diverges, and would outweigh the whole density.
        return jnp.where(last < 3, value, -jnp.inf)

    def tails(self, model: Diffusion, x: Rows, x0: Rows, dt: Steps, t0: Steps) -> Tails:
        """The density's integral on each side of x, normalised, since its mass is not quite 1."""

        def one(x: Floats, *start: Array) -> Array:
            masses = integrated_tails(
                model, lambda v: self._before_it_diverges(model, v, *start), x, *start
            )
            return masses / masses.sum()

        if has_several_states(model):
            found = vector_expansion.tails(model, self.order, x, x0, dt, t0)
        else:
            found = each_transition(one, x, x0, dt, t0)
        return _past_switches(found, self._grid.tails, model, x, x0, dt, t0)

    def _is_costly(self, model: Diffusion) -> bool:
        return uses_time(model)

    def _rows_at_once(self, model: Diffusion) -> int:
        return 64 if uses_time(model) else _BLOCK

    def _summarize(self, model: Diffusion, data: Transitions) -> SufficientStatistics | None:
        if uses_time(model):
            return None
        if has_several_states(model):
            return vector_expansion.OnOneVectorTable.of(model, data, self.order, self.nodes)
        return _OnOneTable(
            SharedTable.of(model, data, self.order, self.nodes), self.order, self.form
        )
