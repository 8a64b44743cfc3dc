"""From dates to the length of each step, in years."""

from typing import Literal, NamedTuple

import numpy as np

_YEAR = 365.25


class Spacing(NamedTuple):
    frequency: str
    step: float  # of one period; the mean step for irregular dates
    periods: np.ndarray  # how many periods each transition spans
    times: np.ndarray  # years since 1 January of the first year


def _elapsed(dates: np.ndarray, unit: Literal["M", "Y"]) -> np.ndarray:
    """Calendar months or years since the first year began, with the fraction of the current one."""
    whole = dates.astype(f"datetime64[{unit}]")
    origin = dates[0].astype("datetime64[Y]").astype(whole.dtype)
    begins, ends = whole.astype(dates.dtype), (whole + np.timedelta64(1, unit)).astype(dates.dtype)
    return (whole - origin).astype(float) + (dates - begins) / (ends - begins)


def _daily(days: np.ndarray, gaps: np.ndarray) -> tuple[str, float, np.ndarray]:
    weekdays = np.bincount(days.astype(int) % 7, minlength=7)
    on_weekend = np.any(~np.is_busday(days))
    # Markets close on at least one day of the week, though not everywhere on the same one.
    if on_weekend and (gaps.sum() < 14 or weekdays.min() > weekdays.max() / 4):
        return "daily", 1 / 365, gaps
    return "business-daily", 1 / 252, np.where(gaps > 7, np.busday_count(days[:-1], days[1:]), 1)


def spacing(dates: np.ndarray) -> Spacing:
    """The frequency that ascending `datetime64` dates show."""
    dates = dates.astype("datetime64[us]")
    days = dates.astype("datetime64[D]")
    gaps = np.diff(days).astype(float)
    months, weeks = np.round(gaps * 12 / _YEAR), np.round(gaps / 7)

    # A week's slack admits the last business day, or the first Friday, of each month.
    if months.min() >= 1 and np.abs(gaps - months * _YEAR / 12).max() < 7:
        size = int(np.gcd.reduce(months.astype(int)))
        if abs(np.sum(gaps - months * _YEAR / 12)) < 7:
            name = {12: "annual", 3: "quarterly", 1: "monthly"}.get(size, f"{size}-monthly")
            return Spacing(name, size / 12, months / size, _elapsed(dates, "M") / 12)

    times = _elapsed(dates, "Y")
    if weeks.min() >= 1 and np.mean(gaps % 7 == 0) >= 2 / 3 and np.mean(weeks <= 4) >= 2 / 3:
        size = int(np.gcd.reduce(weeks.astype(int)))
        return Spacing("weekly" if size == 1 else f"{size}-weekly", size / 52, weeks / size, times)
    if gaps.min() >= 1 and np.mean(gaps == 1) >= 0.5:
        return Spacing(*_daily(days, gaps), times)
    years = np.diff(dates) / np.timedelta64(1, "D") / _YEAR
    return Spacing("irregular", float(years.mean()), years / years.mean(), times)
