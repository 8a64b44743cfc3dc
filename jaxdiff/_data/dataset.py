"""Checked data: observations, with the labels that messages and summaries need."""

import copy
import dataclasses
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxdiff._data.calendar import outsized, spacing
from jaxdiff._data.covariates import (
    Schedules,
    Timeline,
    aligned,
    elapsed_of,
    on_other_dates,
    stamps_of,
)
from jaxdiff._data.inputs import (
    as_numbers,
    as_steps,
    checked_steps,
    clock_of,
    dates_of,
    is_duration,
    is_pandas,
    oldest_first,
    show_date,
    show_stamp,
)
from jaxdiff._data.observations import (
    Observations,
    covariates_of,
    names_of,
    require_one_series,
    unnamed,
    with_covariates,
    with_values,
)
from jaxdiff._numerics.interval import Interval
from jaxdiff._runtime.errors import DataError
from jaxdiff._runtime.shapes import Numbers

SeriesLike: TypeAlias = "pd.Series | pd.DataFrame | Observations | Dataset | Numbers"


def show_step(step: float) -> str:
    inverse = round(1 / step) if step > 1e-9 else 0
    return f"1/{inverse}" if inverse > 1 and abs(inverse * step - 1) < 1e-9 else f"{step:.6g}"


class Dates(NamedTuple):
    """All that came with a series, also those that have no value."""

    labels: np.ndarray
    elapsed: np.ndarray  # in the unit of dt


