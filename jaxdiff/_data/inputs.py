"""Whatever NumPy and pandas hand over, as plain numbers and dates."""

import datetime
import sys
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxdiff._data.calendar import YEAR, require_clock
from jaxdiff._runtime.errors import DataError
from jaxdiff._runtime.tracing.precision import is_traced


def is_pandas(data: Any) -> bool:
    pandas = sys.modules.get("pandas")  # a Series cannot exist before pandas is imported
    return pandas is not None and isinstance(data, pandas.Series | pandas.DataFrame)


def _as_dates(index: Any) -> Any:
    """A `DatetimeIndex`, or None for an index that holds no dates."""
    import pandas as pd

    from jaxdiff._data.dates import is_date, parse_dates

    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(index.tolist())
    if isinstance(index, pd.IntervalIndex):
        index = index.left
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return index
    if index.dtype.kind not in "OMU" or index.nlevels > 1:
        return None
    cells = [v.isoformat() if isinstance(v, datetime.date) else str(v).strip() for v in index]
    if 2 * sum(map(is_date, cells)) <= len(cells):
        return None
    try:
        return parse_dates(cells, range(len(cells)))
    except DataError as error:
        cause = str(error).partition(". ")[0]
        raise DataError(
            f"The index holds dates that cannot be read. {cause}. Convert it with "
            "pandas.to_datetime(index, format=...)."
        ) from None


def on_one_clock(index: Any) -> np.ndarray:
    """Local dates. Times within a day keep the earliest offset, so that differences are true."""
    local = index.tz_localize(None).to_numpy()
    if index.tz is None or index.hasnans:
        return local
    instants, days = index.tz_convert(None).to_numpy(), local.astype("datetime64[D]")
    usual_hour = np.unique(local - days, return_counts=True)[1].max() > 0.9 * local.size
    if usual_hour and np.unique(days).size == np.unique(instants).size:
        return local
    return instants + (local - instants)[np.argmin(instants)]


def dates_of(data: Any) -> np.ndarray | None:
    """Those of a pandas Series or DataFrame, if it has any."""
    index = _as_dates(data.index) if is_pandas(data) else None
    return None if index is None else on_one_clock(index)


def clock_of(data: Any, clock: str | None) -> str | None:
    """The clock that is asked for now, or that was when the series was read."""
    clock = getattr(data, "attrs", {}).get("clock") if clock is None else clock
    require_clock(clock)
    return clock


def as_numbers(value: Any, name: str) -> Any:
    """Traced values stay in JAX and the others in NumPy, so that building data compiles nothing."""
    if is_traced(value):
        return jnp.asarray(value, dtype=jnp.float64)
    try:
        if np.asarray(value).dtype.kind in "cmM":
            raise TypeError(f"found {np.asarray(value).dtype}")
        if isinstance(value, np.ma.MaskedArray):
            return np.ma.filled(value.astype(np.float64), np.nan)
        if np.asarray(value).dtype == object and hasattr(value, "isna"):
            value = np.where(value.isna(), np.nan, np.asarray(value))
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise DataError(f"The {name} must be real numbers: {error}.") from error


def is_duration(dt: Any) -> bool:
    if is_traced(dt) or np.size(dt) == 0:
        return False
    return isinstance(np.ravel(dt)[0], datetime.timedelta | np.timedelta64)


def as_steps(dt: Any) -> Any:
    """Lengths of time as numbers. A duration, such as a `Timedelta`, becomes years."""
    if is_duration(dt):
        durations = np.asarray(dt)
        if durations.dtype == object or np.datetime_data(durations.dtype)[0] not in "YM":
            return np.asarray(durations.astype("timedelta64[us]") / np.timedelta64(1, "D") / YEAR)
        return durations.astype("timedelta64[M]").astype(float) / 12
    return as_numbers(dt, "steps dt")


def checked_steps(dt: Any, name: str = "dt") -> np.ndarray:
    steps = as_steps(dt)
    for i in np.flatnonzero(~(np.isfinite(steps) & (steps > 0)))[:1]:
        where = f" at index {i}" if steps.ndim else ""
        raise DataError(
            f"{name} must be positive and finite, but is {steps.flat[i]:g}{where}. It is a length "
            "of time, so times must increase."
        )
    return steps


def oldest_first(stamps: np.ndarray, steps: Any) -> tuple[np.ndarray, Any]:
    """The order of the rows, and the steps between them if there is one for each."""
    order = np.argsort(stamps, kind="stable")
    if np.ndim(steps) == 0 or np.all(stamps[1:] >= stamps[:-1]):
        return order, steps
    if np.all(stamps[1:] <= stamps[:-1]):
        return order, steps[::-1]
    raise DataError("With one dt for each step, the dates must be in order. Sort the series.")


def show_date(date: np.datetime64) -> str:
    midnight = date == date.astype("datetime64[D]")
    return str(np.datetime_as_string(date, unit="D" if midnight else "s"))


def show_stamp(stamp: Any) -> str:
    """For a message: a date, or a place in an index."""
    return f"on {show_date(stamp)}" if stamp.dtype.kind == "M" else f"at index {stamp:g}"
