"""The transition law in closed form."""

from typing import Any

from jax import Array

from jaxdiff._densities.density import Density
from jaxdiff._laws.transitions import Transitions
from jaxdiff._models.closed_forms import exact_law
from jaxdiff._models.diffusion import Diffusion
from jaxdiff._models.structure import uses_time


class Exact(Density):
    """The model's own transition law, where it has one in closed form."""

    def _log_density(self, model: Diffusion, x: Array, x0: Array, dt: Array, t0: Array) -> Array:
        return exact_law(model, dt, t0).log_density(x, x0)

    def _tails(self, model: Diffusion, x: Array, x0: Array, dt: Array, t0: Array) -> Array:
        return exact_law(model, dt, t0).tails(x, x0)

    def _prepare(self, model: Diffusion, data: Transitions) -> Any:
        if uses_time(model) or not data.regular:
            return data
        return data.dt, data.t0[0], exact_law(model, data.dt, data.t0[0]).summarize(data)

    def _total(self, model: Diffusion, prepared: Any) -> Array:
        if isinstance(prepared, Transitions):
            return super()._total(model, prepared)
        dt, t0, summary = prepared
        return exact_law(model, dt, t0).total(summary)
