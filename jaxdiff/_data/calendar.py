"""From dates to the length of each step, in years."""

from typing import Literal, NamedTuple

import numpy as np

from jaxdiff._data.sessions import DAY, bar_length, sessions, show_bar
from jaxdiff._runtime.errors import DataError

YEAR = 365.25
_TRADING_DAYS = 252


class Spacing(NamedTuple):
    frequency: str
    step: float  # of one period; the mean step for irregular dates
    periods: np.ndarray  # how many periods each transition spans
    times: np.ndarray  # years since 1 January of the first year
    clock: str | None = None  # where the two clocks would differ
    closed: np.ndarray | None = None  # for intraday bars, the steps that span a closure


def _elapsed(dates: np.ndarray, unit: Literal["M", "Y"]) -> np.ndarray:
    """Calendar months or years since the first year began, with the fraction of the current one."""
    whole = dates.astype(f"datetime64[{unit}]")
    origin = dates[0].astype("datetime64[Y]").astype(whole.dtype)
    begins, ends = whole.astype(dates.dtype), (whole + np.timedelta64(1, unit)).astype(dates.dtype)
    return (whole - origin).astype(float) + (dates - begins) / (ends - begins)


def require_clock(clock: str | None) -> None:
    if clock not in (None, "calendar", "trading"):
        raise DataError(f'clock must be "calendar" or "trading", not {clock!r:.60}.')


def _daily(days: np.ndarray, times: np.ndarray, clock: str | None) -> Spacing:
    gaps, weekdays = np.diff(days).astype(float), np.bincount(days.astype(int) % 7, minlength=7)
    # Markets close on at least one day of the week, though not everywhere on the same one.
    never_closes = gaps.sum() < 14 or weekdays.min() > weekdays.max() / 4
    every_day = np.any(~np.is_busday(days)) and never_closes
    name = "daily" if every_day else "business-daily"
    if clock == "calendar" or (every_day and clock is None):
        return Spacing(name, 1 / 365, gaps, times, "calendar")
    periods = np.where(gaps > 7, np.busday_count(days[:-1], days[1:]), 1)
    return Spacing(name, 1 / _TRADING_DAYS, periods, times, "trading")


def _irregular(steps: np.ndarray, times: np.ndarray, clock: str) -> Spacing:
    return Spacing("irregular", float(steps.mean()), steps / steps.mean(), times, clock)


def _intraday(seconds: np.ndarray, times: np.ndarray, clock: str | None) -> Spacing:
    gaps = np.diff(seconds)
    bar = bar_length(gaps)
    if clock == "trading" or (bar and clock is None):
        found = sessions(seconds, bar or float(np.median(gaps)))
        if clock or found.closed.any():
            step = 1 / (_TRADING_DAYS * found.bars_a_day)
            name = show_bar(bar) if bar else "irregular"
            return Spacing(name, step, found.periods, times, "trading", found.closed)
    if bar:
        return Spacing(show_bar(bar), bar / DAY / YEAR, gaps / bar, times, "calendar")
    return _irregular(gaps / DAY / YEAR, times, "calendar")


def spacing(dates: np.ndarray, clock: str | None = None) -> Spacing:
    """The frequency that ascending `datetime64` dates show."""
    dates = dates.astype("datetime64[us]")
    days = dates.astype("datetime64[D]")
    gaps = np.diff(days).astype(float)
    months, weeks = np.round(gaps * 12 / YEAR), np.round(gaps / 7)

    # A week's slack admits the last business day, or the first Friday, of each month.
    if months.min() >= 1 and np.abs(gaps - months * YEAR / 12).max() < 7:
        size = int(np.gcd.reduce(months.astype(int)))
        if abs(np.sum(gaps - months * YEAR / 12)) < 7:
            name = {12: "annual", 3: "quarterly", 1: "monthly"}.get(size, f"{size}-monthly")
            return Spacing(name, size / 12, months / size, _elapsed(dates, "M") / 12)

    times = _elapsed(dates, "Y")
    if weeks.min() >= 1 and np.mean(gaps % 7 == 0) >= 2 / 3 and np.mean(weeks <= 4) >= 2 / 3:
        size = int(np.gcd.reduce(weeks.astype(int)))
        return Spacing("weekly" if size == 1 else f"{size}-weekly", size / 52, weeks / size, times)
    if gaps.min() >= 1 and np.mean(gaps == 1) >= 0.5:
        return _daily(days, times, clock)
    # From a Thursday, as 1970 is, but near enough to keep the digits of short steps.
    seconds = (dates - dates[0].astype("datetime64[W]")) / np.timedelta64(1, "s")
    if np.mean(np.diff(seconds) < 0.8 * DAY) > 0.25:
        return _intraday(seconds, times, clock)
    if clock == "trading":
        counts = np.maximum(np.busday_count(days[:-1], days[1:]), 1)
        return _irregular(counts / _TRADING_DAYS, times, clock)
    return _irregular(np.diff(seconds) / DAY / YEAR, times, "calendar")
