"""The small-time expansion of the transition density, for any model."""

import dataclasses
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxdiff._densities.density import Density
from jaxdiff._densities.expansion_tables import SharedTable, per_transition
from jaxdiff._errors import require_choice, require_count
from jaxdiff._grid.grid import integrated_tails
from jaxdiff._laws.autoregression import normal_log_density
from jaxdiff._laws.transitions import Transitions
from jaxdiff._models.diffusion import Diffusion, volatility
from jaxdiff._models.structure import uses_time
from jaxdiff._tracing.batching import each_transition

MAX_ORDER = 6  # beyond this, rounding error in the high derivatives outweighs the gain
_MAX_NODES = 128
_TABLE_TOLERANCE = 0.01


def _log_of_series(terms: list[Array], dt: Array) -> Array:
    """Expand exp(Σ τ^k C_k) over k ≥ 1 in τ, cut it at the same order, and take the logarithm."""
    series = [jnp.ones_like(terms[0])]
    for n in range(1, len(terms)):
        parts = [k * dt**k * terms[k] * series[n - k] for k in range(1, n + 1)]
        series.append(jnp.sum(jnp.stack(parts), axis=0) / n)
    total = jnp.sum(jnp.stack(series), axis=0)
    return jnp.where(total <= 0, -jnp.inf, jnp.log(jnp.where(total <= 0, 1.0, total)))


class Expansion(Density):
    """Aït-Sahalia's (1999) expansion in the step, derived from the drift and the diffusion.

    Args:
        order: The highest power of the step that is kept, from 0 to 6.
        form: `"log"` cuts the series of the log-density. `"density"` cuts that of the density,
            as the paper's equation 11 does; where that is negative, the log-density is −inf.
        nodes: The size of the table behind a likelihood. `fit` raises it as the data needs.
    """

    order: int = eqx.field(static=True, default=2)
    form: Literal["log", "density"] = eqx.field(static=True, default="log")
    nodes: int = eqx.field(static=True, default=32, kw_only=True)

    def __check_init__(self) -> None:
        require_count("order", self.order, MAX_ORDER, least=0)
        require_choice("form", self.form, "log", "density")
        require_count("nodes", self.nodes, _MAX_NODES, least=8)

    def __repr__(self) -> str:
        form = "" if self.form == "log" else f", {self.form!r}"
        return f"Expansion({self.order}{form}{'' if self.nodes == 32 else f', nodes={self.nodes}'})"

    def _with_last_term(
        self, model: Diffusion, x: Array, x0: Array, dt: Array, t0: Array
    ) -> tuple[Array, Array]:
        distance, terms = per_transition(model, self.order, x, x0, dt, t0)
        value = normal_log_density(distance, jnp.zeros(()), dt)
        value -= jnp.log(volatility(model, x, t0 + dt))
        if self.form == "density":
            value += terms[0] + _log_of_series(terms, dt)
        else:
            value += sum(dt**k * term for k, term in enumerate(terms))
        return value, dt**self.order * terms[-1] * (self.order > 1)

    def _log_density(self, model: Diffusion, x: Array, x0: Array, dt: Array, t0: Array) -> Array:
        return self._with_last_term(model, x, x0, dt, t0)[0]

    def _from_one_state(self, model: Diffusion, x: Array, x0: Array, dt: Array, t0: Array) -> Array:
        value, last = self._with_last_term(model, x, x0, dt, t0)
        # Close to a boundary the series diverges, and would outweigh the whole density.
        return jnp.where(last < 3, value, -jnp.inf)

    def _tails(self, model: Diffusion, x: Array, x0: Array, dt: Array, t0: Array) -> Array:
        """The density's integral on each side of x, normalised, since its mass is not quite 1."""

        def one(x: Array, *start: Array) -> Array:
            masses = integrated_tails(
                model, lambda v: self._from_one_state(model, v, *start), x, *start
            )
            return masses / masses.sum()

        return each_transition(one, x, x0, dt, t0)

    def _rows_at_once(self, model: Diffusion) -> int:
        return 64 if uses_time(model) else 4096

    def _prepare(self, model: Diffusion, data: Transitions) -> Any:
        if uses_time(model):
            return data
        return SharedTable.of(model, data, self.order, self.nodes), data

    def _total(self, model: Diffusion, prepared: Any) -> Array:
        if isinstance(prepared, Transitions):
            return super()._total(model, prepared)
        table, data = prepared
        slope, terms = table.tabulate(model, self.order)
        if self.form == "log":
            return table.total(model, slope, terms)

        def correction(rows: Transitions) -> Array:
            each = _log_of_series(table.at_transitions(model, rows, terms), rows.dt)
            return jnp.sum(jnp.where(rows.weight > 0, rows.weight * each, 0.0))

        size = self._rows_at_once(model)
        return table.total(model, slope, terms[:1]) + data.sum_blocks(correction, size)

    def _is_resolved(self, model: Diffusion, prepared: Any) -> Array:
        if isinstance(prepared, Transitions):
            return jnp.array(True)
        return prepared[0].error(model, self.order) < _TABLE_TOLERANCE

    def _refined(self) -> Density | None:
        return dataclasses.replace(self, nodes=2 * self.nodes) if self.nodes <= 32 else None
