"""One monthly series that is laid out with a row for each year and a column for each month."""

import re

import pandas as pd

from jaxdiff._data.dates import month_of
from jaxdiff._data.reading.column import Column
from jaxdiff._data.reading.numbers import is_value
from jaxdiff._data.reading.text import Rows, cell


def _has_months(row: list[str]) -> bool:
    """A total or a mean may follow them, but not a thirteenth maturity."""
    months = [
        float(text) if re.fullmatch(r"\d\d?(\.0+)?", text) else month_of(text) for text in row[1:13]
    ]
    return months == list(range(1, 13)) and not any(map(is_value, row[13:]))


def series(rows: Rows, delimiter: str, *, is_single: bool) -> Column | None:
    """A table with a label for its years is twelve series, unless a single one is wanted."""
    top = next((i for i, row in enumerate(rows[:60]) if _has_months(row)), None)
    if top is None or not (is_single or (not rows[top][0] and rows[top][1].isdigit())):
        return None
    body = [
        i
        for i in range(top + 1, len(rows))
        if re.fullmatch(r"(1[7-9]|2[01])\d\d(\.0+)?", cell(rows[i], 0))
    ]
    between = range(top + 1, max(body, default=0))
    if len(body) < 2 or any(any(map(is_value, rows[i])) for i in set(between) - set(body)):
        return None
    if delimiter in (" ", "  ") and any(len(rows[i]) < 13 for i in body):
        return None  # spaces do not show which month is missing
    places = [(i, month) for i in body for month in range(1, 13)]
    dates = pd.DatetimeIndex(
        [f"{rows[i][0][:4]}-{month:02}-01" for i, month in places], name="date"
    )
    cells, numbers = [cell(rows[i], k) for i, k in places], [i + 1 for i, _ in places]
    return Column("value", None, [], cells, numbers, dates.as_unit("us"), delimiter)
