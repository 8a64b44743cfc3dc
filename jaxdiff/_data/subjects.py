"""Many independent paths of one model, laid end to end as one `Dataset`."""

import dataclasses
import functools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdiff._data.calendar import YEAR, Spacing, spacing
from jaxdiff._data.covariates import (
    Constant,
    Schedules,
    Timeline,
    aligned,
    by_name,
    elapsed_of,
    on_other_dates,
    stamps_of,
)
from jaxdiff._data.dataset import Dataset, dataset, has_subjects, require_movement, show_step
from jaxdiff._data.inputs import as_numbers, checked_steps, clock_of, is_pandas, show_stamp
from jaxdiff._data.observations import Observations, covariates_of, with_covariates
from jaxdiff._data.schedule import Schedule
from jaxdiff._runtime.errors import DataError

MOST_SUBJECTS = 100_000
MOST_VALUES = 20_000_000  # as if every subject were as long as the longest


class _Path(NamedTuple):
    """One subject's dates, oldest first."""

    stamps: np.ndarray
    values: np.ndarray
    elapsed: np.ndarray
    times: np.ndarray
    covariates: Schedules

    def take(self, rows: np.ndarray) -> "_Path":
        if rows.size == self.stamps.size:
            return self
        own = [each[rows] for each in self[:4]]
        later = on_other_dates(self.covariates, self.elapsed, *own[2:]) if rows.size else {}
        return _Path._make([*own, later])


@dataclasses.dataclass(frozen=True, kw_only=True)
class Subjects(Dataset):
    """The step after a subject's last date means nothing. Labels are dates or times."""

    subjects: pd.Index
    dates: np.ndarray  # how many each has
    constants: tuple[str, ...] = ()  # the covariates that were given once for each subject
    time_name: Hashable = None
    too_short: tuple[Hashable, ...] = ()  # the subjects that were left out

    @property
    def firsts(self) -> np.ndarray:
        return np.cumsum(self.dates) - self.dates

    @functools.cached_property
    def owners(self) -> np.ndarray:
        return np.repeat(np.arange(self.dates.size), self.dates)

    @property
    def lasts(self) -> np.ndarray:
        return (np.cumsum(self.dates) - 1)[self.dates > 0]

    @property
    def index(self) -> pd.Index:
        levels: Any = [self.subjects[self.owners], self.labels]
        return pd.MultiIndex.from_arrays(levels, names=[self.subjects.name, self.time_name])

    @property
    def span(self) -> float:
        """That of the longest."""
        return float(np.max(self.elapsed[self.lasts] - self.elapsed[self.firsts[self.dates > 0]]))

    def where(self, row: int) -> str:
        stamp = show_stamp(self.labels[row]).replace("index", "time")
        return f"{stamp} of the subject {str(self.subjects[self.owners[row]])!r}"

    def describe(self) -> str:
        least, most = self.dates.min(), self.dates.max()
        lengths = f"{least} to {most}" if least < most else str(most)
        kind = f"{self.frequency} " if self.frequency else ""
        steps = "unequal steps" if self.observations.dt.ndim else f"step {show_step(self.step)}"
        text = f"{self.dates.size} subjects with {lengths} {kind}dates each, {steps}"
        return f"{self.name}: {text}" if self.name else text

    def unit_of_time(self) -> str:
        return self.one(int(self.dates.argmax())).unit_of_time()

    def _paths(self) -> Iterator[_Path]:
        columns = self.labels, self.values, self.elapsed, np.asarray(self.observations.times)
        for first, count in zip(self.firsts, self.dates, strict=True):
            rows = slice(first, first + count)
            own = {k: Schedule(*v.rows(rows)) for k, v in self.covariates.items()}
            yield _Path._make([*(each[rows] for each in columns), own])

    def take(self, rows: np.ndarray) -> "Subjects":
        kept = np.split(np.isin(np.arange(len(self.labels)), rows), self.firsts[1:])
        paths = [v.take(np.flatnonzero(k)) for v, k in zip(self._paths(), kept, strict=True)]
        return dataclasses.replace(self, **_joined(paths))

    def informative(self, least: int) -> "Subjects":
        """Without the subjects that have fewer dates."""
        if not (is_short := self.dates < least).any():
            return self
        parts = _joined([v for v, short in zip(self._paths(), is_short, strict=True) if not short])
        lost = tuple(self.subjects[is_short])
        return dataclasses.replace(self, **parts, subjects=self.subjects[~is_short], too_short=lost)

    def future_covariates(self, covariates: Any) -> list[dict[str, Any]]:
        """As each subject's own series takes them. Its constants need not be given again."""
        found = {}
        for name, each in by_name(covariates).items():
            found[name] = _by_subject(name, each, self.subjects, self.time_name) or [each] * len(
                self.subjects
            )
        for name in set(self.constants) & self.covariates.keys() - found.keys():
            found[name] = list(map(Constant, self.covariates[name].values[self.firsts, 0]))
        are_times = not self.dated and np.array_equal(self.labels, self.observations.times)

        def own(each: Any) -> Any:
            is_timed = are_times and is_pandas(each) and not isinstance(each.index, pd.RangeIndex)
            return each.rename_axis("time") if is_timed else each

        return [{k: own(v[i]) for k, v in found.items()} for i in range(len(self.subjects))]

    def one(self, place: int) -> Dataset:
        """A subject with two dates or more, as a series of its own."""
        rows = slice(first := self.firsts[place], first + self.dates[place])
        steps = np.broadcast_to(self.observations.dt, len(self.labels) - 1)[first : rows.stop - 1]
        own = Observations(self.values[rows], steps, times=self.observations.times[rows])
        own = with_covariates(own, {k: Schedule(*v.rows(rows)) for k, v in self.covariates.items()})
        facts: Any = {k: getattr(self, k) for k in ("frequency", "name", "clock", "columns")}
        return Dataset(own, self.labels[rows], self.step, **facts)


