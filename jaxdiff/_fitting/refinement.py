"""Search from each start, and move to a better density for as long as the data needs one."""

import dataclasses
import functools
import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np

from jaxdiff._data.dataset import Dataset
from jaxdiff._estimation.estimator import Estimator
from jaxdiff._estimation.mle import MLE
from jaxdiff._estimation.problem import Problem
from jaxdiff._estimation.result import Estimate, Status, details
from jaxdiff._estimation.starts.automatic import automatic_starts
from jaxdiff._estimation.starts.restarts import may_have_other_maxima, restarts
from jaxdiff._estimation.training import Training
from jaxdiff._filters.choice import (
    compacted,
    fallback_filter,
    finer,
    grid_may_resolve,
    is_last_resort,
    is_on_a_grid,
    likely_successor,
    successor,
)
from jaxdiff._filters.columns import padded
from jaxdiff._filters.laplace.filter import Laplace
from jaxdiff._fitting.data_checks import check_request
from jaxdiff._fitting.networks import outcome_class, train
from jaxdiff._fitting.outcome import OPTIMISE_AFTER, Outcome, prepare_accuracy
from jaxdiff._fitting.problems import on_series
from jaxdiff._fitting.remarks import HOPELESS, hopeless, outlier, quantities
from jaxdiff._inference.delta import ACCURATE, Derived, delta_method
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.diffusion import Diffusion, name_of
from jaxdiff._model.structure.facts import uses_time
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.progress import waiting
from jaxdiff._runtime.shapes import Data
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._transitions.affine.fourier import Fourier
from jaxdiff._transitions.density import Density

_ROUNDS = 6  # of restarts, which go on while one of them does better
_FILTERS_FAULTS = Status.out_of_steps, Status.not_finite, Status.unresolved, Status.no_mode
_REPLACED = "GMM gave no estimate ({}), so the fit went on to the likelihood."
_APART = 0.01  # in the log-likelihood: closer ends are one maximum


class End(NamedTuple):
    estimate: Estimate
    derived: Derived
    lead: float | None = None  # over the next highest maximum, if another was found


@functools.partial(compiled, optimise_after=OPTIMISE_AFTER)
def _solve(data: Data, problem: Problem) -> End:
    result, coordinates = problem.solve(data), problem.coordinates
    derived = functools.partial(quantities, data=data)
    vector = coordinates.vector(result.model)
    return End(result, delta_method(derived, coordinates, vector, result.covariance))


@functools.partial(compiled, optimise_after=OPTIMISE_AFTER)
def starts_of(data: Data, problem: Problem) -> list[Diffusion]:
    return automatic_starts(problem.coordinates, data)


def may_need_restarts(problem: Problem) -> bool:
    """A start that the user gave is the only one."""
    return problem.automatic and may_have_other_maxima(problem.coordinates)


def _compiles_starts_separately(problem: Problem) -> bool:
    """Then restarts share one search, and a start is not optimised along with a grid."""
    template = problem.coordinates.template
    has_grid = problem.density is not None and is_on_a_grid(template, problem.density)
    has_grid |= isinstance(problem.density, Laplace)
    return may_need_restarts(problem) or (problem.automatic and has_grid)


def prepare_search(problem: Problem, data: Data, runs: int) -> None:
    if _compiles_starts_separately(problem):
        _solve.prepare(data, problem.from_start(problem.coordinates.template), runs=runs)
        starts_of.prepare(data, problem, runs=runs)
    else:
        _solve.prepare(data, problem, runs=runs)


def _has_maximum(end: End) -> bool:
    return bool(end.estimate.status == Status.converged or details(end.estimate).is_on_edge)


def best_end(problem: Problem, data: Data) -> End:
    if not _compiles_starts_separately(problem):
        return _solve(data, problem)

    def ends_from(starts: Sequence[Diffusion]) -> list[End]:
        return list(_solve.each((data,), map(problem.from_start, starts), runs=1))

    def merit(end: End) -> float:
        return float(np.nan_to_num(problem.merit(end.estimate), nan=-np.inf))

    ends = ends_from(starts_of(data, problem))
    best = max(ends, key=merit)
    is_promising = _has_maximum(best) or best.estimate.status == Status.out_of_steps
    if not (is_promising and may_need_restarts(problem)):
        return best
    tried: set[Hashable] = set()
    for _ in range(_ROUNDS):
        offered = restarts(Coordinates(best.estimate.model, problem.coordinates.names), data)
        ends += ends_from([start for key, start in offered.items() if key not in tried])
        tried.update(offered)
        ends = [end for end in ends if _has_maximum(end)]
        if merit(highest := max(ends, key=merit, default=best)) < merit(best) + _APART:
            break
        best = highest
    leads = [merit(best) - merit(end) for end in ends]
    return best._replace(lead=min((lead for lead in leads if lead > _APART), default=None))


_LONG = 8192  # a longer series is optimised at once


