"""Read a series from whatever a publisher or a spreadsheet delivers."""

import difflib
import math
import os
import sys
import unicodedata
from importlib import resources
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from jaxdiff._data.dataset import in_date_order
from jaxdiff._errors import DataError
from jaxdiff._reading import text, workbook
from jaxdiff._reading.layout import Layout, cell, find, score
from jaxdiff._reading.limits import MAX_BYTES, MAX_COLUMNS, require_within
from jaxdiff._reading.numbers import parse_numbers
from jaxdiff._reading.selection import sampled_down, span
from jaxdiff._reading.timing import time_axis

Source = str | os.PathLike[str] | BinaryIO


def _content(source: Any) -> bytes:
    if isinstance(source, str) and source.lower().startswith("fred:"):
        from jaxdiff._reading.fred import fetch

        return fetch(source[5:])
    if isinstance(source, str) and source == "-":
        source = getattr(sys.stdin, "buffer", sys.stdin)
    if hasattr(source, "read"):
        content = source.read(MAX_BYTES + 1)
    elif not isinstance(source, str | os.PathLike):
        raise DataError("It is no file. Pass a Series or an array straight to jaxdiff.fit.")
    else:
        try:
            with open(os.path.expanduser(source), "rb") as file:
                require_within(os.fstat(file.fileno()).st_size, MAX_BYTES, "bytes")
                content = file.read(MAX_BYTES + 1)
        except OSError as error:
            raise DataError(f"{error.strerror}. Give a file, - or fred:SERIES.") from error
    require_within(len(content), MAX_BYTES, "bytes")
    return content.encode() if isinstance(content, str) else content


