"""Refuse data that the model could not have made, or that is too short to estimate it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._catalogue.curves.yields import Yields
from jaxdiff._data.dataset import Dataset
from jaxdiff._data.observations import require_one_series
from jaxdiff._data.series import Panel
from jaxdiff._estimation.problem import Problem
from jaxdiff._filters.columns import padded
from jaxdiff._model.diffusion import Diffusion, name_of, typical_of
from jaxdiff._model.initial import InitialState, has_initial_state
from jaxdiff._model.observed import StateSpace, writes_law
from jaxdiff._model.periods import require_period
from jaxdiff._model.series_laws import series_law
from jaxdiff._model.system import lower, process_of
from jaxdiff._model.vector import has_several_states, states_of
from jaxdiff._runtime.errors import DataError
from jaxdiff._runtime.shapes import Scalar
from jaxdiff._runtime.tracing.compiled import compiled


def any_state(process: Diffusion) -> np.ndarray:
    """One inside the ranges, and off zero, where a coefficient may vanish."""
    return np.array([v.interior + 0.25 * (not v.bounded) for v in states_of(process).values()])


def _check_yields(yields: Yields, series: Dataset) -> None:
    count, sizes = yields.schedule().ends.size, np.abs(series.table[~np.isnan(series.table)])
    if count != series.table.shape[1]:
        raise DataError(
            f"There are {count} maturities, but the data has {series.table.shape[1]} series."
        )
    if np.median(sizes) > 0.3 or sizes.max() > 1:
        raise DataError(
            f"The yields reach {sizes.max():g}, so they look like percent. They must be "
            "decimals: read them with percent=True (--percent)."
        )


@compiled
def _could_give(model: StateSpace, data: Panel) -> tuple[Array, Array]:
    """For each value, whether the law could give it; for each date, whether it takes its gaps."""
    process = process_of(model)
    law_at, x = series_law(model.observed, process), jnp.asarray(any_state(process))

    def one(values: Array, seen: Array, t: Scalar) -> tuple[Array, Array]:
        law = law_at(x, t)
        return law.could_give(values) | ~seen, law.takes_gaps(seen)

    return jax.vmap(one)(data.values, data.mask, data.times)


def _check_law(model: Any, series: Dataset) -> None:
    found = _could_give(typical_of(model), padded(typical_of(model), series.observations))
    is_possible, takes_gaps = (np.asarray(each)[: len(series.labels)] for each in found)
    name = type(lower(model).observed).__name__
    for row, column in np.argwhere(~is_possible)[:1]:
        raise DataError(
            f"The law of {name} cannot give the value {series.table[row, column]:g} "
            f"{series.where(row)}{f' in {series.names[column]}' * (series.values.ndim > 1)}. "
            f"Correct it and any others, {np.sum(~is_possible)} in all, or use another law."
        )
    for row in np.flatnonzero(~takes_gaps)[:1]:
        raise DataError(
            f"Only some series have a value {series.where(row)}, and the law of {name} has no "
            "marginals. Drop such dates, or use a multivariate normal or Student's law."
        )


def _check_initial_state(model: Diffusion, series: Dataset) -> None:
    system, timing = lower(model), series.observations
    first = float(np.min(timing.times)) - system.is_averaged * np.ravel(timing.dt)[0]
    is_exact = system.shows_exact_states and InitialState.of(process_of(model)).is_known
    if first < -1e-12 or (is_exact and first <= 0):
        raise DataError(
            f"{name_of(model)} has its initial_state at t = 0, so the data must begin after that, "
            f"not at t = {first:g}. Give Observations later times, or leave the first date out."
        )


def check_data(model: Diffusion, series: Dataset) -> None:
    """Raise a `DataError` if the model could not have made the series."""
    (dynamics, _, observed), process = lower(model), process_of(model)
    require_period(model, series.observations.dt)
    if lower(model).is_curve:
        _check_yields(observed, series)
    if writes_law(observed):
        _check_law(model, series)
    if has_initial_state(process):
        _check_initial_state(model, series)
    if not (observed or has_several_states(process)):
        require_one_series(series.values)
    if not observed or lower(model).is_noiseless:
        named = list(states_of(process).items())
        for k, i in enumerate(observed.places(process) if observed else range(len(named))):
            whose = name_of(dynamics) + f"'s {named[i][0]}" * (len(named) > 1)
            series.require_inside(named[i][1], whose, k)


def check_request(problem: Problem, series: Dataset) -> None:
    model = problem.coordinates.template
    if (len(series.labels) - series.lasts.size) * series.table.shape[1] <= problem.conditions:
        raise DataError(
            f"The data has too few observations: {series.nobs + 1}, where {name_of(model)} "
            f"by {problem.method!r} needs at least {problem.conditions + 2}. Use a longer series."
        )
    check_data(model, series)
