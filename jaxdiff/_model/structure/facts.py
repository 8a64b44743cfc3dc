"""What a model's code shows: time, degrees, kinks, and zeros that move."""

from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxdiff._model.closed_forms import closed_forms
from jaxdiff._model.covariates import all_held, held, schedules_in
from jaxdiff._model.diffusion import Diffusion, coefficient, domain, drift, explained, volatility
from jaxdiff._model.jumps import has_jumps, intensity_at, jump_coefficients, jump_rates
from jaxdiff._model.observed import shows_states, writes_law
from jaxdiff._model.series_laws import series_means
from jaxdiff._model.structure.traced import CONSTANTS, TIME, Structure, fact, measured, unbatched
from jaxdiff._model.system import lower, process_of
from jaxdiff._model.vector import (
    as_argument,
    covariance_rate,
    drift_vector,
    ends_of,
    has_several_states,
    has_short_rate,
    loadings,
    short_rate,
    states_of,
)
from jaxdiff._numerics.interval import MovingInterval
from jaxdiff._runtime.shapes import Scalar, State
from jaxdiff._runtime.tracing.dependence import Dependence
from jaxdiff._runtime.tracing.smoothness import Entries


class Dependences(NamedTuple):
    """A degree is inf where none is evident."""

    uses_time: bool
    drift_degree: float
    variance_degree: float
    drift_parameters: frozenset[str]
    variance_parameters: frozenset[str]
    jump_parameters: frozenset[str]
    jumps_read_state: bool
    may_end: bool  # whether the diffusion may have a fixed zero that the domain does not declare


def _coefficients(model: Diffusion, x: Scalar, t: Scalar) -> list[PyTree]:
    """The drift, the variance, and then whatever defines the jumps."""
    model = process_of(unbatched(model))
    if has_several_states(model):
        state = x * np.ones(len(states_of(model)))
        jumps = jump_coefficients(model, state, t) if has_jumps(model) else []
        return [drift_vector(model, state, t), covariance_rate(model, state, t), jumps]
    jumps = jump_coefficients(model, x, t) if has_jumps(model) else []
    return [drift(model, x, t), volatility(model, x, t) ** 2, jumps]


@fact
def dependences(structure: Structure) -> Dependences:
    mean, variance, *jumps = structure.read(_coefficients)
    movers = variance.moves_zeros
    # A zero that moves with time is left out: there is no one interval for it.
    fixed_zeros = 0 in variance.reads and TIME not in movers
    return Dependences(
        uses_time=any(TIME in each.reads for each in (mean, variance, *jumps)),
        drift_degree=mean.degree,
        variance_degree=variance.degree,
        drift_parameters=structure.parameters_in(mean),
        variance_parameters=structure.parameters_in(variance),
        jump_parameters=frozenset().union(*map(structure.parameters_in, jumps)),
        jumps_read_state=any(0 in each.reads for each in jumps),
        may_end=fixed_zeros
        and lower(structure.model).is_plain
        and not closed_forms(structure.model).is_piecewise
        and not isinstance(states := domain(structure.model), MovingInterval)
        and (max(movers, default=0) > CONSTANTS or not states.bounded),
    )


def uses_time(model: Diffusion) -> bool:
    return dependences(model).uses_time


def may_end(model: Diffusion) -> bool:
    return dependences(model).may_end


@fact
def _has_polynomial_jumps(structure: Structure, order: int) -> bool:
    # One order at a time: a model may give its moments as one array, which has one degree.
    orders = range(1, order + 1)
    rates = structure.read(lambda model, x, t: [jump_rates(model, x, t, k)[-1] for k in orders])
    return all(rate.degree <= k for k, rate in enumerate(rates, 1))


@fact
def map_parameters(structure: Structure) -> frozenset[str]:
    """The parameters on which the series of the underlying process depends."""
    if not (mapped := closed_forms(structure.model).mapped):
        return frozenset()
    return structure.parameters_in(structure.read(lambda model, x, _: mapped(model).map(x))[0])


class Smoothness(NamedTuple):
    """Of the entries of each method of a process."""

    drift: Entries
    diffusion: Entries
    jumps: list[Entries]


def _methods(model: Diffusion, x: State, t: Scalar) -> Smoothness:
    model, jumps = process_of(unbatched(model)), []
    if has_jumps(model):
        with explained(model, "jump_size", "a NumPyro distribution of one number"):
            law = jax.tree.leaves(held(model, t).jump_size(as_argument(model, x), t))
        jumps = [intensity_at(model, x, t), *filter(eqx.is_array, law)]
    if has_several_states(model):
        root: Any = loadings(model, x, t)
    else:  # with its sign, which `loadings` drops by a kink of its own
        root = coefficient(model, "diffusion", x, t)[None]
    return Smoothness(cast(Any, drift_vector(model, x, t)), root, cast(Any, jumps))


