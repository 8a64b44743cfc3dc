"""The dates that follow a series, and their covariates."""

from collections.abc import Container
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff._data.covariates import Schedules, Timeline, aligned, by_name
from jaxdiff._data.dataset import Dataset
from jaxdiff._runtime.errors import DataError
from jaxdiff._runtime.tracing.pytrees import with_fields


def future_dates(series: Dataset, count: int) -> pd.DatetimeIndex:
    """At its own frequency. Business days know no holidays, and bars within a day no closures."""
    if not series.dated:
        raise DataError("The data has no dates, so nor has its future. Leave dates out.")
    past = pd.DatetimeIndex(series.labels)
    last, steps = past[-1], range(1, count + 1)
    frequency = series.frequency or ""
    if frequency.endswith(("monthly", "quarterly", "annual")):
        months = round(np.diff(past.year * 12 + past.month).min())
        at_ends = np.all(past.days_in_month - past.day < 5)
        dates = [
            last + pd.DateOffset(months=k * months, day=31 if at_ends else last.day) for k in steps
        ]
    elif frequency == "business-daily":
        dates = list(pd.bdate_range(last + pd.offsets.BDay(), periods=count, normalize=False))
    else:
        gaps = past.to_series().diff()
        is_even = frequency != "irregular"
        gap = gaps.median() if is_even else pd.Timedelta(gaps.mean()).round("s")
        dates = [last + k * gap for k in steps]
    return pd.DatetimeIndex(dates, name="date")


def future_timeline(series: Dataset, spans: np.ndarray) -> Timeline:
    """The last date, and those at these horizons."""
    count, elapsed = spans.size, np.append(0, spans)
    times = series.observations.times[-1] + elapsed
    if series.dated:
        stamps = np.append(series.labels[-1], future_dates(series, count)).astype("datetime64[us]")
    else:
        stamps = series.labels[-1] + np.arange(count + 1)
    return Timeline(stamps, elapsed, times, stamps[1:], series.dated, series.columns or ())


def future_covariates(
    series: Dataset, covariates: Any, line: Timeline, measured: Container[str]
) -> Schedules:
    """An array may leave out the last date of the series, which keeps the value that it had.

    It always keeps that of a covariate that was `measured` there.
    """
    found, past = {}, series.covariates
    for name, each in by_name(covariates).items():
        if name not in past:
            continue
        own, index = line, getattr(each, "index", None)
        if getattr(index, "name", None) == "time" and not series.dated:
            own = line._replace(stamps=line.times, given=line.times, is_indexed=True)
        elif np.shape(each)[:1] == line.stamps.shape:
            own = line._replace(given=line.stamps)
        later, last = aligned({name: each}, own, is_future=True)[name], past[name].values[-1, 0]
        if later.values[0, 0].size != last.size:
            raise DataError(
                f"The covariate {name!r} has the shape {later.values.shape[2:]} at each later "
                f"date, but had {last.shape}."
            )
        values = later.values.reshape(*later.offsets.shape, *last.shape).copy()
        if name in measured or np.isnan(values[0, 0]).all():
            is_last = np.isfinite(later.offsets[0]).sum() == 1  # then unused pieces repeat it
            values[0, : later.pieces if is_last else 1] = last
        found[name] = with_fields(later, values=values)
    return found
