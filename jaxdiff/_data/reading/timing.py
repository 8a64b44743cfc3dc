"""A table's time axis: a column of dates, dates as numbers or split over columns, or none."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxdiff._data.dates import from_fields, is_date, parse_dates
from jaxdiff._data.reading.extent import CLOCK, DATE_LABEL
from jaxdiff._data.reading.layout import Layout
from jaxdiff._data.reading.numbers import is_number, parse_numbers
from jaxdiff._runtime.errors import DataError

_FIELDS = {
    "year": r"y|yr|year|yyyy|jahr|ann[ée]e|a[ñn]o|anno|年",
    "month": r"m|mo|mon|month|mm|monat|mois|m[eê]s|mese|月",
    "period": r"period|per|p",
    "week": r"w|wk|week|woche|semaine|semana",
    "quarter": r"q|qtr|quarter|quartal|trimestre",
    "day": r"d|day|dd|tag|jour|d[ií]a|giorno|日",
}
_AXIS_LABEL = re.compile(r"(\w+[ _])?(date|time|period|year)([ _]?(stamp|period))?|t|days?", re.I)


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


def _as_digits(values: np.ndarray) -> Iterator[np.ndarray]:
    """Read as yyyy, as yyyymm and as yyyymmdd, with NaT where a number is no such date."""
    whole = np.where((values % 1 == 0) & (np.abs(values) < 1e8), values, 0).astype(int)
    for digits in whole * 10_000 + 101, whole * 100 + 1, whole:
        digits = np.where((digits > 0) & (digits < 2300_0000), digits, 0)
        yield from_fields(digits // 10_000, digits // 100 % 100, digits % 100)


def _since_1970(values: np.ndarray, *, named: bool) -> np.ndarray | None:
    """In seconds, or in their thousandths, millionths or billionths."""
    unit = 1000.0 ** int(np.log10(values.max() / 5e6) // 3)
    is_evident = _is_monotone(values) and np.all(values % (60 * unit) == 0)
    if unit > 1e9 or values.min() < 1e8 * unit or not (named or is_evident):
        return None
    return np.round(values * (1e6 / unit)).astype("datetime64[us]")


def _odd_one_out(cells: Sequence[str]) -> int | None:
    """In a column that is mostly dates, the place of a cell that cannot be read with the rest."""
    values = np.array([float(text) if text.isdecimal() and len(text) < 9 else 0 for text in cells])
    for dates in _as_digits(values):
        fine = ~np.isnat(dates)
        steps = np.sign(np.diff(values[fine]))
        if 0.5 < fine.mean() < 1 and abs(steps.sum()) > 0.8 * max(int(np.count_nonzero(steps)), 1):
            return int(np.argmin(fine))
    with_year = sum(bool(re.search(r"(?<![\d.])(1[89]|20)\d\d(?!\d)", text)) for text in cells)
    return 0 if 2 * with_year > len(cells) > 2 * sum(map(is_number, cells)) else None


def is_mostly_dates(cells: Sequence[str]) -> bool:
    if 2 * sum(map(is_date, cells)) > len(cells):
        return True
    return len(cells) > 1 and _odd_one_out([*cells, ""]) is not None


def _follows_a_calendar(values: np.ndarray) -> bool:
    """As a spreadsheet's days: evenly spaced, and all weekdays or all at the turn of a month."""
    if values.size < 12 or np.any(values % 1) or not 10_000 < values.min() < values.max() < 80_000:
        return False
    days, gaps = pd.to_datetime(values, unit="D", origin="1899-12-30"), np.abs(np.diff(values))
    is_even = _is_monotone(values) and 0 < gaps.min() <= gaps.max() <= 2 * np.median(gaps) + 10
    marks = (days.day_of_week < 5, days.is_month_start, days.is_month_end)
    return bool(is_even and any(map(np.all, marks)))


