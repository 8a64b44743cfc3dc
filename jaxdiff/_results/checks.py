"""What the labelled layer refuses before it computes anything."""

import statistics
import warnings
from typing import Any

import numpy as np

from jaxdiff._data.dataset import Dataset
from jaxdiff._errors import DataError, FitWarning, ModelError
from jaxdiff._estimators.estimate import Problem
from jaxdiff._estimators.gmm import GMM
from jaxdiff._models import parameters
from jaxdiff._models.closed_forms import closed_forms, is_valid
from jaxdiff._models.diffusion import Diffusion, domain


def check_values(model: Diffusion, *, jointly: bool = True) -> None:
    """Each parameter is a single number inside its bounds, and `jointly` they make a process."""
    values = parameters.values(model)
    for name, declared in parameters.declarations(model).items():
        value = np.asarray(values[name])
        if value.ndim or not declared.bounds.contains(value):
            raise ModelError(
                f"{type(model).__name__}'s {name} must be one number in {declared.bounds}, "
                f"not {value}."
            )
    if jointly and closed_forms(model).mapped and not is_valid(model):
        raise ModelError(
            f"{model!r} is not valid: the process that it is a map of is out of bounds. "
            f"help(jaxdiff.{type(model).__name__}) gives the conditions."
        )


def check_start(model: Diffusion, x0: Any) -> None:
    states = domain(model)
    if x0 is not None and not (np.ndim(x0) == 0 and states.contains(x0)):
        raise DataError(f"The start must be one number in {states}, not {x0}.")


def check_data(problem: Problem, data: Dataset) -> None:
    model, method = problem.coordinates.template, problem.method
    name = type(model).__name__
    unknowns = method._count if isinstance(method, GMM) else len(problem.coordinates.names)
    if data.nobs <= unknowns:
        raise DataError(
            f"The data has too few observations: {data.nobs + 1}, where {name} by "
            f"{method!r} needs at least {unknowns + 2}. Use a longer series."
        )
    data.require_inside(domain(model), name)


def critical_value(alpha: float) -> float:
    if not 0 < alpha < 1:
        raise ModelError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha}.")
    return statistics.NormalDist().inv_cdf(1 - alpha / 2)


def warn_of_percent(*rates: float) -> None:
    if large := [rate for rate in rates if abs(rate) > 0.5]:
        warnings.warn(
            f"A rate of {large[0]:g} means {large[0]:.0%} a year, so it looks like percent. Prices "
            "need decimals: divide by 100, or read the file with --percent.",
            FitWarning,
            stacklevel=3,
        )
