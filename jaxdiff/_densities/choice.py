"""Which density serves a model, and which one comes next when that is not good enough."""

import dataclasses
import math

from jaxdiff._affine.coefficients import affine_form
from jaxdiff._densities.density import Density
from jaxdiff._densities.exact import Exact
from jaxdiff._densities.expansion import MAX_ORDER, Expansion
from jaxdiff._densities.fokker_planck import MAX_NODES, FokkerPlanck
from jaxdiff._densities.fourier import Fourier
from jaxdiff._errors import ModelError
from jaxdiff._laws.transitions import Transitions
from jaxdiff._models.closed_forms import closed_forms
from jaxdiff._models.diffusion import Diffusion, require_model
from jaxdiff._models.jumps import has_jumps
from jaxdiff._models.structure import uses_time
from jaxdiff._tracing.precision import require_x64


def _for_jumps(model: Diffusion) -> Density:
    return Fourier() if affine_form(model) else FokkerPlanck()


def choose_density(model: Diffusion, density: Density | None = None) -> Density:
    """The given density if it can serve the model, or else the model's default."""
    require_x64()
    require_model(model)
    if density is None:
        plain = _for_jumps(model) if has_jumps(model) else Expansion()
        density = Exact() if closed_forms(model).law else plain
    if not isinstance(density, Density):
        raise ModelError(f"Expected a density, such as jaxdiff.Euler(), but got {density!r:.60}.")
    density.check(model)
    return density


def finer(density: Density) -> Density | None:
    """The same density on more nodes, if it has nodes and that is affordable."""
    match density:
        case Expansion(nodes=nodes) if nodes <= 32:
            return dataclasses.replace(density, nodes=2 * nodes)
        case FokkerPlanck(nodes=nodes) if nodes < 768:
            return dataclasses.replace(density, nodes=2 * nodes)
        case Fourier(nodes=nodes) if nodes < 2048:
            return dataclasses.replace(density, nodes=4 * nodes)
    return None


def yardstick(model: Diffusion, density: Density) -> Density | None:
    """A density nearer to the exact law, to measure this one by. None if this one is exact."""
    if closed_forms(model).law:
        return None if isinstance(density, Exact) else Exact()
    match density:
        case Fourier():
            return None
        case FokkerPlanck(nodes=nodes):
            return FokkerPlanck(nodes=2 * nodes if 2 * nodes <= MAX_NODES else nodes // 2)
        case Expansion(order=order) if order + 2 <= MAX_ORDER:
            # Two orders, since one term alone can happen to leave the estimate where it is.
            return dataclasses.replace(density, order=order + 2, form="log")
        case Expansion():
            return FokkerPlanck()
    if has_jumps(model):
        return _for_jumps(model)
    return Expansion(3) if uses_time(model) else FokkerPlanck()


def is_last_resort(density: Density) -> bool:
    """Whether it holds at any step and next to any boundary, so that no other would do better."""
    return isinstance(density, FokkerPlanck)


def has_rescue(model: Diffusion, density: Density) -> bool:
    """Whether the grid may resolve what an exact density could not: data next to a boundary."""
    form = isinstance(density, Fourier) and affine_form(model)
    return bool(form and not form.is_gaussian)


def successor(density: Density, measured_by: Density, distance: float) -> Density | None:
    """What to fit with next, after an estimate at this distance from the exact one.

    The distance is in standard errors, and NaN after a fit that failed.
    """
    if is_last_resort(density):
        return None if math.isnan(distance) else finer(density)
    # A move of over a standard error means that the series diverges: more terms will not help.
    promising = isinstance(density, Expansion) and density.order < 4 and distance < 1
    return measured_by if promising else FokkerPlanck()


def compacted(model: Diffusion, density: Density, data: Transitions) -> Transitions:
    """The data with its repeats merged, where the density is slow enough for that to pay."""
    return data.without_repeats() if is_last_resort(density) and not uses_time(model) else data
