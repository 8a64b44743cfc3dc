"""A fit's estimates on other data, or on more of it."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from jaxdiff._data.appending import appended, in_columns_of
from jaxdiff._data.covariates import by_name
from jaxdiff._data.dataset import Dataset
from jaxdiff._data.inputs import dates_of
from jaxdiff._data.observations import with_covariates
from jaxdiff._data.subjects import Subjects, checked_data
from jaxdiff._filters.choice import choose_density, finer
from jaxdiff._filters.columns import padded
from jaxdiff._filters.covariates import require_declared
from jaxdiff._fitting.data_checks import check_data
from jaxdiff._fitting.outcome import Outcome
from jaxdiff._fitting.problems import whole_dates
from jaxdiff._fitting.refinement import fit_series
from jaxdiff._fitting.remarks import outlier
from jaxdiff._model import parameters
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.covariates import declared, schedules_in, unbound
from jaxdiff._model.diffusion import Diffusion, name_of
from jaxdiff._model.population import is_population
from jaxdiff._model.system import counts_first_date, lower
from jaxdiff._runtime.errors import DataError, FitWarning, ModelError
from jaxdiff._runtime.shapes import Scalar
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._runtime.tracing.pytrees import with_fields
from jaxdiff._storage.contents import on_data
from jaxdiff._transitions.density import likelihood_of
from jaxdiff._transitions.likelihood import Likelihood


@compiled
def _total(likelihood: Likelihood, model: Diffusion) -> Scalar:
    return likelihood.near(model).checked_total(model)


def _model_on(fit: Outcome, series: Dataset) -> Diffusion:
    model: Any = fit.model
    if not is_population(model):
        return on_data(unbound(model), series, None)
    found = on_data(
        unbound(model.typical), series, (model.separate, model.random, model.counts_first)
    )
    if new := parameters.values(found).keys() ^ parameters.values(model).keys():
        raise DataError(
            f"Separate parameters need the same subjects, and {min(new)} is not in both. Fit anew, "
            "or use random=."
        )
    return parameters.replace(found, parameters.values(model))


def applied(fit: Outcome, series: Dataset) -> Outcome:
    """It keeps the estimates and their covariance, and has the likelihood of this series."""
    fit.require_estimate()
    series = whole_dates(series, fit.model)
    if isinstance(series, Subjects):
        series = series.informative(2 - counts_first_date(fit.model))
    model, problem, llf = _model_on(fit, series), fit.problem, np.asarray(np.nan)
    check_data(model, series)
    density = problem.density and choose_density(model, problem.density)
    while density:
        problem = problem.with_density(density)
        likelihood = likelihood_of(model, density, padded(model, series.observations))
        llf = np.asarray(_total(likelihood, model))
        density = finer(density) if np.isnan(llf) else None
    if problem.density and not np.isfinite(llf):
        cause = wild.text if (wild := outlier(series)) else "Check its units, or fit it anew."
        raise DataError(f"The fitted {name_of(model)} has no likelihood of this data. {cause}")
    start = parameters.replace(model, parameters.values(problem.coordinates.template))
    problem = dataclasses.replace(
        problem, coordinates=Coordinates(start, problem.coordinates.names)
    )
    estimate = with_fields(fit.estimate, model=model, llf=llf)
    return dataclasses.replace(
        fit, problem=problem, series=series, estimate=estimate, origin=fit.estimated
    )


def _on_the_same_clock(old: Dataset, new: Dataset) -> Dataset:
    """A model that reads the time counts it from the first year of its own sample."""
    if not (old.dated and new.dated and old.unit_of_time() == "a year"):
        return new
    years = [each.labels.min().astype("datetime64[Y]").astype(int) for each in (old, new)]
    shift = years[1] - years[0] + np.floor(np.min(old.observations.times) + 1e-9)
    later = {k: with_fields(v, times=v.times + shift) for k, v in new.covariates.items()}
    timing = with_fields(new.observations, times=new.observations.times + shift)
    return dataclasses.replace(new, observations=with_covariates(timing, later))


def on_other_data(fit: Outcome, data: Any, dt: Any, clock: str | None, covariates: Any) -> Outcome:
    old, has_subjects = fit.series, isinstance(fit.series, Subjects)
    if getattr(data, "ndim", 1) == 2 and hasattr(data, "columns"):
        data = type(data)(in_columns_of(old, data), data.index, old.names).__finalize__(data)
    try:
        new = checked_data(data, dt, clock, covariates, varies=has_subjects)
    except DataError:
        if dt is not None or old.dated or old.observations.dt.ndim:
            raise
        new = checked_data(
            data, old.step, clock, covariates, varies=has_subjects
        )  # it has no dates
    if new.dated and dt is None and old.dated and old.unit_of_time() != "a year":
        if new.frequency != old.frequency:
            raise DataError("The fit's unit of time is not a year, so give dt in that unit.")
        new = checked_data(data, old.step, clock, covariates, varies=has_subjects)
    if isinstance(new, Subjects) != has_subjects or new.table.shape[1] != old.table.shape[1]:
        raise DataError(
            f"The data must be like the fit's ({old.describe()}), not {new.describe()}."
        )
    require_declared([fit.model], new.covariates)
    new = dataclasses.replace(new, columns=old.columns)
    return applied(fit, _on_the_same_clock(old, new))


def _remarks(old: Dataset, new: Dataset, covariates: dict[str, Any]) -> list[str]:
    """What a monthly job should hear of."""
    tail = new.between(max(old.nobs - 200, 0), len(new.labels)) if new.values.ndim == 1 else None
    wild, found = tail and outlier(tail), []
    if wild and any(new.where(row) in wild.text for row in range(old.nobs + 1, new.nobs + 1)):
        found.append(wild.text)
    gaps = np.flatnonzero(np.diff(new.elapsed[old.nobs :]) > 1.5 * old.step)
    if gaps.size and old.dated and old.frequency != "irregular" and old.clock != "trading":
        where = new.where(old.nobs + 1 + gaps[0])
        found.append(f"Dates are missing before the value {where}, so its step is longer.")
        first = new.labels[old.nobs + 1]
        for name, each in covariates.items() if gaps[0] == 0 else ():
            if (dates := dates_of(each)) is None or dates.min() >= first:
                found.append(f"The covariate {name!r} has no value in that gap, so its last holds.")
    for name, each in old.covariates.items():
        was, now = each.values[-1, 0], new.covariates[name].values[old.nobs, 0]
        if np.any(np.abs(now - was) > 1e-9 * np.abs(was)):
            where = old.where(old.nobs)
            found.append(f"The covariate {name!r} is revised {where}, from where it now holds.")
    return found


def with_rows(fit: Outcome, rows: Any, refit: bool, dt: Any, covariates: Any) -> Outcome:
    if isinstance(old := fit.series, Subjects):
        raise ModelError("Rows cannot be appended to subjects. Give all of their data to apply().")
    wanted, given = schedules_in(fit.model).keys(), by_name(covariates)
    for name in wanted - given.keys():
        raise DataError(
            f"The new rows need the covariate {name!r}. Give covariates= for their dates."
        )
    if given and not wanted:
        raise ModelError("This fit took no covariates, so leave them out here too.")
    own = {name: given[name] for name in wanted}
    series = whole_dates(
        appended(old, rows, dt, own, declared(lower(fit.model).observed)), fit.model
    )
    for text in _remarks(old, series, own):
        warnings.warn(text, FitWarning, stacklevel=3)
    if not refit:
        return applied(fit, series)
    problem, is_open = fit.problem, fit.density_was_open
    found = (
        fit_series(problem.from_start(fit.model), series, density_is_open=is_open)
        if fit.converged
        else None
    )
    if found is None or not found.converged:
        found = fit_series(problem, series, density_is_open=is_open)
    return dataclasses.replace(
        found, problem=dataclasses.replace(found.problem, automatic=problem.automatic)
    )
