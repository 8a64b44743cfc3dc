"""Parts of a dated series: a span, or fewer dates."""

import re
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxdiff._runtime.errors import DataError

Table = TypeVar("Table", pd.Series, pd.DataFrame)
_PERIODS = {"day": "D", "week": "W-FRI", "month": "M", "quarter": "Q", "year": "Y"}


def _dates(series: pd.Series | pd.DataFrame, purpose: str) -> pd.DatetimeIndex:
    if not isinstance(series.index, pd.DatetimeIndex):
        raise DataError(f"The series has no dates, so it cannot be {purpose}.")
    return series.index.tz_localize(None)


def _period(value: Any, name: str) -> pd.Period:
    text = str(value).removesuffix(" 00:00:00")
    try:
        if not re.match(r"\d{4}", text):  # 01/02/2020 could be either month
            raise ValueError(text)
        return pd.Period(text)
    except (ValueError, OverflowError):
        raise DataError(f"{name} must be like 1990, 1990-07 or 1990-07-15, not {text!r}.") from None


def span(series: Table, start: Any, end: Any) -> Table:
    if start is None and end is None:
        return series
    dates = _dates(series, "cut to a span")
    first = dates[0] if start is None else _period(start, "start").start_time
    last = dates[-1] if end is None else _period(end, "end").end_time
    kept = series[(dates >= first) & (dates <= last)]
    if not np.any(kept.count()):
        raise DataError(
            f"No value lies from {first:%Y-%m-%d} to {last:%Y-%m-%d}. The series runs from "
            f"{dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}."
        )
    return kept


def sampled_down(series: Table, every: str | None) -> Table:
    """The last value of each period, dated at its end. An average would be no diffusion."""
    if every is None:
        return series
    if every not in _PERIODS:
        raise DataError(f"every must be one of {', '.join(_PERIODS)}, not {every!r}.")
    dates = _dates(series, "sampled down")
    periods = dates.to_period(_PERIODS[every])
    last = ~periods.duplicated(keep="last")
    if last.all():
        return series
    ends = periods[last].end_time.normalize()
    early = ends - dates[last]
    kept = series.groupby(periods).last().set_axis(ends.rename("date"))
    unfinished = early[-1] > early[:-1].max() and dates[-1] + pd.offsets.BDay() <= ends[-1]
    return kept.iloc[:-1] if unfinished else kept
