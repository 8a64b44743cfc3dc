"""One covariate's values over a series' steps. Each value holds until the next one."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._runtime.errors import DataError
from jaxdiff._runtime.shapes import Count, Real

_Values = Array | np.ndarray
MOST_VALUES = 20_000_000
_HAIR = 1e-7  # of a step, by which rounding may put a time before its date


class Schedule(eqx.Module):
    """It has a row for each date. A step in which the value changes has several pieces.

    On a trading clock one date's time plus its step is not the next date's time. So whatever
    looks inside a step first takes that step's own schedule, by `during`.
    """

    times: Float[_Values, " dates"]  # a hair before each date
    offsets: Float[_Values, "dates pieces"]  # since the date; infinite for a piece that is not used
    values: Float[_Values, "dates pieces *shape"]

    @classmethod
    def by_date(cls, values: Any, times: Any) -> Self:
        return cls(_just_before(times), np.zeros((len(values), 1)), values[:, None])

    @classmethod
    def of(cls, places: np.ndarray, values: np.ndarray, elapsed: np.ndarray, times: Any) -> Self:
        """From the values that begin at some places, on the scale of each date's `elapsed`.

        It is NaN before the first of them.
        """
        hair = _HAIR * np.diff(elapsed).min(initial=1.0)
        flat = np.nan_to_num(values.reshape(len(values), -1), nan=np.inf)
        is_new = np.append(True, np.any(flat[1:] != flat[:-1], axis=1))
        places = np.concatenate([[-np.inf], places[is_new], [np.inf]])
        values = np.concatenate([np.full((1, *values.shape[1:]), np.nan), values[is_new]])
        firsts = np.searchsorted(places, elapsed + hair, side="right") - 1
        lasts = np.append(np.searchsorted(places, elapsed[1:] - hair) - 1, firsts[-1])
        pieces = int(np.max(lasts - firsts)) + 1
        if (size := elapsed.size * pieces * flat.shape[1]) > MOST_VALUES:
            raise DataError(
                f"A covariate changes {pieces - 1} times within one step, which takes {size:,} "
                f"values; the limit is {MOST_VALUES:,}. Sample it down, or split the series."
            )
        rows = firsts[:, None] + np.arange(pieces)
        is_used, rows = rows <= lasts[:, None], np.minimum(rows, lasts[:, None])
        offsets = np.where(is_used, np.maximum(places[rows] - elapsed[:, None], 0), np.inf)
        offsets[:, 0] = 0
        return cls(_just_before(times), offsets, values[rows])

    @property
    def pieces(self) -> int:
        return self.offsets.shape[-1]

    def path(self, elapsed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The places and the values from which `of` would build it, for its first dates."""
        offsets, values = (np.asarray(v)[: elapsed.size] for v in (self.offsets, self.values))
        is_used = np.isfinite(offsets)
        return (elapsed[:, None] + offsets)[is_used], values[is_used]

    def at_times(self, times: Any) -> Self:
        """The same steps, from other times."""
        return type(self)(_just_before(times), *self.rows(np.arange(len(times)))[1:])

    def rows(self, rows: Any) -> tuple[Any, Any, Any]:
        return self.times[rows], self.offsets[rows], self.values[rows]

    def padded(self, length: int) -> Self:
        """With its last date repeated, so that compiled code is shared."""
        return type(self)(*self.rows(np.minimum(np.arange(length), len(self.times) - 1)))

    @classmethod
    def joined(cls, parts: Sequence["Schedule"]) -> Self:
        """The rows of each, one after the other."""
        pieces = np.arange(max(each.pieces for each in parts))

        def widened(each: Schedule) -> tuple[Any, ...]:
            own = np.minimum(pieces, each.pieces - 1)
            offsets = np.where(own == pieces, each.offsets[:, own], np.inf)
            return each.times, offsets, each.values[:, own]

        return cls(*map(np.concatenate, zip(*map(widened, parts), strict=True)))

    def followed_by(self, later: "Schedule") -> "Schedule":
        """The later one begins at this one's last date."""
        return Schedule.joined([Schedule(*self.rows(slice(-1))), later])

    def _row(self, t: Real) -> Count | int:
        if len(self.times) == 1:
            return 0
        return jnp.maximum(jnp.searchsorted(self.times, t, side="right") - 1, 0)

    def at(self, t: Real) -> Array:
        """Before the first date it is that date's value."""
        row, values = self._row(t), jnp.asarray(self.values)
        if self.pieces == 1:
            return values[row, 0]
        since = t - jnp.asarray(self.times)[row]
        return values[row, jnp.sum(jnp.asarray(self.offsets)[row, 1:] <= since)]

    def during(self, t0: Real) -> "Schedule | Array":
        """Over the step that holds this time: one value, unless it changes within some step."""
        if self.pieces == 1:
            return self.at(t0)
        row = self._row(t0)
        return Schedule(*(jnp.asarray(v)[row][None] for v in self.rows(slice(None))))


def _just_before(times: Any) -> Any:
    steps = times[1:] - times[:-1]
    return times - _HAIR * (steps.min() if steps.size else 1.0)