def prepare_fit(problem: Problem, series: Dataset, *, density_is_open: bool) -> Data:
    """Start compiling a fit and its check of accuracy side by side. Returns the fit's data."""
    model, density = problem.coordinates.template, problem.density
    data = padded(model, series.observations)
    if isinstance(problem.method, Training):
        return data
    compact = compacted(model, density, data) if density else data
    runs = OPTIMISE_AFTER + 1 if series.nobs > _LONG else 1
    prepare_search(problem, compact, runs)
    if density_is_open:
        prepare_accuracy(problem, data, runs)
        if density and series.values.ndim > 1 and (likely := likely_successor(model, density)):
            later = problem.with_density(likely).from_start(model)
            prepare_search(later, data, runs)
            prepare_accuracy(later, data, runs)
    return compact


def _has_hopeless_move(series: Dataset) -> bool:
    wild = outlier(series)
    return wild is not None and wild.size > HOPELESS


def _fit_once(problem: Problem, series: Dataset, density_is_open: bool) -> Outcome:
    """One estimator with one density, on as many nodes as that needs."""
    density = problem.density
    data = prepare_fit(problem, series, density_is_open=density_is_open)
    result, derived, lead = best_end(problem, data)
    if result.status != Status.converged and (why := hopeless(derived)):
        result = eqx.tree_at(lambda each: each.status, result, np.asarray(why.value))
    refined = finer(density) if density and result.status == Status.unresolved else None
    if refined and not (isinstance(density, Fourier) and _has_hopeless_move(series)):
        return _fit_once(
            problem.with_density(refined).from_start(result.model), series, density_is_open
        )
    return outcome_class(problem, series)(problem, series, result, derived, density_is_open, lead)


def _is_settled(fit: Outcome) -> bool:
    """Whether a better density would leave the answer, or the failure, as it is."""
    density = fit.problem.density
    if density and fit.status is Status.unresolved and grid_may_resolve(fit.model, density):
        return False
    if not (density and fit.is_approximate) or fit.status in (
        Status.invalid,
        Status.negative_slope,
    ):
        return True
    if fit.converged or (fit.is_on_edge and is_last_resort(density)):
        return fit.accuracy < ACCURATE
    if hopeless(fit.derived):
        return True
    if is_last_resort(density):
        return fit.status not in _FILTERS_FAULTS
    # A table cannot see a zero of the diffusion beside the data, at this order or the next.
    blind = fit.status in (Status.unresolved, Status.vanishing_diffusion)
    return not blind and bool(fit.measured[1].change < ACCURATE)


def _fit_accurately(problem: Problem, series: Dataset) -> Outcome:
    """Raise the expansion's order, and then turn to the grid, until the estimate holds still."""
    last = _fit_once(problem, series, True)
    estimates: list[Outcome] = []
    tried: list[Density] = []
    while not _is_settled(last) and (used := last.problem.density):
        tried.append(used)
        # An expansion's edge may be its own doing, and only the grid can tell.
        is_measured = last.converged or (last.is_on_edge and is_last_resort(used))
        if is_measured:
            estimates.append(last)
        better, distance = (last.measured[0], last.accuracy) if is_measured else (used, math.nan)
        density = successor(last.model, used, better, distance)
        if last.status in (Status.unresolved, Status.no_mode):
            density = density or fallback_filter(last.model, used)
        if density is None or density in tried:
            return min(reversed(estimates), key=lambda fit: fit.accuracy, default=last)
        again = problem.with_density(density)
        close = [fit for fit in estimates if fit.converged and fit.accuracy < 10]
        last = _fit_once(again.from_start(close[-1].model) if close else again, series, True)
    return last


def fit_series(problem: Problem, series: Dataset, *, density_is_open: bool) -> Outcome:
    check_request(problem := on_series(problem, series), series)
    with waiting(f"fitting {name_of(problem.coordinates.template)}"):
        if isinstance(problem.method, Training):
            return train(problem, series, density_is_open)
        if density_is_open:
            return _fit_accurately(problem, series)
        return _fit_once(problem, series, False)


def falls_back_to_mle(problem: Problem) -> bool:
    """Whether a likelihood stands behind this default estimator."""
    return problem.density is None and not uses_time(problem.coordinates.template)


def _fit_by_default(problem: Problem, series: Dataset) -> Outcome:
    """Four moments cannot identify most laws of jumps, so a likelihood stands behind GMM."""
    first, model = fit_series(problem, series, density_is_open=True), problem.coordinates.template
    if first.converged or not falls_back_to_mle(problem):
        return first
    method = MLE().prepare(model, problem.coordinates.names)
    try:
        second = fit_series(
            dataclasses.replace(problem, method=method), series, density_is_open=True
        )
    except ModelError:  # it has no likelihood at these steps
        return first
    return dataclasses.replace(second, replaces=_REPLACED.format(first.status.name))


def fit_as_asked(problem: Problem, series: Dataset, method: Estimator | None) -> Outcome:
    if method is None:
        return _fit_by_default(problem, series)
    return fit_series(problem, series, density_is_open=leaves_density_open(method))


def leaves_density_open(method: Estimator | None) -> bool:
    return getattr(method, "density", None) is None