def _key(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def _tables(
    content: bytes, column: str | None, decimal: str | None
) -> tuple[dict[str, Layout], str]:
    if workbook.is_workbook(content):
        sheets, delimiter = workbook.sheets(content), ""
    else:
        rows, delimiter = text.table(text.decode(content, column), score, decimal)
        sheets = {"": rows}
    tables = {name: layout for name, rows in sheets.items() if (layout := find(rows))}
    if not tables:
        raise DataError("It holds no table with two rows of numbers or more.")
    # A cover sheet may list a few numbers or dates of its own.
    longest = max(len(layout.body) for layout in tables.values())
    return {k: v for k, v in tables.items() if len(v.body) >= min(longest, 12)}, delimiter


def _candidates(layout: Layout, taken: set[int]) -> list[int]:
    require_within(layout.width, MAX_COLUMNS, "columns")
    others = [i for i in range(layout.width) if i not in taken]
    numeric = [i for i in others if layout.holds_numbers(i)]
    if len(numeric) > 1 and layout.header:  # units, decimal places and row numbers are no series
        counting = [[str(k + first) for k in range(len(layout.body))] for first in (0, 1)]
        useful = [
            i
            for i in numeric
            if len(set(layout.column(i))) > 1 and layout.column(i) not in counting
        ]
        numeric = useful or numeric
    return numeric or others[:1]


def _choose(options: dict[str, tuple[Layout, int]], wanted: str | None) -> str:
    listed = ", ".join(map(repr, list(options)[:40])) + (", ..." if len(options) > 40 else "")
    if wanted is None:
        if len(options) == 1:
            return next(iter(options))
        raise DataError(f"It has several value columns: {listed}. Choose one with --column.")

    def labels(name: str) -> list[list[str]]:
        layout, i = options[name]
        return [[name], [layout.name(i)], [cell(row, i) for row in layout.above]]

    for level in range(3):  # the full name, then the label, then any text above the column
        matches = [name for name in options if _key(wanted) in map(_key, labels(name)[level])]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise DataError(f"The column {wanted!r} could be any of {matches}. Give one of these.")
    guess = "".join(f" Did you mean {k!r}?" for k in difflib.get_close_matches(wanted, options, 1))
    raise DataError(
        f"It has no values in a column {wanted!r}.{guess} The value columns are {listed}."
    )


def _series(
    content: bytes, column: str | None, date_format: str | None, decimal: str | None
) -> pd.Series:
    tables, delimiter = _tables(content, column, decimal)
    options, indices = {}, {}
    for sheet, layout in tables.items():
        indices[id(layout)], taken = time_axis(layout, delimiter, date_format)
        candidates = _candidates(layout, taken)
        names = [layout.name(i) for i in candidates]
        for i, name in zip(candidates, names, strict=True):
            name = name if name and names.count(name) == 1 else f"{name or 'column'} {i + 1}"
            options[f"{sheet}!{name}" if len(tables) > 1 else name] = layout, i
    if not options:
        raise DataError("It has dates, but no column of values.")
    layout, i = options[_choose(options, column)]
    if delimiter.strip(" ") == "" and delimiter and len(options) > 1:
        for row, number in zip(layout.body, layout.numbers, strict=True):
            if len(row) < layout.width:
                raise DataError(
                    f"Row {number} lacks a cell, and spaces do not show which. Mark it NA."
                )

    first, *rest = layout.column(i)
    if first == "0" and layout.width == 1 and not layout.header and not any(map(str.isdigit, rest)):
        raise DataError("Its first row, 0, may be a label or a value. Write a name, or 0.0, there.")
    values = parse_numbers(layout.column(i), layout.numbers, delimiter, decimal)
    if np.isnan(values).all():
        raise DataError(f"All {values.size} values are missing.")
    series = pd.Series(values, indices[id(layout)], name=layout.name(i) or None)
    if isinstance(series.index, pd.DatetimeIndex):
        kept = in_date_order(values, series.index.to_numpy(), layout.numbers)
        series = series.iloc[np.union1d(kept, np.flatnonzero(np.isnan(values)))]
    return series.sort_index(kind="stable")


def read(
    path: Source,
    *,
    column: str | None = None,
    percent: bool = False,
    start: Any = None,
    end: Any = None,
    shift: float = 0.0,
    every: str | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
) -> pd.Series:
    """Read one series from CSV, spaced text, xls or xlsx, finding the table by its content.

    Dated values come back oldest first, without the missing ones. Values with no dates keep NaN
    in those places, so that a fit knows of the longer step.

    Args:
        path: A file, an open one, `"-"` for standard input, or `"fred:SERIES"`.
        column: The values' label, in any case and spacing, where there are several columns.
        percent: Divide by 100. Units are never guessed, not even from a percent sign.
        start: The first date to keep, such as `"1990"` or `"1990-07-01"`.
        end: The last one. `"1999"` keeps all of that year.
        shift: Added to each value after `percent`, for rates at or below zero.
        every: Keep the last value of each `"week"`, `"month"`, `"quarter"` or `"year"`.
        date_format: Such as `"%d/%m/%Y"`, where the dates do not settle it.
        decimal: `"."` or `","`, where the numbers do not settle it.

    Raises:
        DataError: With the row, if a cell is unreadable or two readings remain.
    """
    if decimal not in (None, ".", ",") or not math.isfinite(shift):
        raise DataError('decimal must be "." or ",", and shift a finite number.')
    try:
        series = _series(
            _content(path), None if column is None else str(column), date_format, decimal
        )
    except DataError as error:
        name = path if isinstance(path, str | os.PathLike) else "the input"
        raise DataError(f"Cannot read {name}. {error}") from None
    series = span(series, start, end)
    skipped = 0
    if isinstance(series.index, pd.DatetimeIndex):
        skipped, series = int(series.isna().sum()), series.dropna()
    series = sampled_down(series, every) / (100 if percent else 1) + shift
    series.attrs = {"skipped": skipped, "shift": shift}
    return series


def example() -> pd.Series:
    """The US three-month Treasury bill rate as a decimal, quarterly from 1959 to 2009.

    From FRED (Federal Reserve Bank of St. Louis), as Skipper Seabold compiled it for the
    public-domain `macrodata` set of statsmodels.
    """
    with example_file() as file:
        return read(file, percent=True)


def example_file() -> Any:
    return (resources.files("jaxdiff._reading") / "tbill_quarterly.csv").open("rb")
