"""The default density of a process that is seen exactly."""

from jaxdiff._affine.coefficients import affine_form
from jaxdiff._densities.density import Density
from jaxdiff._densities.exact import Exact, has_exact_law
from jaxdiff._densities.expansion import Expansion
from jaxdiff._densities.fokker_planck import FokkerPlanck
from jaxdiff._densities.fourier import Fourier
from jaxdiff._densities.vector_expansion import highest_order
from jaxdiff._models.diffusion import Diffusion
from jaxdiff._models.jumps import has_jumps
from jaxdiff._models.vector import has_several_states


def plain_density(model: Diffusion) -> Density:
    if has_exact_law(model):
        return Exact()
    if has_several_states(model):
        return Expansion(min(2, highest_order(model)))
    if has_jumps(model):
        return Fourier() if affine_form(model) else FokkerPlanck()
    return Expansion()
