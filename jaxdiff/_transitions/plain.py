"""The default density of a process that is seen exactly."""

from jaxdiff._model.closed_forms import closed_forms
from jaxdiff._model.covariates import in_a_step
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.jumps import has_jumps, has_vector_jumps
from jaxdiff._model.measures import between_jumps
from jaxdiff._model.vector import has_several_states
from jaxdiff._transitions.affine.coefficients import affine_form
from jaxdiff._transitions.affine.fourier import Fourier
from jaxdiff._transitions.density import Density
from jaxdiff._transitions.exact.density import Exact, has_exact_law
from jaxdiff._transitions.expansion.bridge import BridgeExpansion
from jaxdiff._transitions.expansion.density import Expansion
from jaxdiff._transitions.expansion.vector import highest_order
from jaxdiff._transitions.grid.density import FokkerPlanck
from jaxdiff._transitions.vector_jumps import WithJumps


def plain_density(model: Diffusion) -> Density:
    model = in_a_step(model)
    if has_vector_jumps(model):
        return WithJumps(plain_density(between_jumps(model)))
    if has_exact_law(model):
        return Exact()
    if has_several_states(model):
        return Expansion(min(2, highest_order(model)))
    if has_jumps(model):
        return Fourier() if affine_form(model) else FokkerPlanck()
    return BridgeExpansion() if closed_forms(model).is_piecewise else Expansion()
