"""A series and its timing, as a pytree."""

import sys
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._data.calendar import spacing
from jaxdiff._errors import DataError
from jaxdiff._laws.transitions import Transitions
from jaxdiff._shapes import Numbers, Steps
from jaxdiff._tracing.precision import is_traced, require_x64


def dates_of(data: Any) -> np.ndarray | None:
    """The dates of a pandas Series, as they read on the wall clock."""
    pandas = sys.modules.get("pandas")  # a Series cannot exist before pandas is imported
    if pandas is None or not isinstance(data, pandas.Series):
        return None
    index = data.index
    if isinstance(index, pandas.PeriodIndex):
        index = index.to_timestamp()
    elif index.inferred_type in ("date", "datetime"):
        index = pandas.DatetimeIndex(index)
    elif index.inferred_type == "string" and index.str.match(r"\d{4}-\d\d").all():
        index = pandas.to_datetime(index, format="ISO8601", errors="coerce")
    return index.tz_localize(None).to_numpy() if isinstance(index, pandas.DatetimeIndex) else None


def as_numbers(value: Any, name: str) -> Any:
    """Traced values stay in JAX and the others in NumPy, so that building data compiles nothing."""
    if is_traced(value):
        return jnp.asarray(value, dtype=jnp.float64)
    try:
        if np.asarray(value).dtype.kind in "cmM":
            raise TypeError(f"found {np.asarray(value).dtype}")
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise DataError(f"The {name} must be real numbers: {error}.") from error


class Observations(eqx.Module):
    """Values of a process, and when they were observed.

    Args:
        values: One series, oldest first. A pandas Series gives its own timing if its index holds
            dates, or numbers under the name `time`.
        dt: How long each transition lasts: one number, or one for each step.
        times: When each observation was made. Either of `dt` and `times` implies the other,
            with `dt` alone starting at 0.
    """

    values: Float[Array, " dates"]
    dt: Steps
    times: Float[Array, " dates"]

    def __init__(
        self, values: Any, dt: Numbers | None = None, *, times: Numbers | None = None
    ) -> None:
        require_x64()
        self.values, self.dt, self.times = _timed(values, dt, times)


def _timed(values: Any, dt: Any, times: Any) -> tuple[Any, Any, Any]:
    """The values, steps and times, in NumPy unless they are traced."""
    index: Any = getattr(values, "index", None)
    if times is None and getattr(index, "name", None) == "time" and dates_of(values) is None:
        times = as_numbers(index, "times")
        if dt is not None and np.ndim(dt) == 0 and times.size > 1:  # a gap stays a gap
            times, dt = times * (dt / np.diff(times).min()), None
    dates, values = dates_of(values), as_numbers(values, "values")
    if values.ndim != 1:
        raise DataError(
            f"The data must be one series, but has the shape {values.shape}. Pick one column, "
            "or use jax.vmap over the series."
        )
    if values.size < 2:
        raise DataError(f"A transition needs 2 observations, and the data has {values.size}.")
    if dt is None and times is None:
        if dates is None:
            raise DataError(
                "The data has no dates, so give the time between observations, in years: "
                "dt=1/12 (--dt 1/12) for monthly data, for example."
            )
        found = spacing(dates)
        dt, times = found.step * found.periods, found.times

    if times is not None:
        times = as_numbers(times, "times")
        if times.shape != values.shape:
            raise DataError(f"There are {values.size} values, but {times.size} times.")
    dt = times[1:] - times[:-1] if dt is None else as_numbers(dt, "steps dt")
    if dt.shape not in ((), (values.size - 1,)):
        raise DataError(
            f"dt must be one number, or one for each of the {values.size - 1} steps, "
            f"but has the shape {dt.shape}."
        )
    if dt.ndim and not is_traced(dt) and np.allclose(dt, dt[0], rtol=1e-9, atol=0):
        dt = np.asarray(dt[0])  # equal steps open the fast routes
    if times is None:
        xp = jnp if is_traced(dt) else np
        times = xp.append(0.0, xp.cumsum(dt)) if dt.ndim else dt * np.arange(values.size)
    return values, dt, times


def as_transitions(observations: Observations, length: int | None = None) -> Transitions:
    """The transitions, padded to `length` rows if that is given (concrete data only)."""
    if not isinstance(observations, Observations):
        raise DataError("Wrap the data as jaxdiff.Observations(values, dt), or use jaxdiff.fit.")
    values, times = observations.values, observations.times
    count = values.shape[0] - 1
    columns = values[:-1], values[1:], observations.dt, times[:-1]
    if length is None:
        return Transitions(*columns, jnp.ones(count))
    rows = np.minimum(np.arange(length), count - 1)
    padded = [np.asarray(column)[rows] if column.ndim else column for column in columns]
    return jax.device_put(Transitions._make([*padded, (np.arange(length) < count).astype(float)]))