def dates_from_numbers(values: np.ndarray, label: str) -> np.ndarray | None:
    """Dates that are written as numbers, if these are."""
    named = bool(DATE_LABEL.search(label) or re.fullmatch(_FIELDS["year"], label, re.I))
    if values.min() > 1e8:
        return _since_1970(values, named=named)
    whole, ones = np.floor(values).astype(int), np.ones(values.size, int)

    def within(low: float, high: float) -> bool:
        return bool(values.min() >= low and values.max() < high)

    for dates in _as_digits(values):
        is_evident = values.size > 11 and values.min() > 1e5  # chance would give a month over 12
        if not np.isnat(dates).any() and (named or is_evident or _is_monotone(values)):
            return dates
    if named and within(1000, 2300):
        hundredths, twelfths = np.round(100 * (values - whole), 6), 12 * (values - whole)
        if np.isin(hundredths, range(1, 13)).all():  # 1871.01 is January
            return from_fields(whole, hundredths.astype(int), ones)
        if set(hundredths) == {10, 20, 30, 40}:  # 1959.1 is the first quarter
            return from_fields(whole, 3 * hundredths.astype(int) // 10 - 2, ones)
        if np.allclose(twelfths, np.round(twelfths), atol=0.07):
            return from_fields(whole, np.round(twelfths).astype(int) + 1, ones)
    is_serial = (named and label.lower() != "time") or (not label and _follows_a_calendar(values))
    if is_serial and within(2300, 80_000):  # a spreadsheet's days
        return np.datetime64("1899-12-30", "us") + np.round(values * 86_400).astype(
            "timedelta64[s]"
        )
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


def _dates_in(layout: Layout, date_format: str | None) -> tuple[pd.Index, set[int]]:
    column = layout.anchor
    cells, beside = layout.column(column), layout.column(column + 1)
    taken = {
        i
        for i in range(layout.width)
        if any(re.fullmatch(label, layout.name(i), re.I) for label in _FIELDS.values())
        and len(layout.name(i)) > 2
        and all(text.isalnum() for text in layout.column(i)[:40])  # and not rates at that tenor
    }
    if all(CLOCK.match(text) for text in beside):
        cells = [f"{day} {clock}" for day, clock in zip(cells, beside, strict=True)]
        taken.add(column + 1)
    _require_one_table(layout, column)
    return parse_dates(cells, layout.numbers, date_format), {column, *taken}


def _likeliest_column(layout: Layout) -> int:
    """Of an undated table, the one that may give its time."""
    names = [layout.name(i).lower() for i in range(layout.width)]
    labelled = [i for i, name in enumerate(names) if DATE_LABEL.fullmatch(name) and i]
    labelled += [
        i
        for i in range(1, min(layout.width - 1, 12))
        if _AXIS_LABEL.fullmatch(names[i]) and (i <= layout.anchor + 1)
    ]
    if DATE_LABEL.fullmatch(names[0]) or names[0] == "t":
        return 0
    if labelled:
        return labelled[0]
    is_key = not (DATE_LABEL.search(names[0]) or is_mostly_dates(layout.column(0)))
    return layout.anchor if is_key and layout.anchor < layout.width - 1 else 0


def _from_a_column(layout: Layout, column: int, delimiter: str) -> tuple[pd.Index | None, set[int]]:
    cells, label = layout.column(column), layout.name(column)
    is_labelled = bool(DATE_LABEL.fullmatch(label.lower()))
    if all(map(is_number, cells)):
        values = parse_numbers(cells, layout.numbers, delimiter, None)
        padded = any(len(text) == 6 and text[0] == "0" for text in cells)  # as yymmdd can be
        usable = np.all(np.abs(values) < 1e19) and not padded
        counts = label.lower() in ("day", "days") and usable and values.min() < 2300
        found = dates_from_numbers(values, label) if usable and not counts else None
        if found is not None and not np.isnat(found).any():
            return pd.DatetimeIndex(found, name="date"), {column}
        is_counting = bool(np.all(np.diff(values) == 1))
        in_years = is_labelled and 1000 < values.min() < values.max() < 2300
        is_time = label.lower() == "time" or (
            label.lower() == "t" and (not column or _is_monotone(values))
        )
        if is_time or in_years or (counts and not is_counting):
            return pd.Index(values, name="time"), {column}
        if is_counting and _odd_one_out(cells) is None:
            return None, {column}  # row numbers
    elif not column:
        is_labelled = bool(DATE_LABEL.search(label))
    if (odd := _odd_one_out(cells)) is not None:
        raise DataError(
            f"Column {column + 1} is mostly dates, but {cells[odd]!r:.60} on row "
            f"{layout.numbers[odd]} is not understood. Correct it, or give --date-format."
        )
    if is_labelled:
        raise DataError(f"The dates in {label!r} are not understood. Give --date-format.")
    return None, set()


def time_axis(
    layout: Layout, delimiter: str, date_format: str | None
) -> tuple[pd.Index | None, set[int]]:
    """The index of the series, if the table has one, and the columns that it takes up."""
    if layout.dated:
        return _dates_in(layout, date_format)
    if layout.width < 2:
        return None, set()
    if fields := _fields(layout):
        dates = parse_dates(_from_parts(layout, fields), layout.numbers, date_format)
        return dates, set(fields.values())
    column = _likeliest_column(layout)
    if date_format:
        column = column if DATE_LABEL.search(layout.name(column)) else 0
        return parse_dates(layout.column(column), layout.numbers, date_format), {column}
    return _from_a_column(layout, column, delimiter)


def stamps_across(
    cells: Sequence[str], row: int, date_format: str | None = None
) -> pd.DatetimeIndex:
    """The dates in the header of a wide table."""
    if date_format or any(map(is_date, cells)):
        return parse_dates(cells, [row] * len(cells), date_format)
    found = dates_from_numbers(np.array(list(map(float, cells))), "date")
    if found is None or np.isnat(found).any():
        raise DataError(f"The dates across row {row} are not understood. Give --date-format.")
    return pd.DatetimeIndex(found, name="date")