@dataclasses.dataclass(frozen=True)
class Dataset:
    observations: Observations
    labels: np.ndarray  # each value's date, or its position in the input
    step: float  # of one period; the mean step where there are no periods
    frequency: str | None = None
    name: str | None = None
    skipped: int = 0
    shift: float = 0.0
    clock: str | None = None
    left_out: str | None = None  # of the file
    closure_variance: float | None = None  # of a move over a closure, in bars, if it is outsized

    columns: tuple[str, ...] | None = None  # of a DataFrame
    all_dates: Dates | None = None  # if some were left out

    @property
    def values(self) -> np.ndarray:
        return np.asarray(self.observations.values)

    @property
    def dated(self) -> bool:
        return self.labels.dtype.kind == "M"

    @property
    def nobs(self) -> int:
        return len(self.values) - 1

    @property
    def span(self) -> float:
        return float(np.sum(np.broadcast_to(self.observations.dt, self.nobs)))

    @property
    def table(self) -> np.ndarray:
        return self.values.reshape(len(self.values), -1)

    @property
    def names(self) -> list[str]:
        """Of each series."""
        count = self.table.shape[1]
        return list(
            self.columns or ([self.name or "value"] if count == 1 else map(str, range(count)))
        )

    @property
    def elapsed(self) -> np.ndarray:
        """The sum of the steps before each date."""
        return elapsed_of(self.observations.dt, len(self.values))

    @property
    def lasts(self) -> np.ndarray:
        """The dates from which no step begins."""
        return np.array([len(self.labels) - 1])

    @property
    def index(self) -> pd.Index:
        return pd.Index(self.labels)

    @property
    def covariates(self) -> Schedules:
        return covariates_of(self.observations)

    def covariates_at(self, elapsed: np.ndarray, other: Observations) -> Observations:
        """Other observations, of the dates at these elapsed times, with this one's covariates."""
        if not self.covariates:
            return other
        return with_covariates(
            other, on_other_dates(self.covariates, self.elapsed, elapsed, other.times)
        )

    def with_columns(self, places: Sequence[int]) -> "Dataset":
        observations = with_values(self.observations, self.table[:, places].squeeze())
        return dataclasses.replace(
            self, observations=observations, columns=tuple(self.names[i] for i in places)
        )

    def take(self, rows: np.ndarray) -> "Dataset":
        """At some of its dates, in order. A date that is left out lengthens its step."""
        whole = self.observations
        steps = np.add.reduceat(np.broadcast_to(whole.dt, self.nobs)[: rows[-1]], rows[:-1])
        observations = Observations(self.values[rows], steps, times=np.asarray(whole.times)[rows])
        observations = self.covariates_at(self.elapsed[rows], observations)
        all_dates = self.all_dates or Dates(self.labels, self.elapsed)
        return dataclasses.replace(
            self, observations=observations, labels=self.labels[rows], all_dates=all_dates
        )

    def between(self, first: int, stop: int, origin: float = 0.0) -> "Dataset":
        """At the dates from `first` up to `stop`, with time counted from an origin."""
        whole, rows = self.observations, slice(first, stop)
        steps = np.asarray(whole.dt)[first : stop - 1] if whole.dt.ndim else whole.dt
        times = np.asarray(whole.times)[rows] - origin
        observations = Observations(self.values[rows], steps, times=times)
        observations = self.covariates_at(self.elapsed[rows], observations)
        return dataclasses.replace(
            self, observations=observations, labels=self.labels[rows], skipped=0, all_dates=None
        )

    def followed_by(
        self, values: np.ndarray | float, steps: np.ndarray, ahead: Schedules
    ) -> Observations:
        """With these values after each of some further steps, which have these covariates."""
        past, rows = self.observations, np.broadcast_to(values, (steps.size, self.table.shape[1]))
        found = Observations(
            np.vstack([self.table, rows]),
            np.append(np.broadcast_to(past.dt, self.nobs), steps),
            times=np.append(past.times, past.times[-1] + np.cumsum(steps)),
        )
        own = self.covariates
        return with_covariates(found, {k: own[k].followed_by(v) for k, v in ahead.items()})

    def later_covariates(self, origin: int, steps: np.ndarray) -> Schedules:
        """Those that came to pass over these steps from a date."""
        since = np.append(0, np.cumsum(steps))
        times, elapsed = self.observations.times[origin] + since, self.elapsed
        return on_other_dates(self.covariates, elapsed, elapsed[origin] + since, times)

    def with_series(self, values: np.ndarray, name: str) -> "Dataset":
        """Another series, with a value at each of these dates."""
        require_movement(values, self.labels, "")
        observations = copy.copy(self.observations)
        vars(observations)["values"] = values  # far quicker than building it anew
        return dataclasses.replace(self, observations=observations, name=name)

    def place(self, when: Any, option: str) -> int:
        """That of the first value on or after a date; or a count, which is its own place."""
        if isinstance(when, numbers.Integral) and not (self.dated and int(when) > self.nobs):
            return int(when)
        try:
            date = pd.Timestamp(str(when)).tz_localize(None)
        except ValueError:
            date = None
        if not self.dated or pd.isna(date):
            expected = "a date or a count" if self.dated else "a count, as the data has no dates"
            raise DataError(f"{option} must be {expected}, not {when!r}.")
        return int(np.searchsorted(self.labels, np.datetime64(date)))

    def describe(self) -> str:
        what = "values" if self.values.ndim == 1 else f"dates of {self.values.shape[1]} series"
        parts = [f"{len(self.values)} {self.frequency + ' ' if self.frequency else ''}{what}"]
        if self.name:
            parts[0] = f"{self.name}: {parts[0]}"
        if self.dated:
            parts.append(f"{show_date(self.labels[0])} to {show_date(self.labels[-1])}")
        if self.skipped:
            parts.append(f"{self.skipped} missing skipped")
        if self.shift:
            parts.append(f"shifted by {self.shift:g}")
        varies = " (some steps differ)" if self.observations.dt.ndim else ""
        clock = f" on the {self.clock} clock" if self.clock else ""
        text = ", ".join([*parts, f"step {show_step(self.step)}{clock}{varies}"])
        return f"{text}. Left out of the file: {self.left_out}" if self.left_out else text

    def unit_of_time(self) -> str:
        if self.dated:
            years = (self.labels[-1] - self.labels[0]) / np.timedelta64(1, "D") / 365.25
            # A trading clock's days are longer than the calendar's, by up to a weekend's share.
            if 0.7 < self.span / years < (8 if self.clock == "trading" and years < 0.05 else 1.5):
                return "a year"
        return "that of dt"

    def where(self, row: int) -> str:
        """For a message."""
        return show_stamp(self.labels[row])

    def require_inside(self, domain: Interval, model: str, column: int = 0) -> None:
        values = self.table[:, column]
        outside = ~domain.contains(values) & ~np.isnan(values)
        if not outside.any():
            return
        ways = ["a model on the whole line, such as Vasicek", "a date range without them"]
        if np.any(values >= domain.upper):
            ways.append("percent=True (--percent) if the values are in percent")
        else:
            ways.append(f"a shift of more than {domain.lower - np.nanmin(values):.6g} (--shift)")
        raise DataError(
            f"{model} lives on {domain}, but {outside.sum()} of the {outside.size} values lie "
            f"outside: {_listed(values, self.where, outside)}. Use {'; or '.join(ways)}."
        )


def _listed(values: np.ndarray, where: Callable[[int], str], wrong: np.ndarray) -> str:
    rows = np.flatnonzero(wrong)
    shown = [f"{values[i]:.6g} {where(i)}" for i in rows[:3]]
    return ", ".join(shown) + (", ..." if rows.size > 3 else "")


