"""A fit's states at every date of the data, also at those that have no value."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxdiff._data.dataset import Dataset, Dates
from jaxdiff._data.observations import Observations
from jaxdiff._filters.base import Filter
from jaxdiff._filters.columns import padded
from jaxdiff._filters.covariates import bound
from jaxdiff._filters.grid.filter import GridFilter
from jaxdiff._filters.grid.volatility import hidden_place
from jaxdiff._filters.kalman.filter import Kalman
from jaxdiff._filters.kalman.mixture import KalmanMixture
from jaxdiff._fitting.outcome import Outcome, states_by
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.jumps import has_jumps
from jaxdiff._model.observed import Only, StateSpace, has_normal_errors
from jaxdiff._model.periods import overlaps, period_of, with_period
from jaxdiff._model.switching import Switching, regime_moves
from jaxdiff._model.system import lower, process_of
from jaxdiff._model.vector import covariance_rate, drift_vector, states_of
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._transitions.density import likelihood_of

Tables = tuple[np.ndarray, np.ndarray]  # the means and the spreads, by (date, state)


@compiled
def _moves(model: Switching, dt: Array) -> Array:
    return jax.vmap(lambda dt: regime_moves(model, dt))(dt)


@compiled
def _rates(process: Diffusion, x: Array, t: Array) -> tuple[Array, Array]:
    return jax.vmap(
        lambda x, t: (drift_vector(process, x, t), covariance_rate(process, x, t).diagonal())
    )(x, t)


def _unabridged(series: Dataset, dates: Dates, rows: np.ndarray) -> Dataset:
    """With NaN at the dates that are not among the `rows`."""
    values, known = np.full((dates.labels.size, series.table.shape[1]), np.nan), dates.elapsed[rows]
    values[rows] = series.table
    times = np.interp(dates.elapsed, known, series.observations.times)
    times += dates.elapsed - dates.elapsed.clip(known[0], known[-1])
    observations = Observations(values, np.diff(dates.elapsed), times=times)
    observations = series.covariates_at(dates.elapsed - known[0], observations)
    return dataclasses.replace(series, observations=observations, labels=dates.labels)


def _by_filter(fit: Outcome, whole: Dataset, smooth: bool) -> Tables:
    """Kalman's runs on through the gaps, where a grid has no value to lay its nodes around."""
    model: Any = bound(fit.model, whole.observations)
    density: Any = fit.problem.density
    is_normal = has_normal_errors(lower(model).observed)
    if not isinstance(density, Filter) or (isinstance(density, GridFilter) and is_normal):
        density = Kalman()
    if not lower(model).observed:
        model = StateSpace(model, Only(*states_of(model)))
    period = period_of(model, fit.series.observations.dt)
    if overlaps(period, whole.observations.dt):  # the gaps lie within the periods
        blank = np.full((len(whole.labels), len(lower(model).state_names)), np.nan)
        return blank, blank
    if lower(model).switches or has_jumps(process_of(model)):
        density = KalmanMixture.usual(model, density) if isinstance(density, Kalman) else density
    likelihood = likelihood_of(model, density, padded(model, whole.observations))
    means, spreads = states_by(likelihood, with_period(model, period), smooth)
    return np.asarray(means), np.asarray(spreads)


def _of_regimes(fit: Outcome, known: Tables, before: np.ndarray, smooth: bool) -> Tables:
    """A regime holds for a whole step, so a gap has that of the step in which it lies."""
    last, steps = fit.series.nobs, np.diff(fit.series.elapsed)
    lengths = steps[np.clip(before - 1, 0, last - 1)]
    chances = np.einsum("na,nab->nb", known[0][before.clip(0)], _moves(fit.model, lengths))
    if smooth:
        chances = np.where((before < last)[:, None], known[0][(before + 1).clip(0, last)], chances)
    return chances, np.sqrt(chances * np.abs(1 - chances))


def _bridged(
    fit: Outcome, known: Tables, whole: Dataset, rows: np.ndarray, before: np.ndarray, smooth: bool
) -> Tables:
    """To first order in the gap, for the one filter that needs a value at each of its dates."""
    (means, spreads), elapsed, first = known, whole.elapsed[:, None], before.clip(0)
    following = (before + 1).clip(0, fit.series.nobs) if smooth else first
    since, length = elapsed - elapsed[rows[first]], elapsed[rows[following]] - elapsed[rows[first]]
    share = np.divide(since, length, out=np.zeros_like(since), where=length > 0)
    drift, variance = _rates(process_of(fit.model), means[first], whole.observations.times)
    mean = means[first] + share * (means[following] - means[first])
    mean += drift * since.clip(0) * (length == 0)
    spread = spreads[first] + share * (spreads[following] - spreads[first])
    return mean, np.sqrt(spread**2 + variance * np.abs(since) * (1 - share))


def at_all_dates(fit: Outcome, *, smooth: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The means and the spreads."""
    tables, model = fit.states(smooth=smooth), fit.model
    dates = fit.series.all_dates
    if dates is None or dates.labels.size == fit.series.labels.size:
        return tables
    rows = np.searchsorted(dates.labels, fit.series.labels)
    before = np.searchsorted(rows, np.arange(dates.labels.size), side="right") - 1
    known = (tables[0].to_numpy(), tables[1].to_numpy())
    whole = _unabridged(fit.series, dates, rows)
    if lower(model).switches and not lower(model).observed:
        found = _of_regimes(fit, known, before, smooth)
    elif hidden_place(model) is not None and isinstance(fit.problem.density, GridFilter):
        found = _bridged(fit, known, whole, rows, before, smooth)
    else:
        found = _by_filter(fit, whole, smooth)
    means, spreads = (np.array(each[: dates.labels.size]) for each in found)
    means[rows], spreads[rows] = known
    if not smooth:  # nothing is known before the first value
        means[: rows[0]] = spreads[: rows[0]] = np.nan
    labels = dates.labels, tables[0].columns
    return pd.DataFrame(means, *labels), pd.DataFrame(spreads, *labels)
