"""Covariates as users give them, aligned with a series' dates or with those of its future."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdiff._data.calendar import in_periods
from jaxdiff._data.inputs import as_numbers, dates_of, is_pandas, show_stamp
from jaxdiff._data.schedule import Schedule
from jaxdiff._runtime.errors import DataError
from jaxdiff._runtime.tracing.precision import is_traced

Schedules = dict[str, Schedule]


@dataclasses.dataclass(frozen=True)
class Constant:
    """A value that holds at all dates. It may be an array, unlike a number given as it is."""

    value: Any


class Timeline(NamedTuple):
    """The dates of a series, oldest first."""

    stamps: np.ndarray  # what its index says of each
    elapsed: Any
    times: Any
    given: np.ndarray  # the stamps of its rows as they came, those without a value included
    is_indexed: bool  # or a pandas covariate has nothing to be aligned with
    columns: Sequence[str] = ()


def by_name(covariates: Any) -> dict[str, Any]:
    """The columns of a DataFrame that hold numbers, or the items of a mapping."""
    if covariates is None or isinstance(covariates, Mapping):
        return {str(name): each for name, each in (covariates or {}).items()}
    if is_pandas(covariates) and covariates.ndim == 1 and covariates.name is not None:
        return {str(covariates.name): covariates}
    if not (is_pandas(covariates) and covariates.ndim == 2):
        raise DataError(
            'covariates must be a DataFrame or a mapping by name, such as {"policy": rate}, not '
            f"{covariates!r:.60}."
        )
    numeric = covariates.select_dtypes(["number", "bool"])
    return {str(name): numeric[name] for name in numeric.columns.get_level_values(0).unique()}


def stamps_of(data: Any) -> np.ndarray:
    """The dates or numbers in a pandas index, and else the positions."""
    if (dates := dates_of(data)) is not None:
        return dates.astype("datetime64[us]")
    if is_pandas(data) and data.index.dtype.kind in "iuf":
        return data.index.to_numpy()
    return np.arange(len(data))


def _own_stamps(name: str, each: Any, line: Timeline) -> np.ndarray:
    stamps = stamps_of(each)
    if (stamps.dtype.kind == "M") != (line.stamps.dtype.kind == "M"):
        has, lacks = ("covariate", "data") if stamps.dtype.kind == "M" else ("data", "covariate")
        raise DataError(
            f"The covariate {name!r} cannot be aligned: the {has} has dates, and the {lacks} has "
            "none. Give both dates, or pass its values as an array with a row for each date."
        )
    return stamps


def _in_order(name: str, stamps: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(stamps, kind="stable")
    stamps, values = stamps[order], values[order]
    flat = np.nan_to_num(values.reshape(len(values), -1), nan=np.inf)
    for i in np.flatnonzero((stamps[1:] == stamps[:-1]) & np.any(flat[1:] != flat[:-1], axis=1)):
        raise DataError(
            f"The covariate {name!r} has two values {show_stamp(stamps[i])}. Keep one of them."
        )
    return stamps, values


def _end(own: np.ndarray, dates: np.ndarray, is_future: bool) -> float:
    """Of its last value. That of a few changes holds, but a regular series has simply ended."""
    gaps = np.diff(own)
    is_regular = gaps.size >= 5 and np.mean(np.abs(gaps / np.median(gaps) - 1) < 0.15) > 0.7
    usual = np.median(np.diff(dates)) if dates.size > 1 else 1.0
    if is_regular and np.median(gaps) > 1.5 * usual:
        return own[-1] + gaps.max()
    if not (is_regular or is_future):
        return np.inf
    later = dates[dates > own[-1] + 1e-6 * usual]
    return later[0] if later.size else np.inf


def _path(name: str, each: Any, line: Timeline, is_future: bool) -> tuple[np.ndarray, np.ndarray]:
    """Where each value begins, on the scale of the dates' elapsed time; and those values."""
    if isinstance(each, Constant):
        return np.array([-np.inf]), np.asarray(each.value, float)[None]
    if is_pandas(each) and each.ndim == 2 and sorted(map(str, each)) == sorted(line.columns):
        each = each.rename(columns=str)[list(line.columns)]
    values = as_numbers(each, f"values of the covariate {name!r}")
    if not values.ndim:
        return np.array([-np.inf]), values[None]
    is_aligned = is_pandas(each) and line.is_indexed
    if not len(values) or (not is_aligned and len(values) != line.given.size):
        short = line.given[len(values) :]
        where = f", so it has no value {show_stamp(short[0])}" if short.size else ""
        raise DataError(
            f"The covariate {name!r} has {len(values)} rows for {line.given.size} dates{where}. "
            "Give it a row for each date, or an index to align it by."
        )
    stamps = _own_stamps(name, each, line) if is_aligned else line.given
    stamps, values = _in_order(name, stamps, values)
    own, dates = (in_periods(each, line.stamps) for each in (stamps, line.stamps))
    own = np.append(own, _end(own, dates, is_future))
    values = np.concatenate([values, np.full_like(values[:1], np.nan)])
    return np.interp(own, dates, line.elapsed, left=-np.inf, right=np.inf), values


def aligned(covariates: Any, line: Timeline, *, is_future: bool = False) -> Schedules:
    """They are NaN where they have no value, which is an error only if a model needs it."""
    found = {}
    for name, each in by_name(covariates).items():
        if not is_traced((each, line.times)) and line.elapsed is not None:
            found[name] = Schedule.of(*_path(name, each, line, is_future), line.elapsed, line.times)
            continue
        values = as_numbers(each, f"values of the covariate {name!r}")
        values = values if values.ndim else values * np.ones(line.given.size)
        if len(values) != line.given.size:
            raise DataError(
                f"The covariate {name!r} has {len(values)} rows for {line.given.size} dates."
            )
        found[name] = Schedule.by_date(values[np.argsort(line.given, kind="stable")], line.times)
    return found


def elapsed_of(dt: Any, count: int) -> np.ndarray:
    """The sum of the steps before each of so many dates."""
    return np.append(0, np.cumsum(np.broadcast_to(dt, count - 1)))


def on_other_dates(
    schedules: Schedules, before: np.ndarray, after: np.ndarray, times: Any
) -> Schedules:
    """From the dates at one sequence of elapsed times to those at another."""
    return {k: Schedule.of(*v.path(before), after, times) for k, v in schedules.items()}
