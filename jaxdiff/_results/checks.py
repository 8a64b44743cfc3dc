"""What the labelled layer refuses before it computes anything."""

import numpy as np

from jaxdiff._data.dataset import Dataset
from jaxdiff._errors import DataError, ModelError
from jaxdiff._estimators.estimate import Problem
from jaxdiff._estimators.gmm import GMM
from jaxdiff._models import parameters
from jaxdiff._models.diffusion import Diffusion, domain


def check_values(model: Diffusion) -> None:
    """Each parameter is a single number inside its bounds."""
    values = parameters.values(model)
    for name, declared in parameters.declarations(model).items():
        value = np.asarray(values[name])
        if value.ndim or not declared.bounds.contains(value):
            raise ModelError(
                f"{type(model).__name__}'s {name} must be one number in {declared.bounds}, "
                f"not {value}."
            )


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
