"""A model with the data's covariates in its fields, and the checks that it has all it needs."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

from jaxdiff._data.covariates import Schedules
from jaxdiff._data.dataset import Dataset
from jaxdiff._data.observations import Observations, covariates_of
from jaxdiff._data.schedule import Schedule
from jaxdiff._model.covariates import declared, lacking, schedules_in, with_schedules
from jaxdiff._model.diffusion import Diffusion, name_of
from jaxdiff._model.observed import BuiltIn
from jaxdiff._model.system import lower
from jaxdiff._runtime.errors import DataError, ModelError
from jaxdiff._runtime.tracing.precision import is_traced
from jaxdiff._runtime.tracing.pytrees import with_fields

Model = TypeVar("Model", bound=Diffusion)


def _needed(model: Diffusion, name: str, each: Schedule, seen: Any, lasts: Any) -> Any:
    """A process needs every step's values, and a measurement those of the values that are seen."""
    (dynamics, _, observed), shape = lower(model), each.values.shape
    dates, pieces = np.indices(shape)[:2]
    is_read = name in declared(observed) or not isinstance(observed, BuiltIn | None)
    is_by_series = shape[2:] == seen.shape[1:] and name not in declared(dynamics)
    seen = seen if is_by_series else seen.any(axis=1).reshape(-1, *[1] * (len(shape) - 2))
    in_steps = ~np.isin(dates, shape[0] - 1 if lasts is None else lasts) & (
        name in declared(dynamics)
    )
    return in_steps | (seen[:, None] & (pieces == 0) & is_read)


def _seen(values: Any) -> Any:
    return (values == values).reshape(len(values), -1)


def require_complete(
    model: Diffusion, given: Schedules, values: Any, where: Callable[[int], str], lasts: Any = None
) -> None:
    """For dates that have these `values`. No step begins at the `lasts` of several subjects."""
    for name in declared(model).keys() & given.keys():
        each = given[name]
        if is_traced((each, values)):
            continue
        is_missing = ~np.isfinite(each.values) & _needed(model, name, each, _seen(values), lasts)
        for row, piece, *_ in np.argwhere(is_missing)[:1]:
            kind = "finite " * bool(np.isinf(each.values[row]).any())
            raise DataError(
                f"The covariate {name!r} has no {kind}value "
                f"{'in the step that begins ' * bool(piece)}{where(row)}, where the model needs "
                "one. Fill it in, as ffill() does if the last value holds, or use other dates."
            )


def require_declared(models: Iterable[Diffusion], given: Schedules) -> None:
    """Covariates that no model reads would be ignored. A table may hold spare ones."""
    if given and not any(declared(model).keys() & given.keys() for model in models):
        raise ModelError(
            f"No model here reads the covariates {', '.join(given)}. Declare one as a field with "
            "jaxdiff.covariate(), or leave covariates out."
        )


def with_covariates_in(
    model: Model, given: Schedules, values: Any, length: int | None = None, lasts: Any = None
) -> Model:
    """For dates that have these `values`, padded to `length` if that is given."""
    if not declared(model):
        return model
    own = {}
    for name in declared(model).keys() & given.keys():
        each = given[name]
        xp = jnp if is_traced((each, values)) else np
        # What is not needed must still be a number, or a derivative would be NaN.
        is_spare = xp.isnan(each.values) & ~_needed(model, name, each, _seen(values), lasts)
        usual = xp.nan_to_num(xp.max(xp.nan_to_num(each.values, nan=-np.inf)), neginf=1.0)
        each = with_fields(each, values=xp.where(is_spare, usual, each.values))
        own[name] = each.padded(length) if length else each
    model = with_schedules(model, own)
    for name in lacking(model):
        raise DataError(
            f"{name_of(model)} needs the covariate {name!r}, but "
            + (f"those given are {', '.join(given)}. " if given else "none is given. ")
            + f"Add it to covariates=, or hold it at one value, with {name}=... in the model."
        )
    if lower(model).is_curve and schedules_in(model):
        raise ModelError(
            "Yields() would need the future of the covariates. Hold them at one value, or write a "
            "jaxdiff.Measurement that gives the yields from their present values."
        )
    return model


def bound(model: Model, observations: Observations, length: int | None = None) -> Model:
    return with_covariates_in(model, covariates_of(observations), observations.values, length)


def on_dataset(model: Model, series: Dataset) -> Model:
    """`bound`, for checked data. A value that is missing is an error."""
    given, lasts = (series.covariates, series.values), series.lasts
    require_complete(model, *given, series.where, lasts)
    length = round_length(len(series.labels)) if lasts.size == 1 else None
    return with_covariates_in(model, *given, length, lasts)


def round_length(dates: int) -> int:
    """One of a few lengths of a schedule, so that compiled code is shared."""
    return max(512, 2 ** (dates - 1).bit_length())
