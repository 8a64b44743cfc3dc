"""`GridFilter`: which sum over a hidden state serves which model."""

from __future__ import annotations

import equinox as eqx

from jaxdiff._filters.base import Filter
from jaxdiff._filters.grid.moving import MovingGridLikelihood
from jaxdiff._filters.grid.regimes import RegimeLikelihood
from jaxdiff._filters.grid.volatility import VolatilityGridLikelihood, hidden_place
from jaxdiff._model.covariates import in_a_step, schedules_in
from jaxdiff._model.diffusion import Diffusion, name_of
from jaxdiff._model.initial import has_initial_state
from jaxdiff._model.jumps import has_jumps
from jaxdiff._model.observed import has_normal_errors
from jaxdiff._model.structure.traits import is_deterministic
from jaxdiff._model.system import counts_first_date, initial_of, lower, process_of
from jaxdiff._model.vector import has_several_states
from jaxdiff._runtime.errors import ModelError, require_count
from jaxdiff._runtime.shapes import Data
from jaxdiff._transitions.density import Density
from jaxdiff._transitions.exact.density import has_exact_law
from jaxdiff._transitions.likelihood import Likelihood
from jaxdiff._transitions.plain import plain_density
from jaxdiff._transitions.vector_jumps import with_vector_jumps

_NODES = 60


def grid_serves(model: Diffusion) -> bool:
    system = lower(model)
    if not system.observed:
        return system.switches
    process, is_normal = system.process, has_normal_errors(system.observed)
    if has_initial_state(process) or (counts_first_date(model) and is_normal):
        return False
    if schedules_in(in_a_step(process)) and not has_exact_law(process):
        return False  # each pair of nodes would need a grid of its own
    if has_several_states(process):
        return hidden_place(model) is not None and initial_of(model) != "diffuse"
    is_smooth = not (is_deterministic(process) or (has_jumps(process) and not is_normal))
    return is_smooth and not system.is_noiseless


class GridFilter(Filter):
    """A sum over the values of one hidden state, over regimes, or both. It is not random.

    Args:
        density: Of a state that is measured with errors, or within a regime. By default it is the
            process's own.
        nodes: How fine the grid is. `fit` raises it as the data needs.

    Example:
        >>> jd.MLE(jd.GridFilter(nodes=120))
        MLE(GridFilter(nodes=120))
    """

    density: Density | None = None
    nodes: int = eqx.field(static=True, default=_NODES, kw_only=True)

    def __check_init__(self) -> None:
        require_count("nodes", self.nodes, 768, least=24)

    def __repr__(self) -> str:
        settings = [repr(self.density)] * bool(self.density) + [f"nodes={self.nodes}"] * (
            self.nodes != _NODES
        )
        return f"GridFilter({', '.join(settings)})"

    def within(self, model: Diffusion) -> Density:
        """The density of the process itself."""
        process = process_of(model)
        return with_vector_jumps(process, self.density or plain_density(process))

    def check(self, model: Diffusion) -> None:
        if not grid_serves(model):
            raise ModelError(
                f"GridFilter() cannot serve {name_of(model)}. It takes regimes; one state that is "
                "seen with errors or under a law; or one that is seen exactly beside one that is "
                "hidden, moves by itself, starts from its stationary law and does not read t. For "
                "averages, panels, initial_state, covariates that change within a step and more, "
                "use Kalman() or Laplace()."
            )
        if not (has_several_states(process := process_of(model)) and lower(model).observed):
            self.within(model).check(in_a_step(process))

    def _likelihood(self, model: Diffusion, data: Data) -> Likelihood:
        if not lower(model).observed:
            return RegimeLikelihood(data, self.within(model))
        if lower(model).shows_exact_states:
            return VolatilityGridLikelihood(data, self.nodes)
        return MovingGridLikelihood(data, self.within(model), self.nodes)

    def _describe(self, model: Diffusion) -> str:
        if not lower(model).observed:
            return f"summed over the regimes, with {self.within(model)!r} within each"
        return "summed over the hidden state on a grid"
