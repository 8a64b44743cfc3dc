"""A long table: a row for each subject and time."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxdiff._data.dates import parse_dates
from jaxdiff._data.reading.column import plain_name
from jaxdiff._data.reading.numbers import is_number, parse_numbers
from jaxdiff._data.reading.read import content_at
from jaxdiff._data.reading.source import Source
from jaxdiff._data.reading.tables import Request, sheets_of
from jaxdiff._data.reading.text import cell
from jaxdiff._data.reading.timing import dates_from_numbers, is_mostly_dates
from jaxdiff._runtime.errors import DataError

_TIME = re.compile(r"t|time(_?period)?|date|year|month|week|day|hours?|age", re.I)


class LongTable:
    def __init__(self, path: Source, subject: str, request: Request) -> None:
        """Its header is the first row that names the column of the subjects."""
        self._request, self.subject = request, subject
        for _, rows, self._delimiter in sheets_of(content_at(path), request):
            for top, header in enumerate(rows[:100]):
                if plain_name(subject) in map(plain_name, header):
                    self._numbers = [i + 1 for i in range(top + 1, len(rows)) if any(rows[i])]
                    self._header, self._rows = header, [rows[i - 1] for i in self._numbers]
                    return
        raise DataError(f"The file has no column {subject!r} for the subjects.")

    def _cells(self, name: str) -> list[str]:
        places = [i for i, own in enumerate(self._header) if plain_name(own) == plain_name(name)]
        if len(places) != 1:
            listed = ", ".join(map(repr, self._header[:40]))
            raise DataError(f"The file needs one column {name!r}. Its columns are {listed}.")
        return [cell(row, places[0]) for row in self._rows]

    def _values(self, name: str) -> np.ndarray:
        return parse_numbers(
            self._cells(name), self._numbers, self._delimiter, self._request.decimal
        )

    def others(self, *taken: str) -> list[str]:
        known = {"", *map(plain_name, (self.subject, *taken))}
        return [name for name in self._header if plain_name(name) not in known]

    def time_column(self) -> str:
        named = [name for name in self.others() if _TIME.fullmatch(name)]
        found = named or [name for name in self.others() if is_mostly_dates(self._cells(name))]
        if len(found) != 1:
            raise DataError(
                f"Say which column has the times, with --time: {', '.join(found or self.others())}."
            )
        return found[0]

    def frame(self, time: str, columns: Sequence[str]) -> pd.DataFrame:
        """With the index (subject, time). Numbers are times, but for 8 digits and `date`."""
        cells, form = self._cells(time), self._request.date_format
        are_times = all(map(is_number, cells)) and not all(re.fullmatch(r"\d{8}", v) for v in cells)
        times = (
            self._values(time)
            if are_times and not form
            else parse_dates(cells, self._numbers, form)
        )
        if times.dtype.kind == "f" and "date" in time.lower():  # such as a spreadsheet's days
            dates = dates_from_numbers(np.asarray(times), time)
            times = times if dates is None else dates
        subjects = [text or None for text in self._cells(self.subject)]
        index = pd.MultiIndex.from_arrays([subjects, times], names=[self.subject, time])
        unit = 100 if self._request.percent else 1
        return pd.DataFrame({name: self._values(name) / unit for name in columns}, index)