def _joined(paths: Sequence[_Path]) -> dict[str, Any]:
    dates, paths = np.array([len(v.stamps) for v in paths]), [v for v in paths if len(v.stamps)]
    if dates.max() < 2:
        raise DataError(
            "No subject has values at two dates. The index must be (subject, time), in that order."
        )
    stamps, values, elapsed, times = (np.concatenate([v[i] for v in paths]) for i in range(4))
    steps, between = np.diff(elapsed), np.cumsum(dates[dates > 0])[:-1] - 1
    steps[between] = np.delete(steps, between).min()
    covariates = {k: Schedule.joined([v.covariates[k] for v in paths]) for k in paths[0].covariates}
    observations = with_covariates(Observations(values, steps, times=times), covariates)
    return {"observations": observations, "labels": stamps, "dates": dates}


def _long(data: Any, dt: Any) -> tuple[Any, pd.Index, np.ndarray, np.ndarray]:
    """A table with a row for each value; the subjects; and each row's subject and stamp."""
    if not isinstance(data, Mapping):
        owners, names = pd.factorize(data.index.get_level_values(0))
        stamps = stamps_of(flat := data.droplevel(0))
        if flat.index.dtype.kind not in "iuf" and stamps.dtype.kind != "M":
            raise DataError(
                "The index must be (subject, time), with dates or numbers as its second level, "
                f"and not {flat.index[0]!r:.40}. If they are the other way round, use swaplevel()."
            )
        return data, pd.Index(names, name=data.index.names[0] or "subject"), owners, stamps
    tables, each = [], []
    for name, series in data.items():
        if isinstance(series, Observations):
            if dt is not None or covariates_of(series):
                raise DataError("For Observations by subject, leave out dt and their covariates.")
            times = float(series.times[0]) + elapsed_of(series.dt, len(series.values))
            series = pd.DataFrame(np.asarray(series.values), times)
        elif np.ndim(series) not in (1, 2):
            raise DataError(f"The subject {name!r} is no series, but {series!r:.60}.")
        elif dt is None and isinstance(getattr(series, "index", None), pd.RangeIndex) | (
            not is_pandas(series)
        ):
            Observations(series)  # which asks for dt
        tables.append(series if is_pandas(series) else pd.DataFrame(as_numbers(series, "values")))
        each.append(stamps_of(series))
    if not tables or len({stamps.dtype.kind == "M" for stamps in each}) > 1:
        raise DataError("Give one subject or more, and either all of them with dates or none.")
    is_single = all(table.ndim == 1 or table.shape[1] == 1 for table in tables)
    tables = [table.squeeze(axis=1) if is_single and table.ndim > 1 else table for table in tables]
    owners = np.repeat(np.arange(len(each)), list(map(len, each)))
    names = pd.Index(list(data), name="subject", tupleize_cols=False)
    return pd.concat(tables, ignore_index=True), names, owners, np.concatenate(each)


