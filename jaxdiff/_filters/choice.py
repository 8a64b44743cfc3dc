"""Which density serves a model, and which one comes next when that is not good enough."""

import dataclasses
import math
from typing import Any

from jaxdiff._data.series import Transitions
from jaxdiff._filters.base import Filter
from jaxdiff._filters.grid.filter import GridFilter, grid_serves
from jaxdiff._filters.grid.volatility import lays_out_a_grid
from jaxdiff._filters.kalman import dynamics
from jaxdiff._filters.kalman.filter import MOST_SUBSTEPS, Kalman, exactness
from jaxdiff._filters.kalman.mixture import KalmanMixture
from jaxdiff._filters.kalman.start import require_stationary
from jaxdiff._filters.laplace.filter import MOST_SUBSTEPS as MOST_LAPLACE_SUBSTEPS
from jaxdiff._filters.laplace.filter import GuidedParticles, Laplace
from jaxdiff._filters.laplace.path import USUAL_SUBSTEPS, is_linear
from jaxdiff._filters.pooled import Pooled
from jaxdiff._model.covariates import in_a_step, require_values
from jaxdiff._model.diffusion import Diffusion, require_model
from jaxdiff._model.jumps import has_jumps
from jaxdiff._model.measures import between_jumps, continuous
from jaxdiff._model.observed import has_normal_errors, shows_states
from jaxdiff._model.population import is_population
from jaxdiff._model.structure.facts import (
    dependences,
    has_kinked_slopes,
    is_measured_linearly,
    is_smooth_in_time,
    uses_time,
)
from jaxdiff._model.structure.traits import is_deterministic, is_singular
from jaxdiff._model.system import lower, process_of
from jaxdiff._model.vector import has_several_states
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.tracing.precision import require_x64
from jaxdiff._transitions.affine.coefficients import affine_form
from jaxdiff._transitions.affine.fourier import Fourier
from jaxdiff._transitions.density import Density
from jaxdiff._transitions.exact.density import Exact, has_exact_law
from jaxdiff._transitions.expansion.bridge import BridgeExpansion
from jaxdiff._transitions.expansion.density import MAX_ORDER, Expansion
from jaxdiff._transitions.expansion.vector import highest_order
from jaxdiff._transitions.grid.density import MAX_NODES, FokkerPlanck
from jaxdiff._transitions.local import Euler
from jaxdiff._transitions.plain import plain_density
from jaxdiff._transitions.vector_jumps import WithJumps, with_vector_jumps

_LAPLACES_OWN = 0.2  # standard errors, which more substeps would seldom remove


def _grid_does_better(model: Diffusion) -> bool:
    """Than Kalman's filter. The grid's density within a step must be smooth, and quick."""
    process = in_a_step(process_of(model))
    if has_several_states(process):
        return grid_serves(model) and lays_out_a_grid(model)
    is_smooth = not has_jumps(process) and (is_smooth_in_time(process) or has_exact_law(process))
    return is_smooth and grid_serves(model) and exactness(model) != "exact"


def _laplace_does_better(model: Diffusion) -> bool:
    """Than Kalman's filter, which follows a drift that bends only by its tangent at the mean."""
    process, system = in_a_step(process_of(model)), lower(model)
    if system.is_noiseless or system.is_curve or dependences(process).drift_degree <= 1:
        return False
    is_smooth = is_smooth_in_time(process) and not has_kinked_slopes(model)
    return is_smooth and (has_several_states(process) or is_deterministic(process))


def _filter(model: Diffusion) -> Density:
    """Kalman's where it is exact, then the grid where that can serve, and then Laplace's."""
    system = lower(model)
    if not (system.observed and has_normal_errors(system.observed)):
        return GridFilter() if grid_serves(model) else Laplace()
    if not system.switches and shows_states(system.observed) and _grid_does_better(model):
        return GridFilter()
    # A curve shows the law of its jumps by its shape, so their first two moments will do.
    if system.switches or (has_jumps(system.process) and not system.is_curve):
        return KalmanMixture.usual(model, Kalman())
    return Laplace() if _laplace_does_better(model) else Kalman()


def density_for_training(model: Diffusion) -> Density | None:
    """One that is cheap, and needs no table of a network's derivatives. None for the default."""
    system = lower(model)
    if system.observed:
        return Kalman() if has_normal_errors(system.observed) else Laplace()
    if has_several_states(system.process):
        return Kalman() if is_singular(in_a_step(system.process)) else Euler()
    return None if has_jumps(system.process) else Euler()


def choose_density(model: Diffusion, density: Density | None = None) -> Density:
    """The given density if it can serve the model, or else the model's default."""
    require_x64()
    require_model(model, composite=True)
    if is_population(model):
        require_stationary(model)
        if isinstance(density, Pooled):
            return Pooled(choose_density(model.typical, density.density), density.nodes)
        return Pooled.usual(model, choose_density(model.typical, density))
    density = density.density if isinstance(density, Pooled) else density
    require_values(model)
    system = lower(model)
    if density is None:
        density = _filter(model) if system.is_hidden else plain_density(model)
    if not isinstance(density, Density):
        raise ModelError(f"Expected a density, such as jaxdiff.Euler(), but got {density!r:.60}.")
    if isinstance(density, Kalman) and system.switches and system.observed:
        density = KalmanMixture.usual(model, density)
    if not (system.is_hidden or isinstance(density, Filter)):
        density = with_vector_jumps(model, density)
    density.check(model if system.observed else in_a_step(model))
    require_stationary(model)
    return density


