"""Checked data: observations, with the labels that messages and summaries need."""

import dataclasses
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxdiff._data.calendar import spacing
from jaxdiff._data.observations import Observations, as_numbers, dates_of
from jaxdiff._errors import DataError
from jaxdiff._numerics.interval import Interval
from jaxdiff._shapes import Numbers

SeriesLike: TypeAlias = pd.Series | pd.DataFrame | Observations | Numbers


def show_date(date: np.datetime64) -> str:
    midnight = date == date.astype("datetime64[D]")
    return str(np.datetime_as_string(date, unit="D" if midnight else "s"))


def show_step(step: float) -> str:
    inverse = round(1 / step) if step > 1e-9 else 0
    return f"1/{inverse}" if inverse > 1 and abs(inverse * step - 1) < 1e-9 else f"{step:.6g}"


@dataclasses.dataclass(frozen=True)
class Dataset:
    observations: Observations
    labels: np.ndarray  # each value's date, or its position in the input
    step: float  # of one period; the mean step where there are no periods
    frequency: str | None = None
    name: str | None = None
    skipped: int = 0
    shift: float = 0.0

    @property
    def values(self) -> np.ndarray:
        return np.asarray(self.observations.values)

    @property
    def dated(self) -> bool:
        return self.labels.dtype.kind == "M"

    @property
    def nobs(self) -> int:
        return self.values.size - 1

    @property
    def span(self) -> float:
        return float(np.sum(np.broadcast_to(self.observations.dt, self.nobs)))

    def series(self) -> "pd.Series | Observations":
        """The data as `dataset` takes it."""
        return (
            pd.Series(self.values, self.labels, name=self.name) if self.dated else self.observations
        )

    def describe(self) -> str:
        parts = [f"{self.values.size} {self.frequency + ' ' if self.frequency else ''}values"]
        if self.name:
            parts[0] = f"{self.name}: {parts[0]}"
        if self.dated:
            parts.append(f"{show_date(self.labels[0])} to {show_date(self.labels[-1])}")
        if self.skipped:
            parts.append(f"{self.skipped} missing skipped")
        if self.shift:
            parts.append(f"shifted by {self.shift:g}")
        varies = " (some steps differ)" if self.observations.dt.ndim else ""
        return ", ".join([*parts, f"step {show_step(self.step)}{varies}"])

    def require_inside(self, domain: Interval, model: str) -> None:
        outside = ~domain.contains(self.values)
        if not outside.any():
            return
        ways = ["a model on the whole line, such as Vasicek", "a date range without them"]
        if np.any(self.values >= domain.upper):
            ways.append("percent=True (--percent) if the values are in percent")
        else:
            ways.append(f"a shift of more than {domain.lower - self.values.min():.6g} (--shift)")
        raise DataError(
            f"{model} lives on {domain}, but {outside.sum()} of the {outside.size} values lie "
            f"outside: {_listed(self.values, self.labels, outside)}. Use {'; or '.join(ways)}."
        )


def _listed(values: np.ndarray, labels: np.ndarray, wrong: np.ndarray) -> str:
    rows = np.flatnonzero(wrong)
    dated = labels.dtype.kind == "M"
    shown = [
        f"{values[i]:.6g} " + (f"on {show_date(labels[i])}" if dated else f"at index {labels[i]}")
        for i in rows[:3]
    ]
    return ", ".join(shown) + (", ..." if rows.size > 3 else "")


def in_date_order(
    values: np.ndarray, dates: np.ndarray, lines: list[int] | None = None
) -> np.ndarray:
    """The rows to keep, oldest first and each date once."""
    if np.isnat(dates).any():
        raise DataError(f"The value at index {np.isnat(dates).argmax()} has no date. Drop it.")
    rows = np.argsort(dates, kind="stable")
    rows = rows[~np.isnan(values[rows])]
    repeated = dates[rows][1:] == dates[rows][:-1]
    for i in np.flatnonzero(repeated & (np.diff(values[rows]) != 0))[:1]:
        where = f" (rows {lines[rows[i]]} and {lines[rows[i + 1]]})" if lines else ""
        raise DataError(
            f"{show_date(dates[rows[i]])} appears twice{where}, with the values "
            f"{values[rows[i]]:.6g} and {values[rows[i + 1]]:.6g}. Keep one of them."
        )
    return rows[np.append(True, ~repeated)]


