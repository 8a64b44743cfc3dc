"""A series with further rows at its end."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff._data.calendar import Spacing, spacing
from jaxdiff._data.covariates import Timeline, stamps_of
from jaxdiff._data.dataset import Dataset, Dates, require_movement
from jaxdiff._data.future import future_covariates
from jaxdiff._data.inputs import as_numbers, checked_steps, is_pandas, show_stamp
from jaxdiff._data.observations import Observations, with_covariates
from jaxdiff._runtime.errors import DataError


def in_columns_of(series: Dataset, rows: Any) -> np.ndarray:
    """The values by (date, series). Named columns go by their names."""
    names, width = series.names, series.table.shape[1]
    if isinstance(rows, pd.DataFrame) and (series.columns or rows.shape[1] != width):
        given = list(map(str, rows.columns))
        if sorted(given) != sorted(names):
            raise DataError(
                f"The rows have the columns {', '.join(given[:40])}, but the fit has "
                f"{', '.join(names[:40])}. Give those, with NaN for a value that is missing."
            )
        rows = rows.set_axis(given, axis=1)[names]
    values = np.atleast_1d(as_numbers(rows, "values"))
    values = values.reshape(-1, 1) if values.ndim == width == 1 else np.atleast_2d(values)
    if values.ndim != 2 or values.shape[1] != width:
        raise DataError(f"The fit has {width} columns, but the rows have the shape {values.shape}.")
    return values


def _as_rows(series: Dataset, rows: Any) -> Any:
    """A table's single row comes as a Series, which is named after its date."""
    is_row = isinstance(rows, pd.Series) and sorted(map(str, rows.index)) == sorted(series.names)
    return rows.to_frame().T.infer_objects() if is_row else rows


def _require_later(stamps: np.ndarray, last: Any) -> None:
    if stamps[0] <= last:
        raise DataError(
            f"The rows overlap the fit's data: one is {show_stamp(stamps[0])}, and the data ends "
            f"{show_stamp(last)}. Give only later rows, or give all of the data to apply()."
        )
    for stamp in stamps[1:][stamps[1:] == stamps[:-1]][:1]:
        raise DataError(f"There are two rows {show_stamp(stamp)}. Keep one of them.")


def _require_same_periods(series: Dataset, dates: np.ndarray, found: Spacing) -> None:
    """Other days of the month, or fewer dates, would pass for gaps in the same frequency."""
    count, months = series.nobs, np.append(series.labels, dates).astype("datetime64[M]")
    is_whole = np.isclose(np.diff(months).astype(float), 12 * found.step * found.periods)
    if found.step > 1 / 13 and is_whole[:count].all() and not is_whole.all():
        raise DataError(
            f"The rows are dated otherwise than the data: one is {show_stamp(dates[0])}, and the "
            f"data ends {show_stamp(series.labels[-1])}. Date them on the same day of their month."
        )
    later = found.periods[count + 1 :]
    if later.size > 1 and later.min() > 2.5 * np.quantile(found.periods[:count], 0.9):
        raise DataError(
            f"The rows break the frequency: the data is {series.frequency}, and they lie at least "
            f"{later.min():.3g} periods apart. Give all of the data to apply() if that is meant."
        )


def _require_same_unit(series: Dataset, values: np.ndarray) -> None:
    """Percent for decimals, or the reverse."""
    recent = pd.DataFrame(series.table[-200:]).ffill()
    last, usual = recent.iloc[-1], recent.diff().abs().quantile(0.9)
    first = pd.DataFrame(values).bfill().iloc[0]
    ratios = first / last
    is_hundredfold = ratios.between(50, 200) | ratios.between(1 / 200, 1 / 50)
    is_off = is_hundredfold & ((first - last).abs() > 2 * usual)
    if 2 * is_off.sum() > ratios.count():
        raise DataError(
            f"The rows are about {ratios.median():.2g} times the last values, so they seem to be "
            "in another unit. Check for percent. If they are right, give all the data to apply()."
        )


