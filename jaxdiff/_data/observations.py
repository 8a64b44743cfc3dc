"""A series and its timing, as a pytree."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._data.calendar import spacing
from jaxdiff._data.covariates import Schedules, Timeline, aligned, elapsed_of, stamps_of
from jaxdiff._data.inputs import as_numbers, as_steps, clock_of, dates_of, is_pandas, oldest_first
from jaxdiff._runtime.errors import DataError
from jaxdiff._runtime.shapes import Numbers, Steps
from jaxdiff._runtime.tracing.precision import is_traced, require_x64
from jaxdiff._runtime.tracing.pytrees import with_fields


class NamesStates:
    """The base of every class whose `states` a series could be named after."""


def _names_a_state(name: str, kind: type[NamesStates] = NamesStates) -> bool:
    states = getattr(kind, "states", None)
    is_own = isinstance(states, Mapping) and name in map(str, states)
    return is_own or any(_names_a_state(name, each) for each in kind.__subclasses__())


@dataclasses.dataclass(frozen=True, eq=False)
class Names:
    """They compare equal unless a model could tell them apart, as states or as maturities.

    So series with names such as tickers stack into one batch, and share a user's `jit`.
    """

    labels: tuple[str, ...] = ()

    @classmethod
    def of(cls, data: Any) -> Names:
        labels = list(getattr(data, "columns", [getattr(data, "name", None)]))
        is_named = any(isinstance(label, str) for label in labels)
        return cls(tuple(map(str, labels)) if is_named else ())

    def _could_matter(self) -> bool:
        has_numbers = all(any(map(str.isdigit, label)) for label in self.labels)
        return (len(self.labels) > 1 and has_numbers) or any(map(_names_a_state, self.labels))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Names) and (
            self.labels == other.labels or not (self._could_matter() or other._could_matter())
        )

    def __hash__(self) -> int:
        return 0


SAME_LENGTH = 1e-9  # steps that differ by less than this share of themselves
_MOST_LENGTHS = 64


class Observations(eqx.Module):
    """Values of a process, and when they were observed.

    Args:
        values: A series, oldest first, or a column for each of several. A pandas object gives its
            own timing if its index holds dates, or numbers under the name `time`. Its names say
            which state or maturity each series shows.
        dt: How long each transition lasts: one number, or one for each step.
        times: When each observation was made. Either of `dt` and `times` implies the other, with
            `dt` alone starting at 0.
        clock: `"calendar"` or `"trading"`, where the dates give the steps.
        covariates: A DataFrame or a mapping by name. Pandas objects are aligned by their index,
            and arrays have a row for each date.

    Example:
        >>> print(jd.Observations(rates).dt, jd.Observations([0.05, 0.06, 0.04], dt=0.5).times)
        0.25 [0.  0.5 1. ]
    """

    values: Float[Array, " dates *series"]
    dt: Steps
    times: Float[Array, " dates"]
    _lengths: Float[Array, " lengths"] | None = eqx.field(repr=False)
    _names: Names = eqx.field(static=True, repr=False)
    _covariates: Schedules = eqx.field(repr=False)

    def __init__(
        self,
        values: Any,
        dt: Any = None,
        *,
        times: Numbers | None = None,
        clock: str | None = None,
        covariates: Any = None,
    ) -> None:
        require_x64()
        self.values, self.dt, self.times = _timed(values, dt, times, clock)
        self._lengths, self._names = _distinct(self.dt), Names.of(values)
        self._covariates = {}
        if covariates is not None:
            line = _timeline(values, self.dt, self.times, is_sorted=times is None)
            self._covariates = aligned(covariates, line)


def _timeline(data: Any, dt: Any, times: Any, *, is_sorted: bool) -> Timeline:
    """Rows were sorted only if their index gave the times."""
    given, is_indexed = stamps_of(data), is_pandas(data)
    is_sorted &= given.dtype.kind == "M" or (is_indexed and data.index.name == "time")
    if not (is_sorted or np.all(given[1:] > given[:-1])):
        given, is_indexed = np.arange(given.size), False
    elapsed = None if is_traced(dt) else elapsed_of(dt, given.size)
    return Timeline(np.sort(given), elapsed, times, given, is_indexed, Names.of(data).labels)


def covariates_of(observations: Observations) -> Schedules:
    return observations._covariates


def with_covariates(observations: Observations, covariates: Schedules) -> Observations:
    return with_fields(observations, _covariates=covariates)


def names_of(observations: Observations) -> tuple[str, ...]:
    return observations._names.labels


def unnamed(observations: Observations, columns: Sequence[int] | None = None) -> Observations:
    """As compiled code takes them; and with only these columns, if any are given."""
    values = observations.values
    if columns is not None:
        values = values[:, np.array(columns) if len(columns) > 1 else columns[0]]
    return with_fields(observations, values=values, _names=Names())


def require_one_series(values: Any) -> None:
    if values.ndim != 1:
        raise DataError(
            f"The data must be one series, but has the shape {values.shape}. Pick one column, "
            "or use jaxdiff.fit_each or jax.vmap for many series."
        )


def _distinct(dt: Any) -> Any:
    """The lengths of unequal steps, if they are known and few; then zeros, up to a round number."""
    if not dt.ndim or is_traced(dt):
        return None
    ordered = np.unique(dt)
    lengths = ordered[np.append(True, np.diff(ordered) > SAME_LENGTH * ordered[1:])]
    owners = (np.abs(ordered - each) <= SAME_LENGTH * each for each in lengths)
    if lengths.size > _MOST_LENGTHS or not np.all(sum(owners) == 1):
        return None
    return np.pad(lengths, (0, -lengths.size % 8))


def with_values(observations: Observations, values: Array | np.ndarray) -> Observations:
    """Other values at the same times."""
    return eqx.tree_at(lambda each: each.values, observations, values)


def _timed(values: Any, dt: Any, times: Any, clock: str | None) -> tuple[Any, Any, Any]:
    """The values, steps and times, in NumPy unless they are traced."""
    clock = clock_of(values, clock)
    index: Any = getattr(values, "index", None)
    dates = dates_of(values) if times is None else None
    values, dt = as_numbers(values, "values"), None if dt is None else as_steps(dt)
    if dates is not None:
        order, dt = oldest_first(dates, dt)
        values, dates = values[order], dates[order]
    elif times is None and getattr(index, "name", None) == "time":
        times = as_numbers(index, "times")
        if np.all(np.diff(times) < 0):
            order, dt = oldest_first(times, dt)
            values, times = values[order], times[order]
        if dt is not None and np.ndim(dt) == 0 and times.size > 1:  # a gap stays a gap
            times, dt = times * (dt / np.diff(times).min()), None
    if values.ndim != 2:
        require_one_series(values)
    elif values.shape[1] == 1:
        values = values[:, 0]
    if len(values) < 2:
        raise DataError(f"A transition needs 2 observations, and the data has {len(values)}.")
    if dt is None and times is None:
        if dates is None:
            raise DataError(
                "The data has no dates, so give the time between observations, in years: "
                "dt=1/12 (--dt 1/12) for monthly data, for example."
            )
        found = spacing(dates, clock)
        dt, times = found.step * found.periods, found.times

    if times is not None:
        times = as_numbers(times, "times")
        if times.shape != values.shape[:1]:
            raise DataError(f"There are {len(values)} values, but {times.size} times.")
    dt = times[1:] - times[:-1] if dt is None else dt
    if dt.shape not in ((), (len(values) - 1,)):
        raise DataError(
            f"dt must be one number, or one for each of the {len(values) - 1} steps, "
            f"but has the shape {dt.shape}."
        )
    if dt.ndim and not is_traced(dt) and np.allclose(dt, dt[0], rtol=1e-9, atol=0):
        dt = np.asarray(dt[0])  # equal steps open the fast routes
    if times is None:
        xp = jnp if is_traced(dt) else np
        times = xp.append(0.0, xp.cumsum(dt)) if dt.ndim else dt * np.arange(len(values))
    return values, dt, times


def require_observations(observations: Any) -> Observations:
    if not isinstance(observations, Observations):
        raise DataError("Wrap the data as jaxdiff.Observations(values, dt), or use jaxdiff.fit.")
    return observations