def in_date_order(
    values: np.ndarray, dates: np.ndarray, lines: Sequence[int] | None = None
) -> np.ndarray:
    """The rows to keep, oldest first and each date once."""
    if np.isnat(dates).any():
        raise DataError(f"The value at index {np.isnat(dates).argmax()} has no date. Drop it.")
    rows = np.argsort(dates, kind="stable")
    table = values.reshape(len(values), -1)
    rows = rows[~np.isnan(table[rows]).all(axis=1)]
    repeated = dates[rows][1:] == dates[rows][:-1]
    differs = np.diff(np.nan_to_num(table[rows]), axis=0) != 0
    for i, j in np.argwhere(repeated[:, None] & differs)[:1]:
        where = f" (rows {lines[rows[i]]} and {lines[rows[i + 1]]})" if lines is not None else ""
        raise DataError(
            f"{show_date(dates[rows[i]])} appears twice{where}, with the values "
            f"{table[rows[i], j]:.6g} and {table[rows[i + 1], j]:.6g}. Keep one of them."
        )
    return rows[np.append(True, ~repeated)]


def _given_steps(dt: Numbers, dates: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """One number, or one for each step between the rows that are kept."""
    order, steps = oldest_first(dates, checked_steps(dt))
    if steps.shape != (dates.size - 1,):
        return steps
    places = np.argsort(order)[rows]
    return np.add.reduceat(steps[: places[-1]], places[:-1])


def _dated(values: np.ndarray, dates: np.ndarray, dt: Any, clock: str | None) -> Dataset:
    rows = in_date_order(values, dates)
    if rows.size < 2:
        raise DataError("The data has one date only. A fit needs a series.")
    found, shortest = spacing(dates[rows], clock), np.diff(dates[rows]).min()
    step, steps = found.step, found.step * found.periods
    if found.clock == "trading" and is_duration(dt) and np.all(as_steps(dt) == as_steps(shortest)):
        dt = None  # it names the bar, which is longer in trading time
    if dt is not None:
        steps = _given_steps(dt, dates, rows)
        step = float(steps.mean())
        if not steps.ndim and found.frequency != "irregular":
            steps = steps * found.periods  # a missing period still lengthens its step
    in_years = abs(step / found.step - 1) < 0.05
    observations = Observations(values[rows], steps, times=found.times if in_years else None)
    result = Dataset(observations, dates[rows], step, found.frequency)
    if np.ndim(dt):
        return result
    closed = np.zeros(rows.size - 1, bool) if found.closed is None else found.closed
    with np.errstate(all="ignore"):
        ratio = outsized(np.diff(result.table[:, 0]), found.periods, closed)
    return dataclasses.replace(result, clock=found.clock, closure_variance=ratio)


def _with_blanks(series: Dataset, dates: np.ndarray) -> Dataset:
    """A date with no value takes a period if its step has one for it, and else its share of it."""
    labels = np.unique(dates)
    rows, known = np.searchsorted(labels, series.labels), series.elapsed
    days, places = (labels - labels[0]) / np.timedelta64(1, "D"), np.arange(labels.size)
    is_even = np.isclose(np.diff(known), np.diff(rows) * series.step)
    is_even = is_even[np.clip(np.searchsorted(rows, places) - 1, 0, series.nobs - 1)]
    is_even |= (places != places.clip(rows[0], rows[-1])) & (series.frequency != "irregular")

    def along(clock: np.ndarray, rate: float) -> np.ndarray:
        beyond = clock - clock.clip(*clock[rows[[0, -1]]])
        return np.interp(clock, clock[rows], known) + rate * beyond

    by_day = along(days, known[-1] / np.ptp(days[rows]))
    elapsed = np.where(is_even, along(places, series.step), by_day)
    return dataclasses.replace(series, all_dates=Dates(labels, elapsed))


def _undated(whole: Observations) -> Dataset:
    found = Dataset(
        unnamed(whole), np.arange(len(whole.values)), float(checked_steps(whole.dt).mean())
    )
    is_missing = np.isnan(found.table).all(axis=1)
    return found.take(np.flatnonzero(~is_missing)) if is_missing.any() else found


def require_movement(values: np.ndarray, labels: np.ndarray, name: str) -> None:
    if np.isinf(values).any():
        listed = _listed(values, lambda row: show_stamp(labels[row]), np.isinf(values))
        raise DataError(f"The data has infinite values: {listed}. Correct or drop them.")
    if np.isnan(values).all():
        raise DataError(f"The series{name} has no values in these dates. Leave it out.")
    if np.nanmin(values) == np.nanmax(values) and not name:
        raise DataError(
            f"The series is constant at {values[0]:g}, so it says nothing about a diffusion. Use a "
            "span in which it moves."
        )


def has_subjects(data: Any, *, is_asked: bool = False) -> bool:
    """An index of years and their months is one series, unless subjects were asked for."""
    if not (is_pandas(data) and data.index.nlevels == 2):
        return isinstance(data, Mapping)
    first, second = (data.index.get_level_values(i) for i in range(2))
    are_whole = first.dtype.kind in "iu" and second.dtype.kind in "iu" and len(first)
    is_calendar = are_whole and 1600 < first.min() <= first.max() < 2200 and second.max() <= 366
    return is_asked or not is_calendar


def _is_collection(data: Any) -> bool:
    """Whether it holds several series, and not the rows of one table."""
    if not isinstance(data, list | tuple) or not data or np.isscalar(data[0]):
        return isinstance(data, Mapping)
    if isinstance(data[0], pd.Series):
        return len(data[0]) > len(data) or dates_of(data[0]) is not None
    if isinstance(data[0], pd.DataFrame | Observations):
        return True
    return len({np.shape(each) for each in data}) > 1


def dataset(
    data: Any,
    dt: Numbers | None = None,
    clock: str | None = None,
    *,
    several: bool = False,
    covariates: Any = None,
) -> Dataset:
    """Check a Series, an array or `Observations`. A missing value lengthens its step."""
    if isinstance(data, Dataset) and data.lasts.size > 1:
        raise DataError("This needs one series, but the data has subjects.")
    if isinstance(data, Dataset):
        return data
    if isinstance(data, str | bytes) or hasattr(data, "__fspath__"):
        raise DataError(
            f"Expected a series, not the text {data!r:.60}. Use jaxdiff.read on a file."
        )
    if _is_collection(data):
        raise DataError(
            f"Expected one series or one table, not a {type(data).__name__} of series. To fit them "
            "one by one use jaxdiff.fit_each, and to pool them give jaxdiff.fit a mapping. If they "
            "are the states of one model, join them with pandas.concat(series, axis=1)."
        )
    if has_subjects(data):
        raise DataError(
            "This needs one series, but the index is (subject, time). Take one subject, or pool "
            "them with jaxdiff.fit, compare or sample."
        )
    columns = tuple(map(str, data.columns)) if isinstance(data, pd.DataFrame) else None
    if columns and len(columns) == 1:
        data = data.iloc[:, 0]
    timed = isinstance(data, Observations)
    columns = names_of(data) or None if timed else columns
    if timed and (dt is not None or clock is not None):
        raise DataError("These Observations have their steps already. Leave dt and clock out.")
    if timed and covariates is not None:
        added = Observations(data.values, data.dt, times=data.times, covariates=covariates)
        data = with_covariates(data, covariates_of(data) | covariates_of(added))
    values, dates = as_numbers(data.values if timed else data, "values"), dates_of(data)
    if not (several and values.ndim == 2 and values.shape[1]):
        require_one_series(values)
    missing = int(np.isnan(values).all(axis=tuple(range(1, values.ndim))).sum())
    if len(values) - missing < 2:
        raise DataError(
            f"A fit needs a series, but of the {len(values)} values {missing} are missing."
            if missing
            else f"A fit needs a series, but the data has too few values: {len(values)}."
        )
    if dates is None:
        if clock is not None:
            raise DataError("The data has no dates, so it has no clock. Give the step as dt.")
        found = _undated(data if timed else Observations(data, dt, covariates=covariates))
    else:
        found = _dated(values, dates, dt, clock_of(data, clock))
        found = _with_blanks(found, dates) if missing else found
        if covariates is not None:
            stamps, timing = found.labels.astype("datetime64[us]"), found.observations
            line = Timeline(
                stamps, found.elapsed, timing.times, stamps_of(data), True, columns or ()
            )
            found = dataclasses.replace(
                found, observations=with_covariates(timing, aligned(covariates, line))
            )

    found = dataclasses.replace(found, columns=columns)
    for label, column in zip(found.names, found.table.T, strict=True):
        require_movement(column, found.labels, f" {label!r}" * (values.ndim > 1))
    name = getattr(data, "name", None) if values.ndim == 1 else None
    notes = getattr(data, "attrs", {})  # what `read` did
    return dataclasses.replace(
        found,
        name=None if name is None else str(name),
        skipped=missing + notes.get("skipped", 0),
        shift=notes.get("shift", 0.0),
        left_out=notes.get("left_out"),
    )
