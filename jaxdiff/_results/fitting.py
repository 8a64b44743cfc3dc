"""`fit`: check the input, estimate, and move to a better density if the data needs one."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

from jaxdiff._data.dataset import Dataset, dataset
from jaxdiff._densities.density import Density
from jaxdiff._densities.exact import Exact
from jaxdiff._densities.expansion import Expansion
from jaxdiff._densities.fokker_planck import FokkerPlanck
from jaxdiff._errors import FitWarning
from jaxdiff._estimators.estimate import Problem
from jaxdiff._estimators.estimator import Estimate, Estimator
from jaxdiff._estimators.mle import MLE
from jaxdiff._estimators.status import Status
from jaxdiff._inference.delta import delta_method
from jaxdiff._inference.reversion import level_and_half_life
from jaxdiff._laws.transitions import Transitions
from jaxdiff._models.closed_forms import closed_forms, underlying
from jaxdiff._models.diffusion import Diffusion
from jaxdiff._models.structure import uses_time
from jaxdiff._results import cautions
from jaxdiff._results.checks import check_data, check_values
from jaxdiff._results.estimates import Extras
from jaxdiff._results.fit import Fit
from jaxdiff._tracing.compiled import compiled


@compiled
def _solve(problem: Problem, transitions: Transitions) -> tuple[Estimate, Extras]:
    result, coordinates = problem.solve(transitions), problem.coordinates
    base = underlying(result.model)
    ratio = closed_forms(base).feller_ratio
    reversion = delta_method(
        lambda model: level_and_half_life(model, transitions.mean(transitions.x0)),
        coordinates,
        coordinates.vector(result.model),
        result.covariance,
    )
    return result, Extras(jnp.asarray(ratio(base) if ratio else jnp.inf), *reversion)


def _with_density(problem: Problem, density: Density) -> Problem:
    assert isinstance(problem.method, MLE)
    return dataclasses.replace(problem, method=MLE(density, problem.method.optimizer))


def _fit_once(problem: Problem, data: Dataset) -> Fit:
    """One estimator with one density, on as many nodes as that needs."""
    transitions = data.transitions()
    density = problem.method.density if isinstance(problem.method, MLE) else None
    if isinstance(density, FokkerPlanck) and not uses_time(problem.coordinates.template):
        transitions = transitions.without_repeats()
    result, extras = _solve(problem, transitions)
    refined = density._refined() if density and result.status == Status.unresolved else None
    if refined:
        return _fit_once(_with_density(problem, refined).from_start(result.model), data)
    return Fit(problem, data, result, extras)


def _is_settled(fit: Fit) -> bool:
    """Whether a better density would leave the answer, or the failure, as it is."""
    if fit.converged:
        return fit.accuracy < cautions.ACCURATE
    if fit.status in (Status.invalid, Status.negative_slope):
        return True
    if isinstance(fit._density, FokkerPlanck):
        return fit.status not in (Status.out_of_steps, Status.not_finite, Status.unresolved)
    # A table cannot see a zero of the diffusion beside the data, at this order or the next.
    blind = fit.status in (Status.unresolved, Status.vanishing_diffusion)
    return not blind and fit._next_step.change < cautions.ACCURATE


def _next_density(fit: Fit) -> Density | None:
    density = fit._density
    if isinstance(density, Expansion):
        # A move of over a standard error means that the series diverges: more terms will not help.
        promising = density.order < 4 and fit.accuracy < 1
        return fit._next_step.density if promising else FokkerPlanck()
    return density._refined() if density and fit.converged else None


def _fit_accurately(problem: Problem, data: Dataset) -> Fit:
    """Raise the expansion's order, and then turn to the grid, until the estimate holds still."""
    last = _fit_once(problem, data)
    estimates: list[Fit] = []
    while not _is_settled(last):
        if last.converged:
            estimates.append(last)
        density = _next_density(last)
        if density is None:
            return min(reversed(estimates), key=lambda fit: fit.accuracy, default=last)
        better = _with_density(problem, density)
        close = [fit for fit in estimates if fit.accuracy < 10]
        last = _fit_once(better.from_start(close[-1].model) if close else better, data)
    return last


def fit_dataset(problem: Problem, data: Dataset, *, choose_density: bool) -> Fit:
    check_data(problem, data)
    method = problem.method
    if not (choose_density and isinstance(method, MLE)) or isinstance(method.density, Exact):
        return _fit_once(problem, data)
    result = _fit_accurately(problem, data)
    if result.converged and not _is_settled(result):
        result._cautions.append(cautions.inaccurate(result.accuracy, automatic=True))
    return result


def fit(
    model: Diffusion | type[Diffusion],
    data: Any,
    method: Estimator | None = None,
    *,
    dt: Any = None,
    fixed: Mapping[str, float] | None = None,
) -> Fit:
    """Fit a model to a series.

    Args:
        model: A class, for a start from the data, or an instance that gives the start.
        data: A Series with dates, an array or list with `dt`, or `Observations`.
        method: The estimator. By default it is maximum likelihood, with the exact density or else
            the cheapest one whose estimate is within 0.05 standard errors of the exact one.
        dt: The time between observations, if not what the dates say.
        fixed: Parameters to hold, such as `{"gamma": 1.5}`.

    Raises:
        DataError: If the data is unusable, or outside the model's domain.
        ModelError: If the model, the method or `fixed` is unusable.

    A fit that fails comes back with `converged` false, after a `FitWarning`.
    """
    problem = Problem.of(model, method, fixed)
    check_values(problem.coordinates.template, jointly=not problem.automatic)
    open_choice = getattr(method, "density", None) is None
    result = fit_dataset(problem, dataset(data, dt), choose_density=open_choice)
    for caution in result._cautions:
        warnings.warn(caution, FitWarning, stacklevel=2)
    return result
