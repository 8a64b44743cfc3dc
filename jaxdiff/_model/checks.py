"""What the labelled layer refuses of a model, before it computes anything."""

import numpy as np

from jaxdiff._model import parameters
from jaxdiff._model.closed_forms import closed_forms, is_valid
from jaxdiff._model.diffusion import Diffusion, domain, name_of
from jaxdiff._model.knots import require_knots
from jaxdiff._model.system import process_of
from jaxdiff._model.vector import contains, has_several_states, states_of
from jaxdiff._runtime.errors import DataError, ModelError
from jaxdiff._runtime.shapes import Numbers
from jaxdiff._runtime.tracing.precision import as_float


def check_values(model: Diffusion, *, jointly: bool = True) -> None:
    """Each parameter is a single number inside its bounds, and `jointly` they make a process."""
    values = parameters.values(model)
    for name, declared in parameters.declarations(model).items():
        value = np.asarray(values[name])
        if value.ndim or not declared.bounds.contains(value):
            raise ModelError(
                f"{name_of(model)}'s {name} must be one number in {declared.bounds}, not {value}."
            )
    if jointly:
        require_knots(model)
    if jointly and closed_forms(model).mapped and not is_valid(model):
        raise ModelError(
            f"{model!r} is not valid: the process that it is a map of is out of bounds. "
            f"help(jaxdiff.{type(model).__name__}) gives the conditions."
        )


def check_start(model: Diffusion, x0: Numbers | None) -> None:
    process = process_of(model)
    if x0 is not None and has_several_states(process):
        named = states_of(process)
        if np.shape(x0) != (len(named),) or not contains(process, as_float(x0)):
            listed = ", ".join(f"{name} in {each}" for name, each in named.items())
            raise DataError(f"The start must give {listed}, and not {x0}.")
        return
    states = domain(process)
    if x0 is not None and not (np.ndim(x0) == 0 and states.contains(x0)):
        raise DataError(f"The start must be one number in {states}, not {x0}.")