def _clock(
    stamps: np.ndarray, least: Any, dt: Any, clock: str | None
) -> tuple[Spacing, np.ndarray]:
    """For these distinct stamps, of which `least` is the shortest step within a subject."""
    if np.ndim(dt):
        raise DataError("With subjects, dt is one number. Put unequal times in the index.")
    if stamps.dtype.kind != "M":
        times = stamps * (1.0 if dt is None else float(checked_steps(dt)) / least)
        return Spacing("", 0.0, np.zeros(0), times), times
    found = spacing(stamps, clock)
    if np.diff(stamps).min() < 0.8 * least and clock is None:  # each has dates of its own
        years = (stamps - stamps[0]) / np.timedelta64(1, "D") / YEAR
        found = Spacing("", 1.0, np.diff(years), found.times[0] + years)
    step = found.step
    if dt is not None:
        if found.frequency in ("", "irregular"):
            raise DataError("The subjects' dates have no one frequency, so leave dt out.")
        step = float(checked_steps(dt))
    elapsed = np.append(0, np.cumsum(step * found.periods))
    is_in_years = abs(step / found.step - 1) < 0.05
    return found._replace(step=step, times=found.times if is_in_years else elapsed), elapsed


def _is_by_subject(name: str, index: pd.Index, subjects: pd.Index, time_name: Hashable) -> bool:
    """Or else by time. Numbers can be either, and then the index's name or its length decides."""
    if not index.is_unique or subjects.isin(index).mean() <= 0.5:
        return False
    if index.name is not None and index.name in (subjects.name, time_name, "time"):
        return index.name == subjects.name
    if index.dtype.kind in "iuf" and not index.isin(subjects).all():
        raise DataError(
            f"The covariate {name!r} could be by subject or by time. Name its index "
            f"{subjects.name!r} or {time_name or 'time'!r}, with rename_axis()."
        )
    return True


def _by_subject(name: str, each: Any, subjects: pd.Index, time_name: Hashable) -> list[Any] | None:
    """A covariate as each subject has it; None if it does not say which subject it is for."""
    if is_pandas(each) and each.index.nlevels == 2:
        each = {key: own.droplevel(0) for key, own in each.groupby(level=0, sort=False)}
    elif is_pandas(each) and _is_by_subject(name, each.index, subjects, time_name):
        each = dict(zip(each.index, as_numbers(each, f"values of {name!r}"), strict=True))
        each = {key: Constant(value) for key, value in each.items()}
    if not isinstance(each, Mapping):
        return None
    for key in subjects[~subjects.isin(list(each))][:1]:
        raise DataError(f"The covariate {name!r} has no value for the subject {str(key)!r}.")
    return [Constant(each[key]) if np.isscalar(each[key]) else each[key] for key in subjects]


def _each_covariate(
    covariates: Any, data: Any, subjects: pd.Index, rows: Sequence[np.ndarray]
) -> dict[str, list[Any]]:
    """Arrays have a row for each of the data's, or else one for each subject."""
    found, count = {}, sum(map(len, rows))
    time_name = data.index.names[1] if is_pandas(data) else None
    if isinstance(covariates, Mapping) and subjects.isin(list(covariates)).all():
        covariates = pd.concat({key: pd.DataFrame(each) for key, each in covariates.items()})
    for name, each in by_name(covariates).items():
        if is_pandas(each) and is_pandas(data) and each.index.equals(data.index):
            is_table = each.ndim > 1 and data.ndim > 1 and sorted(each) == sorted(data)
            each = as_numbers(each[list(data)] if is_table else each, f"values of {name!r}")
        if (own := _by_subject(name, each, subjects, time_name)) is not None:
            found[name] = own
        elif is_pandas(each) or not np.ndim(each):
            found[name] = [each] * len(subjects)
        elif len(values := np.asarray(each)) == count:
            found[name] = [values[mine] for mine in rows]
        elif len(values) == len(subjects):
            found[name] = list(map(Constant, values))
        else:
            raise DataError(
                f"The covariate {name!r} has {len(values)} rows. Give one for each of the {count} "
                f"dates, or for each of the {len(subjects)} subjects."
            )
    return found


