"""Within a day: the length of a bar, and the hours in which the market is closed."""

import math
from typing import NamedTuple

import numpy as np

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
