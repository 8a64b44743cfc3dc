"""Run an estimator's compiled search: once, or again from wherever another maximum may lie."""

import functools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jaxdiff._estimation.problem import Problem
from jaxdiff._estimation.result import Estimate, Status, details
from jaxdiff._estimation.starts.automatic import automatic_starts
from jaxdiff._estimation.starts.restarts import may_have_other_maxima, restarts
from jaxdiff._filters.choice import is_on_a_grid
from jaxdiff._fitting.outcome import OPTIMISE_AFTER
from jaxdiff._fitting.remarks import quantities
from jaxdiff._inference.delta import Derived, delta_method
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._runtime.shapes import Data
from jaxdiff._runtime.tracing.compiled import compiled

_ROUNDS = 6  # of restarts, which go on while one of them does better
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
def _starts(data: Data, problem: Problem) -> list[Diffusion]:
    return automatic_starts(problem.coordinates, data)


def may_need_restarts(problem: Problem) -> bool:
    """A start that the user gave is the only one."""
    return problem.automatic and may_have_other_maxima(problem.coordinates)


def _starts_apart(problem: Problem) -> bool:
    """Then one search serves any start, and the start is not optimised along with a grid."""
    template = problem.coordinates.template
    has_grid = problem.density is not None and is_on_a_grid(template, problem.density)
    return may_need_restarts(problem) or (problem.automatic and has_grid)


def prepare_search(problem: Problem, data: Data, runs: int) -> None:
    if _starts_apart(problem):
        _solve.prepare(data, problem.from_start(problem.coordinates.template), runs=runs)
        _starts.prepare(data, problem, runs=runs)
    else:
        _solve.prepare(data, problem, runs=runs)


def _has_maximum(end: End) -> bool:
    return bool(end.estimate.status == Status.converged or details(end.estimate).is_on_edge)


def best_end(problem: Problem, data: Data) -> End:
    if not _starts_apart(problem):
        return _solve(data, problem)

    def ends_from(starts: Sequence[Diffusion]) -> list[End]:
        return list(_solve.each((data,), map(problem.from_start, starts), runs=1))

    def merit(end: End) -> float:
        return float(np.nan_to_num(problem.merit(end.estimate), nan=-np.inf))

    ends = ends_from(_starts(data, problem))
    best = max(ends, key=merit)
    is_promising = _has_maximum(best) or best.estimate.status == Status.out_of_steps
    if not (is_promising and may_need_restarts(problem)):
        return best
    tried: set[Hashable] = set()
    for _ in range(_ROUNDS):
        offered = restarts(best.estimate.model, data)
        ends += ends_from([start for key, start in offered.items() if key not in tried])
        tried.update(offered)
        ends = [end for end in ends if _has_maximum(end)]
        if merit(highest := max(ends, key=merit, default=best)) < merit(best) + _APART:
            break
        best = highest
    leads = [merit(best) - merit(end) for end in ends]
    return best._replace(lead=min((lead for lead in leads if lead > _APART), default=None))
