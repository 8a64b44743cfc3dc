"""A table's time axis: a column of dates, dates as numbers or split over columns, or none."""

import re

import numpy as np
import pandas as pd

from jaxdiff._errors import DataError
from jaxdiff._reading.dates import from_fields, is_date, parse_dates
from jaxdiff._reading.layout import DATE_LABEL, Layout
from jaxdiff._reading.numbers import is_number, parse_numbers

_FIELDS = {
    "year": r"y|yr|year|yyyy|jahr|ann[ée]e|a[ñn]o|anno|年",
    "month": r"m|mo|mon|month|mm|monat|mois|m[eê]s|mese|月",
    "period": r"period|per|p",
    "week": r"w|wk|week|woche|semaine|semana",
    "quarter": r"q|qtr|quarter|quartal|trimestre",
    "day": r"d|day|dd|tag|jour|d[ií]a|giorno|日",
}
_CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?[AaPp][Mm])?")


def _is_monotone(values: np.ndarray) -> bool:
    return bool(values[0] != values[-1] and np.all(np.diff(values) * (values[-1] - values[0]) >= 0))


def _fields(layout: Layout) -> dict[str, int]:
    """The columns that hold parts of a date: by their labels, or else by their place."""
    leading = range(min(layout.width, 6))
    found = {
        field: i
        for field, label in _FIELDS.items()
        for i in reversed(leading)
        if re.fullmatch(label, layout.name(i), re.I)
    }
    if "year" in found and len(found) > 1:
        return found
    if len(layout.header) >= layout.width and not DATE_LABEL.search(layout.name(1)):
        return {}  # the second column has a label of its own
    head = layout.body[:40]
    for size in 3, 2:
        joined = [" ".join(row[:size]) for row in head]
        if layout.width > size and all(map(is_date, joined)) and "." not in "".join(joined):
            if size == 2 and all(re.fullmatch(r"\d{4} \d+", text) for text in joined):
                return {"year": 0, "period": 1}
            return {f"part {i}": i for i in range(size)}
    return {}


def _from_parts(layout: Layout, fields: dict[str, int]) -> list[str]:
    columns = {field: layout.column(i) for field, i in fields.items()}
    if "year" in columns:
        if "period" in columns:
            quarters = {text.lstrip("0") for text in columns["period"]} <= set("1234")
            columns.setdefault(
                "quarter" if quarters and len(set(columns["year"])) > 1 else "month",
                columns["period"],
            )
        if "week" in columns and "month" not in columns:
            columns["month"] = ["W" + text.lstrip("Ww") for text in columns["week"]]
        if "quarter" in columns and "month" not in columns:
            columns["month"] = ["Q" + text.lstrip("QqTt") for text in columns["quarter"]]
        years = (
            pd.Series(columns["year"]).replace("", None).ffill().fillna("")
        )  # written once a year
        columns = {"year": years.tolist()} | {
            k: columns[k] for k in ("month", "day") if k in columns
        }
    return [" ".join(parts) for parts in zip(*columns.values(), strict=True)]


def _from_numbers(values: np.ndarray, label: str) -> np.ndarray | None:
    """Dates that are written as numbers, if these are."""
    named = bool(DATE_LABEL.search(label) or re.fullmatch(_FIELDS["year"], label, re.I))
    whole, ones = np.floor(values).astype(int), np.ones(values.size, int)

    def within(low: float, high: float) -> bool:
        return bool(values.min() >= low and values.max() < high)

    if np.all(values == whole) and (named or _is_monotone(values)):
        if within(1000, 2300):
            return from_fields(whole, ones, ones)
        if within(1000_00, 2300_00):
            return from_fields(whole // 100, whole % 100, ones)
        if within(1000_0000, 2300_0000):
            return from_fields(whole // 10_000, whole // 100 % 100, whole % 100)
    if named and within(1000, 2300):
        hundredths, twelfths = np.round(100 * (values - whole), 6), 12 * (values - whole)
        if np.isin(hundredths, range(1, 13)).all():  # 1871.01 is January
            return from_fields(whole, hundredths.astype(int), ones)
        if set(hundredths) == {10, 20, 30, 40}:  # 1959.1 is the first quarter
            return from_fields(whole, 3 * hundredths.astype(int) // 10 - 2, ones)
        if np.allclose(twelfths, np.round(twelfths), atol=0.07):
            return from_fields(whole, np.round(twelfths).astype(int) + 1, ones)
    if named and label.lower() != "time" and within(2300, 80_000):  # a spreadsheet's serial days
        return np.datetime64("1899-12-30", "us") + np.round(values * 86_400).astype(
            "timedelta64[s]"
        )
    if named and within(1e8, 5e12):  # seconds, or milliseconds, since 1970
        return (values * (1e3 if values.max() > 5e9 else 1e6)).astype("datetime64[us]")
    return None


def _require_one_table(layout: Layout, column: int) -> None:
    row = layout.body[0]
    for i in range(column + 2, len(row) - 1):
        beside = is_number(row[i - 1]) or not row[i - 1]
        if (
            beside
            and is_date(row[i])
            and is_number(row[i + 1])
            and layout.column(i) != layout.column(column)
        ):
            raise DataError(
                f"Columns {column + 1} and {i + 1} hold different dates, as of two tables side by "
                "side. Keep one of them."
            )


def time_axis(
    layout: Layout, delimiter: str, date_format: str | None
) -> tuple[pd.Index | None, set[int]]:
    """The index of the series, if the table has one, and the columns that it takes up."""
    column, rows = layout.date_column, layout.numbers
    if column is not None:
        cells, beside = layout.column(column), layout.column(column + 1)
        if all(map(_CLOCK.fullmatch, beside)):
            cells = [f"{day} {clock}" for day, clock in zip(cells, beside, strict=True)]
        parts = {
            i
            for i in range(layout.width)
            if any(re.fullmatch(p, layout.name(i), re.I) for p in _FIELDS.values())
            and len(layout.name(i)) > 2
            and all(text.isalnum() for text in layout.column(i)[:40])  # and not rates at that tenor
        }
        _require_one_table(layout, column)
        return pd.DatetimeIndex(parse_dates(cells, rows, date_format), name="date"), {
            column,
            *parts,
        }
    if layout.width < 2:
        return None, set()
    if fields := _fields(layout):
        dates = parse_dates(_from_parts(layout, fields), rows, date_format)
        return pd.DatetimeIndex(dates, name="date"), set(fields.values())

    labelled = [i for i in range(layout.width) if DATE_LABEL.fullmatch(layout.name(i).lower())]
    column = labelled[0] if labelled else 0
    cells, label = layout.column(column), layout.name(column)
    if date_format:
        return pd.DatetimeIndex(parse_dates(cells, rows, date_format), name="date"), {column}
    unread = DataError(f"The dates in {label!r} are not understood. Give --date-format.")
    if not all(map(is_number, cells)):
        if DATE_LABEL.search(label):
            raise unread
        return None, set()
    values = parse_numbers(cells, rows, delimiter, None)
    padded = any(len(text) == 6 and text[0] == "0" for text in cells)  # as yymmdd can be
    found = _from_numbers(values, label) if np.all(np.abs(values) < 1e15) and not padded else None
    if found is not None and not np.isnat(found).any():
        return pd.DatetimeIndex(found, name="date"), {column}
    in_years = found is None and labelled and 1000 < values.min() < values.max() < 2300
    if in_years or label.lower() in ("time", "t"):
        return pd.Index(values, name="time"), {column}
    if np.all(np.diff(values) == 1):
        return None, {column}  # row numbers
    if labelled:
        raise unread
    return None, set()
