"""The dates that follow a series."""

import numpy as np
import pandas as pd

from jaxdiff._data.dataset import Dataset
from jaxdiff._runtime.errors import DataError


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
