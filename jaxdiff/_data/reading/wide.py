"""The series of a table whose time runs across the top."""

import collections
import re
from typing import NamedTuple

import numpy as np

from jaxdiff._data.dates import is_date
from jaxdiff._data.reading.column import Column
from jaxdiff._data.reading.extent import is_blank
from jaxdiff._data.reading.layout import tidy
from jaxdiff._data.reading.numbers import is_value
from jaxdiff._data.reading.source import MAX_COLUMNS, require_within
from jaxdiff._data.reading.text import Rows, cell
from jaxdiff._data.reading.timing import is_mostly_dates, stamps_across

# Programs put a letter before a year to make a name of it, or a code after it.
_DIGITS = re.compile(
    r"(?:YR|[XYF_])?((?:1[6-9]|2[01])\d\d(?:[01]\d){0,1}(?:[0-3]\d)?)(?: \[\w+\])?"
)


def _stamps(row: list[str]) -> dict[int, str]:
    """By place, if the row is labels and then dates in order."""
    found = {}
    for i, text in enumerate(row):
        if digits := _DIGITS.fullmatch(text):
            found[i] = digits[1]
        elif is_date(text := re.sub(r" \[\w+\]$", "", text)):
            found[i] = text
        elif is_value(text):
            return {}
    if len(found) < 2 or 2 * len(found) < sum(map(bool, row[min(found) :])):
        return {}
    if len(set(found.values())) < len(found):
        return {}
    if all(map(str.isdigit, found.values())):
        steps = np.diff(list(map(int, found.values())))
        if len(found) < 3 or abs(np.sign(steps).sum()) < steps.size or np.median(abs(steps)) > 10:
            return {}
    return found


class Wide(NamedTuple):
    top: int  # the row of the dates
    stamps: dict[int, str]
    body: list[int]

    @classmethod
    def find(cls, rows: Rows) -> "Wide | None":
        for top, row in enumerate(rows[:60]):
            if stamps := _stamps(row):
                return cls._below(rows, top, stamps)
            if sum(map(is_value, row)) > 1:
                break
        return None

    @classmethod
    def _below(cls, rows: Rows, top: int, stamps: dict[int, str]) -> "Wide | None":
        body: list[int] = []
        for i in range(top + 1, len(rows)):
            if is_blank(rows[i]):
                continue
            has_values = any(is_value(cell(rows[i], k)) for k in stamps)
            is_apart = bool(body) and is_blank(rows[i - 1])
            is_title = not has_values and sum(map(bool, rows[i])) < max(min(stamps), 2)
            if rows[i] == rows[top] or (is_apart and (is_title or _stamps(rows[i]))):
                break
            body += [i] * has_values
        side = ([cell(rows[i], k) for i in body[:200]] for k in range(max(min(stamps), 1)))
        is_upright = is_mostly_dates(next(side))
        is_data = top > 0 and len(rows[top - 1]) == len(rows[top]) and all(rows[top - 1])
        return cls(top, stamps, body) if body and not is_upright and not is_data else None

    def columns(self, rows: Rows, delimiter: str, date_format: str | None) -> list[Column]:
        require_within(len(self.body), MAX_COLUMNS, "series")
        index = stamps_across(list(self.stamps.values()), self.top + 1, date_format)
        keys = [[tidy(cell(rows[i], k)) for i in self.body] for k in range(min(self.stamps))]
        # The first key that tells the rows apart names them, or else all that differ.
        naming = [key for key in keys if len(set(key)) == len(key) and all(key)][:1]
        naming = naming or [key for key in keys if len(set(key)) > 1]
        names = [",".join(key[n] for key in naming) for n in range(len(self.body))]
        counts, found = collections.Counter(names), []
        for n, (i, name) in enumerate(zip(self.body, names, strict=True)):
            labels = [key[n] for key in keys]
            packed = [part for label in labels for part in re.split("[,;]", label)]
            cells = [cell(rows[i], k) for k in self.stamps]
            unique = name if name and counts[name] == 1 else f"{name or 'row'} {i + 1}"
            fault = None
            if len(rows[i]) != len(rows[self.top]) and (
                delimiter in (" ", "  ") or any(rows[i][len(rows[self.top]) :])
            ):
                fault = f"Row {i + 1} has not as many cells as the row of dates. Correct it."
            found.append(
                Column(
                    unique,
                    name or None,
                    labels + packed,
                    cells,
                    [i + 1] * len(cells),
                    index,
                    delimiter,
                    fault=fault,
                )
            )
        return found


def score(rows: Rows) -> int:
    """How many cells a way of splitting lines puts under dates."""
    found = Wide.find(rows[:100])
    if found is None:
        return 0
    return len(found.stamps) * sum(len(rows[i]) >= max(found.stamps) + 1 for i in found.body)