def finer(density: Density) -> Density | None:
    """The same density on more nodes, if it has nodes and that is affordable."""
    match density:
        case Pooled(density=own, nodes=nodes) if refined := finer(own):
            return Pooled(refined, nodes)
        case Expansion(nodes=nodes) if nodes <= 32:
            return dataclasses.replace(density, nodes=2 * nodes)
        case FokkerPlanck(nodes=nodes) if nodes < 768:
            return dataclasses.replace(density, nodes=2 * nodes)
        case GridFilter(nodes=nodes, density=within) if nodes < 192:
            return GridFilter(within and (finer(within) or within), nodes=2 * nodes)
        case Fourier(nodes=nodes) if nodes < 2048:
            return dataclasses.replace(density, nodes=4 * nodes)
    return None


def _finer_filter(model: Diffusion, density: GridFilter) -> Density | None:
    process, within = process_of(model), density.density
    if not (has_several_states(process) and lower(model).observed):
        within = reference_density(process, density.within(model))
    if not lower(model).observed:
        return within and GridFilter(within, nodes=density.nodes)
    nodes = min(2 * density.nodes, 768) if density.nodes < 768 else 384
    return GridFilter(within or density.density, nodes=nodes)


def finer_kalman(model: Diffusion, density: Kalman) -> Kalman | None:
    """With more substeps and passes, where those change anything."""
    substeps, passes = density.substeps, density.passes
    if dynamics.exactness_of_step(model) == "linearised":
        substeps = min(
            8 * (substeps or dynamics.default_substeps(process_of(model))), MOST_SUBSTEPS
        )
    if not is_measured_linearly(model):
        passes = min(3 * passes, 64)
    finer = Kalman(substeps=substeps, passes=passes)
    return None if finer == density else finer


def _beyond_laplace(model: Diffusion, density: Laplace) -> Density | None:
    if exactness(model) == "exact":
        return None
    if grid_serves(model) and not has_several_states(process_of(model)):
        return GridFilter(nodes=120)
    substeps = min(2 * (density.substeps or USUAL_SUBSTEPS), MOST_LAPLACE_SUBSTEPS)
    return GuidedParticles(substeps=None if is_linear(model) else substeps)


def _beyond_pooled(model: Any, density: Pooled) -> Density | None:
    own, more = reference_density(model.typical, density.density), density.with_more_nodes(model)
    if not (own or model.random):
        return None
    if model.random and isinstance(own, Expansion) and own.order == MAX_ORDER:
        # Its rounding error, on the narrow range of one subject, hides the mode of the effects.
        own = dataclasses.replace(own, order=MAX_ORDER - 1)
    fewer = max(density.nodes - 2, 1)
    return Pooled(own or density.density, fewer if more is density else more.nodes)


def _after_pooled(model: Any, density: Pooled, measured_by: Any, distance: float) -> Pooled | None:
    own, following = density.density, None
    if model.random and isinstance(own, Expansion) and not has_several_states(model.typical):
        # A grid for each subject at each node would take hours, so more terms are all there is.
        if own.order < 4:
            return Pooled(dataclasses.replace(own, order=own.order + 2), density.nodes)
        if measured_by.nodes > 2 * Pooled.usual(model, own).nodes + 1:
            return None
    elif reference_density(model.typical, own):
        following = successor(model.typical, own, measured_by.density, distance)
    nodes = max(density.nodes, measured_by.nodes)
    return Pooled(following or own, nodes) if following or nodes > density.nodes else None


