"""`fit`: check the input, estimate, and say what needs care."""

import warnings
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxdiff._data.dataset import Dataset, dataset
from jaxdiff._errors import FitWarning
from jaxdiff._estimators.estimate import Problem
from jaxdiff._estimators.estimator import Estimate, Estimator
from jaxdiff._estimators.status import Status
from jaxdiff._models.diffusion import Diffusion, offered
from jaxdiff._numerics.sample import Sample
from jaxdiff._results import cautions
from jaxdiff._results.checks import check_data, check_values
from jaxdiff._results.fit import Fit


@eqx.filter_jit
def _solve(problem: Problem, sample: Sample) -> tuple[Estimate, Array]:
    result = problem.solve(sample)
    base = offered(result.model, "_base")
    ratio = offered(base() if base else result.model, "_feller_ratio")
    return result, ratio() if ratio else jnp.array(jnp.inf)


def fit_dataset(problem: Problem, data: Dataset) -> Fit:
    names = problem.coordinates.names
    check_data(problem.coordinates.template, data, len(names))
    result, feller_ratio = jax.device_get(_solve(problem, data.sample()))
    if result.status == Status.converged:
        return Fit(problem, data, result, cautions.feller(feller_ratio))
    return Fit(problem, data, result, [cautions.failure(result, names)])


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
        method: The estimator; maximum likelihood by default.
        dt: The time between observations, if not what the dates say.
        fixed: Parameters to hold, such as `{"gamma": 1.5}`.

    Raises:
        DataError: If the data is unusable, or outside the model's domain.
        ModelError: If the model, the method or `fixed` is unusable.

    A fit that fails comes back with `converged` false, after a `FitWarning`.
    """
    problem = Problem.of(model, method, fixed)
    check_values(problem.coordinates.template)
    result = fit_dataset(problem, dataset(data, dt))
    for caution in result._cautions:
        warnings.warn(caution, FitWarning, stacklevel=2)
    return result
