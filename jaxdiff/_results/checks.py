"""What the labelled layer refuses before it computes anything."""

import numpy as np

from jaxdiff._data.dataset import Dataset
from jaxdiff._errors import DataError, ModelError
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


def check_data(model: Diffusion, data: Dataset, free: int) -> None:
    name = type(model).__name__
    if data.nobs <= free:
        raise DataError(
            f"The data has too few observations: {data.nobs + 1}, where the {free} free "
            f"parameters of {name} need at least {free + 2}. Use a longer series."
        )
    data.require_inside(domain(model), name)
