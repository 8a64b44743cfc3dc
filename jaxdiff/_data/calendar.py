"""From dates to the length of each step, in years."""

import math
from typing import Literal, NamedTuple

import numpy as np

from jaxdiff._runtime.errors import DataError

DAY = 86_400.0  # all times here are in seconds


def bar_length(gaps: np.ndarray) -> float | None:
    """The period of regular bars, of which many may be missing; None for irregular times."""
    for share in 0.25, 0.03:
        low = np.quantile(gaps, share, method="lower")
        bar = float(np.median(gaps[np.abs(gaps / low - 1) < 0.05]))
        bar = round(bar) if bar > 10 else bar  # stamps may be a little late
        whole = np.abs(gaps / bar - np.maximum(np.round(gaps / bar), 1)) < 0.05
        if whole.mean() >= 0.75:
            return bar
    return None


def show_bar(bar: float) -> str:
    for size, unit in (3600, "hour"), (60, "minute"):
        if bar % size == 0:
            return "hourly" if bar == 3600 else f"{bar / size:g}-{unit}"
    return f"{bar:g}-second"


class _Hole(NamedTuple):
    """A part of the day or of the week that has no value on any day or in any week."""

    length: float
    crossed: np.ndarray  # by which steps


def _holes(seconds: np.ndarray, cycle: float, least: float) -> list[_Hole]:
    phases = np.unique(seconds % cycle)
    lengths = np.diff(phases, append=phases[0] + cycle)
    return [
        _Hole(length, np.diff((seconds - start - length / 2) // cycle) > 0)
        for start, length in zip(phases[lengths > least], lengths[lengths > least], strict=True)
    ]


class Sessions(NamedTuple):
    closed: np.ndarray  # whether each step spans a night, a lunch break or a weekend
    periods: np.ndarray  # how many bars of trading each step spans
    bars_a_day: float


def sessions(seconds: np.ndarray, bar: float) -> Sessions:
    """`seconds` count from the start of a Thursday."""
    gaps, days = np.diff(seconds), (seconds // DAY).astype(int).astype("datetime64[D]")
    nights = _holes(seconds, DAY, max(1.5 * bar, 1800))
    weekends = _holes(seconds, 7 * DAY, DAY + bar / 2)
    inside = gaps[~np.any([hole.crossed for hole in nights + weekends] or [gaps < 0], axis=0)]
    missing = max(1 - inside.size * bar / inside.sum(), 0.01) if inside.size else 0.5

    def is_closure(hole: _Hole) -> bool:
        """Not an outage, which comes once, and not bars that are missing by chance."""
        times = hole.crossed.sum()
        chance = (hole.length / bar - 1) * times * math.log(missing) + math.log(DAY / bar)
        return times >= (1 if hole.length > DAY / 3 else 2) and chance < math.log(1e-3)

    nights, closed = list(filter(is_closure, nights)), np.zeros(gaps.size, bool)
    on_saturday = np.diff((seconds - 2.5 * DAY) // (7 * DAY)) > 0
    for hole in nights + list(filter(is_closure, weekends)):
        if hole.length <= DAY or hole.crossed.sum() > 1 or on_saturday[hole.crossed].all():
            closed |= hole.crossed
    periods, bars = np.where(closed, 1.0, gaps / bar), DAY / bar
    if nights:
        day = np.append(0, np.cumsum(max(nights, key=lambda hole: hole.length).crossed))
        # Some days are short, or lack their first or last bar.
        bars = float(np.quantile(np.bincount(day, np.append(1, periods)), 0.75, method="higher"))
    lost_days = np.where(closed & (gaps > 7 * DAY), np.busday_count(days[:-1], days[1:]) - 1, 0)
    return Sessions(closed, periods + bars * lost_days, bars)


def outsized(moves: np.ndarray, periods: np.ndarray, closed: np.ndarray) -> float | None:
    """How many times a bar's variance the closures have, if that is clearly more than twice."""
    squares, count = moves**2 / periods, closed.sum()
    if not 0 < count < closed.size or not squares[~closed].any():
        return None
    ratio = squares[closed].mean() / squares[~closed].mean()
    # About the 99.9% point of χ² over its degrees of freedom.
    return float(ratio) if ratio > max(2, 1 + 4.4 / count**0.5 + 5.5 / count) else None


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


def in_periods(stamps: np.ndarray, dates: np.ndarray) -> np.ndarray:
    """Numbers that run as evenly as the steps between these dates do: all months are alike."""
    day = np.timedelta64(1, "D")
    if dates.dtype.kind != "M" or dates.size < 2 or np.diff(dates).min() < 25 * day:
        return (stamps - dates[0]).astype(float)
    are_ends = np.mean((dates + day).astype("datetime64[M]") > dates.astype("datetime64[M]")) > 0.5
    return _elapsed(np.append(dates[0], stamps) + int(are_ends) * day, "M")[1:]
