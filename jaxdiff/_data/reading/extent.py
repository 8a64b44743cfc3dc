"""Where a table begins and ends among the rows of a file."""

import contextlib
import dataclasses
import itertools
import re
from typing import NamedTuple

import numpy as np

from jaxdiff._data.dates import is_date, parse_dates
from jaxdiff._data.reading.numbers import is_missing, is_number, is_value
from jaxdiff._data.reading.text import Rows, cell
from jaxdiff._runtime.errors import DataError

DATE_LABEL = re.compile(r"date|time|period|dat(a|um)\b|fecha|year|month|quarter|day\b|日", re.I)
CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?[AaPp][Mm])?( ?[A-Z]{1,4}| ?[-+]\d\d:?\d\d)?")


def is_blank(row: list[str]) -> bool:
    return not any(row) or (row[0].startswith("#") and not is_missing(row[0]))


def _shape(text: str) -> str:
    """What two stamps of one table share, such as 2020-01 and 1999-12, but not 2020."""
    if text.isdigit():
        return str(len(text)) if len(text) in (4, 6, 8) and text[0] in "12" else ""
    return re.sub(r"\d+", "0", re.sub(r"[^\W\d]+", "a", text)) if is_date(text) else ""


class Extent(NamedTuple):
    body: list[int]
    strays: list[int]  # rows in or next to it that are no part of it


@dataclasses.dataclass(frozen=True)
class Marks:
    """A row is data if one column, the anchor, holds a date; or in an undated table a number."""

    rows: Rows
    column: int
    dated: bool

    def _stamp(self, i: int) -> str:
        return cell(self.rows[i], self.column)

    def has_values(self, i: int) -> bool:
        return any(is_value(text) for k, text in enumerate(self.rows[i]) if k != self.column)

    def _is_marked(self, i: int) -> bool:
        text = self._stamp(i)
        if self.dated:
            return is_date(text)
        alone = len(self.rows[i]) == 1
        return is_number(text) or (is_missing(text) and (alone or self.has_values(i)))

    def _is_text(self, i: int) -> bool:
        """Unlike a row of data whose date is damaged."""
        others = (text for k, text in enumerate(self.rows[i]) if text and k != self.column)
        damaged = self._stamp(i)[:1].isdigit() and len(self._stamp(i)) < 25
        return not (damaged or self.has_values(i) or any(map(is_missing, others)))

    def _runs_on(self, body: list[int], following: int) -> bool:
        """Whether the next stamp is of the same kind, and goes on in the same direction."""
        cells = [self._stamp(i) for i in (*body[-40:], following)]
        if _shape(cells[-2]) != _shape(cells[-1]):
            return False
        with contextlib.suppress(DataError, ValueError):
            if self.dated:
                stamps = parse_dates(cells, range(len(cells))).to_numpy("datetime64[us]")
                steps = np.sign(np.diff(stamps.astype(int)))
            else:
                steps = np.sign(np.diff(np.clip(list(map(float, cells)), -1e300, 1e300)))
            is_axis = (
                self.dated or _shape(cells[-1]) or (len(set(steps[:-1])) == 1 < len(steps) / 5)
            )
            return not is_axis or steps[-1] * steps[:-1].sum() >= 0
        return True

    def _ends_before(self, body: list[int], following: int, above: Rows) -> bool:
        between = [i for i in range(body[-1] + 1, following) if not is_blank(self.rows[i])]
        if not between:  # series that are stacked start again after a blank line
            return _shape(self._stamp(body[-1])) != _shape(self._stamp(following))
        new = [i for i in between if self.rows[i] not in above]
        is_spaced = len(between) < following - body[-1] - 1
        has_header = any(self._is_text(i) and sum(map(bool, self.rows[i])) > 1 for i in between)
        is_titled = len(new) < len(between) or is_spaced or has_header
        return bool(new and is_titled) or not self._runs_on(body, following)

    def _is_stray(self, i: int, inner: int | None) -> bool:
        """At an edge: a date or a number from a title or a footer. `inner` is the next data."""
        row, text = self.rows[i], self._stamp(i)
        if inner is None:
            return True
        is_apart = any(map(any, self.rows[min(i, inner) + 1 : max(i, inner)]))
        if self.dated and not is_apart:
            return len(row) == 1
        if self.dated:
            is_title = inner > i and DATE_LABEL.search(self._stamp(i + 1))
            return not self.has_values(i) or bool(is_title)
        if self.has_values(i):
            return False
        if self.has_values(inner):
            return len(row) == 1 or abs(inner - i) > 1 or _shape(text) != _shape(self._stamp(inner))
        # In a lone column it must stand off, and be a whole number where the others are not.
        stands_off = is_apart or (abs(inner - i) > 1 and not self._stamp(inner).isdigit())
        return not is_number(text) or (text.isdigit() and stands_off)

    def _is_damaged(self, i: int) -> bool:
        """Right beside the body, values after something that starts like a date."""
        if not (self.dated and 0 <= i < len(self.rows)) or CLOCK.fullmatch(self._stamp(i)):
            return False
        return self._stamp(i)[:1].isdigit() and self.has_values(i) and not self._is_marked(i)

    def extent(self) -> Extent | None:
        """Of the first table."""
        marked = [i for i, row in enumerate(self.rows) if not is_blank(row) and self._is_marked(i)]
        pairs = itertools.pairwise(marked)
        first = next((k for k, pair in enumerate(pairs) if not self._is_stray(*pair)), None)
        if first is None:
            return None
        above = [row for row in self.rows[max(marked[first] - 60, 0) : marked[first]] if any(row)]
        data = [marked[first]]
        notes: list[int] = []
        damaged: list[int] = []
        for i in marked[first + 1 :]:
            if i > data[-1] + 1:
                if self._ends_before(data, i, above):
                    break
                for k in range(data[-1] + 1, i):
                    if not is_blank(self.rows[k]) and self.rows[k] not in above:
                        is_note = self._is_text(k) and self.has_values(i)
                        (notes if is_note else damaged).append(k)
            data.append(i)
        # Where numbers give the dates, a last row without one is a footer.
        is_timed = any(DATE_LABEL.fullmatch(cell(row, self.column)) for row in above)
        is_timed &= len(self._stamp(data[0])) > 4  # a year may be written only once
        while len(data) > 1 and (
            self._is_stray(data[-1], data[-2]) or (is_timed and not self._stamp(data[-1]))
        ):
            data.pop()
        damaged = [k for k in damaged if k < data[-1]]
        damaged += filter(self._is_damaged, (data[0] - 1, data[-1] + 1))
        strays = [i for i in marked[:first] if not self.dated and not self.has_values(i)]
        strays += [
            i
            for i in range(max(data[0] - 3, 0), data[0])
            if CLOCK.fullmatch(self._stamp(i)) and self.has_values(i)
        ]
        return Extent(sorted(data + damaged), strays + [k for k in notes if k < data[-1]])