def checked_steps(dt: Numbers, name: str = "dt") -> np.ndarray:
    steps = as_numbers(dt, "steps dt")
    for i in np.flatnonzero(~(np.isfinite(steps) & (steps > 0)))[:1]:
        where = f" at index {i}" if steps.ndim else ""
        raise DataError(
            f"{name} must be positive and finite, but is {steps.flat[i]:g}{where}. It is a length "
            "of time, so times must increase."
        )
    return steps


def _dated(values: np.ndarray, dates: np.ndarray, dt: Numbers | None) -> Dataset:
    rows = in_date_order(values, dates)
    if rows.size < 2:
        raise DataError("The data has one date only. A fit needs a series.")
    found = spacing(dates[rows])
    step, steps, times = found.step, found.step * found.periods, found.times
    if dt is not None:
        steps = checked_steps(dt)
        step = float(steps.mean())
        if not steps.ndim and found.frequency != "irregular":
            steps = steps * found.periods  # a missing period still lengthens its step
    in_years = abs(step / found.step - 1) < 0.05
    observations = Observations(values[rows], steps, times=times if in_years else None)
    return Dataset(observations, dates[rows], step, found.frequency)


def _undated(whole: Observations) -> Dataset:
    steps = checked_steps(whole.dt)
    values, times = np.asarray(whole.values), np.asarray(whole.times)
    rows = np.flatnonzero(~np.isnan(values))
    if rows.size < values.size:
        merged = np.add.reduceat(np.broadcast_to(steps, values.size - 1)[: rows[-1]], rows[:-1])
        whole = Observations(values[rows], merged, times=times[rows])
    return Dataset(whole, rows, float(steps.mean()))


def dataset(data: Any, dt: Numbers | None = None) -> Dataset:
    """Check a Series, an array or `Observations`. A missing value lengthens its step."""
    if isinstance(data, str | bytes) or hasattr(data, "__fspath__"):
        raise DataError(
            f"Expected a series, not the text {data!r:.60}. Use jaxdiff.read on a file."
        )
    if isinstance(data, pd.DataFrame) and data.shape[1] == 1:
        data = data.iloc[:, 0]
    timed = isinstance(data, Observations)
    if timed and dt is not None:
        raise DataError("These Observations have their steps already. Leave dt out.")
    values, dates = as_numbers(data.values if timed else data, "values"), dates_of(data)
    missing = int(np.isnan(values).sum())
    if values.size - missing < 2 and values.ndim == 1:
        raise DataError(
            f"A fit needs a series, but of the {values.size} values {missing} are missing."
            if missing
            else f"A fit needs a series, but the data has too few values: {values.size}."
        )
    if dates is None:
        found = _undated(data if timed else Observations(data, dt))
    else:
        found = _dated(values, dates, dt)

    if np.isinf(found.values).any():
        listed = _listed(found.values, found.labels, np.isinf(found.values))
        raise DataError(f"The data has infinite values: {listed}. Correct or drop them.")
    if np.ptp(found.values) == 0:
        raise DataError(
            f"The series is constant at {found.values[0]:g}, so it says nothing about a "
            "diffusion. Use a span in which it moves."
        )
    name = getattr(data, "name", None)
    notes = getattr(data, "attrs", {})  # what `read` did
    return dataclasses.replace(
        found,
        name=None if name is None else str(name),
        skipped=missing + notes.get("skipped", 0),
        shift=notes.get("shift", 0.0),
    )