def _require_size(dates: np.ndarray, width: int) -> None:
    if dates.size > MOST_SUBJECTS:
        raise DataError(
            f"There are {dates.size:,} subjects; the limit is {MOST_SUBJECTS:,}. Fit a sample."
        )
    if (size := dates.size * int(dates.max()) * width) > MOST_VALUES:
        raise DataError(
            f"{dates.size:,} subjects of up to {dates.max():,} dates take {size:,} values; the "
            f"limit is {MOST_VALUES:,}. Fit a sample of them, or leave out the longest."
        )


def subjects_of(data: Any, dt: Any, clock: str | None, covariates: Any) -> Subjects:
    """Check data with the index (subject, time), or a mapping of series."""
    table, subjects, owners, stamps = _long(data, dt)
    columns = tuple(map(str, table.columns)) if table.ndim > 1 else None
    values = as_numbers(table, "values").reshape(len(table), len(columns or [0]))
    if not values.size or np.any((owners < 0) | (stamps != stamps)):
        raise DataError("The data is empty, or a value has no subject or no time. Drop such rows.")
    dates = np.bincount(owners, minlength=len(subjects))
    _require_size(dates, values.shape[1])
    order = np.lexsort((stamps, owners))
    gaps = np.diff(stamps[order])[is_within := np.diff(owners[order]) == 0]
    for row in order[1:][is_within][gaps == 0 * gaps][:1]:
        raise DataError(
            f"The subject {str(subjects[owners[row]])!r} has two rows {show_stamp(stamps[row])}. "
            "Keep one of them."
        )
    if not gaps.size:
        raise DataError("Each subject has one date. The index must be (subject, time).")
    distinct, places = np.unique(stamps, return_inverse=True)
    found, elapsed = _clock(distinct, gaps.min(), dt, clock_of(data, clock))
    rows, paths = np.split(np.argsort(owners, kind="stable"), np.cumsum(dates)[:-1]), []
    given = _each_covariate(covariates, data, subjects, rows)
    for i, mine in enumerate(rows):
        kept = mine[np.argsort(stamps[mine])]
        kept = kept[~np.isnan(values[kept]).all(axis=1)]
        timing = elapsed[places[kept]], found.times[places[kept]]
        line = Timeline(stamps[kept], *timing, stamps[mine], True, columns or ())
        own = {name: each[i] for name, each in given.items()}
        paths.append(
            _Path(stamps[kept], values[kept], *timing, aligned(own, line) if kept.size else {})
        )
    parts = _joined(paths)
    usual = np.median(np.concatenate([np.diff(each.elapsed) for each in paths]))
    name = getattr(table, "name", None) if table.ndim == 1 else None
    result = Subjects(
        **parts,
        step=found.step if found.frequency not in ("", "irregular") else float(usual),
        frequency=found.frequency or None,
        name=None if name is None else str(name),
        clock=found.clock,
        columns=columns,
        subjects=subjects,
        constants=tuple(k for k, v in given.items() if isinstance(v[0], Constant)),
        time_name=data.index.names[1] if is_pandas(data) else None,
    )
    for label, column in zip(result.names, result.table.T, strict=True):
        require_movement(column, result.labels, f" {label!r}" * (result.values.ndim > 1))
    return result


def checked_data(
    data: Any, dt: Any, clock: str | None, covariates: Any, *, varies: bool = False
) -> Dataset:
    """One series, or subjects: as there must be if a parameter `varies` among them."""
    if isinstance(data, Dataset):
        return data
    if has_subjects(data, is_asked=varies):
        return subjects_of(data, dt, clock, covariates)
    return dataset(data, dt, clock, several=True, covariates=covariates)