def reference_density(model: Diffusion, density: Density) -> Density | None:
    """A density nearer to the exact law, to measure this one by. None if this one is exact."""
    if isinstance(density, Pooled):
        return _beyond_pooled(model, density)
    if isinstance(density, GridFilter):
        return _finer_filter(model, density)
    if isinstance(density, Kalman):
        by_grid = density == Kalman() and _grid_does_better(model)
        return GridFilter() if by_grid else finer_kalman(model, density)
    if isinstance(density, KalmanMixture):
        within = finer_kalman(continuous(model), density.within)
        return density.reference(model, within or density.within)
    if isinstance(density, Laplace):
        return _beyond_laplace(model, density)
    model = in_a_step(model)
    if isinstance(density, WithJumps):
        between = reference_density(between_jumps(model), density.density)
        return WithJumps(between or density.density, 2 * density.level)
    if has_exact_law(model):
        return None if isinstance(density, Exact) else Exact()
    if has_several_states(model):
        if not isinstance(density, Expansion):
            return plain_density(model)
        change = 1 if density.order < highest_order(model) else -1
        return dataclasses.replace(density, order=density.order + change)
    match density:
        case Fourier():
            return None
        case FokkerPlanck(nodes=nodes):
            return FokkerPlanck(nodes=2 * nodes if 2 * nodes <= MAX_NODES else nodes // 2)
        case Expansion(order=order) if order + 2 <= MAX_ORDER:
            # Two orders, since one term alone can happen to leave the estimate where it is.
            return dataclasses.replace(density, order=order + 2, form="log")
        case BridgeExpansion(order=2):
            return BridgeExpansion(3)
        case Expansion() | BridgeExpansion():
            return FokkerPlanck()
    if has_jumps(model):
        return plain_density(model)
    return Expansion(3) if uses_time(model) else FokkerPlanck()


def is_last_resort(density: Density) -> bool:
    """Whether it holds at any step and next to any boundary, so that no other would do better."""
    if isinstance(density, Pooled):
        return isinstance(density.density, Exact | Fourier) or is_last_resort(density.density)
    return isinstance(density, FokkerPlanck | Filter)


def is_on_a_grid(model: Diffusion, density: Density) -> bool:
    is_filtered = isinstance(density, GridFilter) and bool(lower(model).observed)
    return is_filtered or isinstance(density, FokkerPlanck)


def grid_may_resolve(model: Diffusion, density: Density) -> bool:
    """Whether the grid may resolve what an exact density could not: data next to a boundary."""
    form = isinstance(density, Fourier) and affine_form(model)
    return bool(form and not form.is_gaussian)


def fallback_filter(model: Diffusion, density: Density) -> Density | None:
    """For a grid that has lost the state at any size, or a search that has found no mode."""
    system = lower(model)
    if not system.observed or system.switches or not isinstance(density, GridFilter | Laplace):
        return None
    if not has_normal_errors(system.observed):
        return Laplace() if isinstance(density, GridFilter) else None
    if system.shows_exact_states:  # then it could not find the hidden state
        return None
    return finer_kalman(model, Kalman()) or Kalman(substeps=1)


def successor(
    model: Diffusion, density: Density, measured_by: Density, distance: float
) -> Density | None:
    """What to fit with next, after an estimate at this distance from the exact one.

    The distance is in standard errors, and NaN after a fit that failed.
    """
    if isinstance(density, Pooled):
        return _after_pooled(model, density, measured_by, distance)
    if isinstance(density, Kalman):
        is_new = (density.substeps or 1) < 64 and density.passes < 27
        return measured_by if is_new and not math.isnan(distance) else None
    if isinstance(density, WithJumps):
        return measured_by if density.level < 4 and not math.isnan(distance) else None
    if isinstance(density, KalmanMixture) and isinstance(measured_by, KalmanMixture):
        is_finer = (measured_by.level, measured_by.memory) > (density.level, density.memory)
        is_new = is_finer and measured_by.is_affordable(model)
        return measured_by if is_new and not math.isnan(distance) else None
    if isinstance(density, Laplace):  # substeps are all that can be refined
        substeps = 2 * (density.substeps or USUAL_SUBSTEPS)
        is_worth_it = distance > _LAPLACES_OWN and substeps <= 32 and not is_linear(model)
        return Laplace(substeps=substeps) if is_worth_it else None
    if isinstance(density, GridFilter):
        is_new = not math.isnan(distance) and density.nodes < 192
        return measured_by if is_new and not isinstance(density.density, FokkerPlanck) else None
    if has_several_states(model):
        rises = getattr(measured_by, "order", 0) > getattr(density, "order", 0)
        return measured_by if rises and distance < 3 else None
    if is_last_resort(density):
        return None if math.isnan(distance) else finer(density)
    # A move of over a standard error means that the series diverges: more terms will not help.
    has_more_terms = isinstance(density, Expansion | BridgeExpansion) and density.order < 4
    return measured_by if has_more_terms and distance < 1 else FokkerPlanck()


def likely_successor(model: Diffusion, density: Density) -> Density | None:
    """One pass over a panel that is not linear in its states, as par yields are, seldom serves."""
    if density == Kalman() and not is_measured_linearly(model):
        return finer_kalman(model, Kalman())
    return None


def compacted(model: Diffusion, density: Density, data: Transitions) -> Transitions:
    """The data with its repeats merged, where the density is slow enough for that to pay."""
    return (
        data.without_repeats()
        if isinstance(density, FokkerPlanck) and not uses_time(model)
        else data
    )


def values_in_a_batch(model: Diffusion, density: Density | None) -> int:
    """How many observations of fits that run side by side still fit in the processor's cache."""
    if isinstance(density, GridFilter):
        return (not lower(model).observed) and values_in_a_batch(model, density.within(model))
    if isinstance(density, FokkerPlanck | Laplace):
        return 0  # one grid fills it
    return 2**12 if isinstance(density, Expansion | BridgeExpansion | Fourier) else 2**14


def over_any_step(model: Diffusion) -> Density | None:
    """A density of one state that holds at any horizon, if there is one that is quick."""
    density = plain_density(model)
    if not isinstance(density, Expansion | BridgeExpansion):
        return density
    return None if uses_time(model) else FokkerPlanck()