def _dated_steps(series: Dataset, dates: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """In the series' unit of time; and their times, if its own are the calendar's."""
    found, count = spacing(np.append(series.labels, dates), series.clock), series.nobs
    if series.frequency not in (found.frequency, "irregular", None):
        raise DataError(
            f"The rows break the frequency: the data is {series.frequency} up to the value "
            f"{series.where(count)}, and with the rows it would be {found.frequency}. Give rows "
            "at the same frequency, or give all of the data to apply()."
        )
    _require_same_periods(series, dates, found)
    steps, times = found.step * found.periods, np.asarray(series.observations.times)
    is_calendar = np.allclose(np.diff(times), np.diff(found.times[: count + 1]), rtol=1e-6)
    later = found.times[count + 1 :] + times[-1] - found.times[count] if is_calendar else None
    return steps[count:] * series.span / steps[:count].sum(), later


def _undated_steps(series: Dataset, count: int, dt: Any) -> np.ndarray:
    blanks = series.all_dates or Dates(series.labels, series.elapsed)
    known = np.diff(blanks.elapsed)
    if dt is None and not np.allclose(known, known[0], rtol=1e-9, atol=0):
        raise DataError("The fit's steps differ, so give dt: the step before each new row.")
    steps = checked_steps(known[0] if dt is None else dt)
    if steps.shape not in ((), (count,)):
        raise DataError(f"dt must be one number, or one for each of the {count} rows.")
    steps = steps * np.ones(count)
    steps[0] += (
        blanks.elapsed[-1] - blanks.elapsed[np.searchsorted(blanks.labels, series.labels[-1])]
    )
    return steps


def appended(series: Dataset, rows: Any, dt: Any, covariates: Any, measured: Any) -> Dataset:
    """Covariates that were `measured` at the last date keep the value that they had there."""
    rows, past = _as_rows(series, rows), series.observations
    values = in_columns_of(series, rows)
    if np.isnan(values).all():
        raise DataError("The rows have no value to append.")
    given = stamps_of(rows) if is_pandas(rows) else np.arange(len(values))
    is_timed = is_pandas(rows) and rows.index.name == "time" and not series.dated and dt is None
    if series.dated != (given.dtype.kind == "M"):
        has = (
            "has dates, and the rows have none" if series.dated else "has no dates, as the rows do"
        )
        raise DataError(f"The fit's data {has}. Give rows like it.")
    if not (series.dated or is_timed):
        given = (series.all_dates or series).labels[-1] + 1 + np.arange(len(values))
    order, last = (
        np.argsort(given, kind="stable"),
        past.times[-1] if is_timed else series.labels[-1],
    )
    stamps, values, later = given[order], values[order], None
    _require_later(stamps, last)
    _require_same_unit(series, values)
    if series.dated and dt is None:
        steps, later = _dated_steps(series, stamps)
    else:
        steps = (
            np.diff(stamps, prepend=last) if is_timed else _undated_steps(series, len(values), dt)
        )
    elapsed = np.append(0, np.cumsum(steps))
    now = float(past.times[-1])
    times = now + elapsed if later is None else np.append(now, later)
    line = Timeline(
        np.append(last, stamps).astype(given.dtype),
        elapsed,
        times,
        given,
        series.dated or is_timed,
        series.columns or (),
    )
    ahead = future_covariates(series, covariates, line, measured)
    whole = Observations(
        np.vstack([series.table, values]),
        np.append(np.broadcast_to(past.dt, series.nobs), steps),
        times=np.append(past.times, times[1:]),
    )
    whole = with_covariates(
        whole, {k: series.covariates[k].followed_by(v) for k, v in ahead.items()}
    )
    labels = series.labels[-1] + 1 + np.arange(len(values)) if is_timed else stamps
    labels = labels.astype(series.labels.dtype)
    require_movement(np.where(np.isinf(values), np.inf, 0).sum(axis=1), labels, " of the rows")
    blanks = series.all_dates
    if blanks is not None:
        kept, end = (
            blanks.labels < labels[0],
            blanks.elapsed[np.searchsorted(blanks.labels, series.labels[-1])],
        )
        blanks = Dates(
            np.append(blanks.labels[kept], labels),
            np.append(blanks.elapsed[kept], end + elapsed[1:]),
        )
    return dataclasses.replace(
        series, observations=whole, labels=np.append(series.labels, labels), all_dates=blanks
    )