def is_smooth_in_time(model: Diffusion) -> bool:
    """Whether no coefficient passes t through a comparison, a rounding, a lookup or the like."""
    if not uses_time(model):
        return True
    found, time = smoothness_of(model), 1 << len(states_of(process_of(model)))
    return not any(np.any(v.kinks & time) for v in (found.drift, found.diffusion, *found.jumps))


def has_kinked_slopes(model: Diffusion) -> bool:
    """Whether the slope of the drift, or of a user's measurement, may jump as the state moves."""
    process, observed = process_of(model), lower(model).observed
    kinks = [] if closed_forms(process).is_piecewise else [smoothness_of(process).drift.kinks]
    if type(observed).__module__.partition(".")[0] != "jaxdiff":
        kinks.append(_reading_kinks(model))
    return any(np.any(each & (1 << len(states_of(process))) - 1) for each in kinks)


def may_be_undefined(model: Diffusion) -> bool:
    """Whether a coefficient may have no value at some states within their ranges, as √(y − x)."""
    found, states = smoothness_of(model), (1 << len(states_of(model))) - 1
    return bool(np.any(found.drift.ends & states) or np.any(found.diffusion.ends & states))


def is_gaussian_in_time(model: Diffusion) -> bool:
    """Whether the drift is linear and the diffusion free of the state, whatever they do with t."""
    process, known = process_of(model), dependences(model)
    is_free = not has_jumps(process) and bool(np.isinf(ends_of(process)).all())
    return is_free and known.drift_degree <= 1 and known.variance_degree == 0


def _rate(model: Diffusion, x: Array, t: Scalar) -> Scalar:
    return short_rate(unbatched(model), x * np.ones(len(states_of(model))), t)


def is_measured_linearly(model: Diffusion) -> bool:
    """Whether the observations are linear in the state."""
    if shows_states(observed := lower(model).observed) or writes_law(observed):
        return not writes_law(observed)
    return _reading(model).degree <= 1


def is_measured_in_time(model: Diffusion) -> bool:
    """Whether what is seen of a state, or its errors, may change from date to date."""
    if shows_states(observed := lower(model).observed):
        return bool(schedules_in(observed))
    return bool(schedules_in(model)) or writes_law(observed) or TIME in _reading(model).reads


def reads_time(model: Diffusion) -> bool:
    """Whether the process or its measurement does so itself, and not only by its covariates."""
    model = all_held(model)
    return uses_time(model) or bool(lower(model).observed and is_measured_in_time(model))


def is_polynomial(model: Diffusion, order: int) -> bool:
    """Whether the generator maps the polynomials of each degree up to `order` into themselves."""
    known = dependences(model)
    if known.uses_time or known.drift_degree > 1 or (order > 1 and known.variance_degree > 2):
        return False
    return not has_jumps(model) or _has_polynomial_jumps(model, order)


@fact
def _reading(structure: Structure) -> Dependence:
    return structure.read(lambda model, x, t: measured(model, x, t)[0])[0]


@fact
def smoothness_of(structure: Structure) -> Smoothness:
    return structure.entries(_methods)


@fact
def _reading_kinks(structure: Structure) -> np.ndarray:
    def read(model: Diffusion, x: State, t: Scalar) -> Array:
        system = lower(unbatched(model))
        return series_means(system.observed, system.process)(x, t)

    return structure.entries(read).kinks


def is_algebraic(structure: Structure) -> bool:
    """Whether the coefficients keep one form at all states, so that a few states can show it."""
    known = dependences(structure)
    if known.drift_degree <= 1 and known.variance_degree == 0 and not has_jumps(structure.model):
        return True
    found = smoothness_of(structure)
    unproved = [found.drift] * (known.drift_degree > 1) + found.jumps
    unproved += [found.diffusion] * (known.variance_degree > 1)
    return not any(each.bends.any() for each in unproved)


@fact
def rate_uses_time(structure: Structure) -> bool:
    return TIME in structure.read(_rate)[0].reads


@fact
def has_linear_rate(structure: Structure) -> bool:
    """In the states, whatever it does with t."""
    return structure.read(_rate)[0].degree <= 1


def has_algebraic_rate(structure: Structure) -> bool:
    """As `is_algebraic`, for a short rate; which must be free of time too."""
    if not has_short_rate(structure.model) or rate_uses_time(structure):
        return False
    return structure.read(_rate)[0].degree <= 1 or not structure.entries(_rate).bends.any()
