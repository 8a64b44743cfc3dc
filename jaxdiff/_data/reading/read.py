"""Read a series from whatever a publisher or a spreadsheet delivers."""

from __future__ import annotations

import contextlib
import math
import os
import re
from collections.abc import Iterator, Sequence
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff._data.calendar import require_clock
from jaxdiff._data.reading import tables
from jaxdiff._data.reading.column import Column, choose, matches, offered
from jaxdiff._data.reading.selection import sampled_down, span
from jaxdiff._data.reading.source import MAX_CELLS, Source, content_of, require_within
from jaxdiff._runtime.errors import DataError


def content_at(path: Source) -> bytes:
    if isinstance(path, str) and path.lower().startswith("fred:"):
        from jaxdiff._data.reading.fred import fetch

        return fetch(path[5:])
    return content_of(path)


@contextlib.contextmanager
def _columns_of(path: Source, request: tables.Request, shift: float) -> Iterator[list[Column]]:
    """An error inside is given the file's name."""
    if request.decimal not in (None, ".", ",") or not math.isfinite(shift):
        raise DataError('decimal must be "." or ",", and shift a finite number.')
    try:
        yield tables.columns(content_at(path), request)
    except DataError as error:
        name = path if isinstance(path, str | os.PathLike) else "the input"
        raise DataError(f"Cannot read {name}. {error}") from None


def _notes(columns: Sequence[Column], shift: float, clock: str | None) -> dict[Any, Any]:
    """What a fit must know, and its summary say."""
    require_clock(clock)
    left_out = "; ".join(dict.fromkeys(column.left_out for column in columns if column.left_out))
    optional = {"left_out": left_out, "clock": clock}
    return {"shift": shift} | {key: value for key, value in optional.items() if value}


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
    clock: str | None = None,
) -> pd.Series:
    r"""Read one series from text, Excel, Parquet, Stata, zip or gzip, finding it by the content.

    Dated values come back oldest first, without the missing ones. Values with no dates keep NaN
    in those places, so that a fit knows of the longer step.

    Args:
        path: A file, an open one, `"-"` for standard input, or `"fred:SERIES"`.
        column: Where there are several series: its label or key, in any case and spacing, or
            several of them with commas between.
        percent: Divide by 100. Units are never guessed, not even from a percent sign.
        start: The first date to keep, such as `"1990"` or `"1990-07-01"`.
        end: The last one. `"1999"` keeps all of that year.
        shift: Added to each value after `percent`, for rates at or below zero.
        every: Keep the last value of each `"day"`, `"week"`, `"month"`, `"quarter"` or `"year"`.
        date_format: Such as `"%d/%m/%Y"`, where the dates do not settle it.
        decimal: `"."` or `","`, where the numbers do not settle it.
        clock: `"calendar"` or `"trading"`, for fits of this series, if not what its dates suggest.

    Returns:
        The values, by date if the file has dates.

    Raises:
        DataError: With the row, if a cell is unreadable or two readings remain.

    Example:
        >>> import io
        >>> file = io.StringIO("date,rate\n2020-01-31,1.5\n2020-02-29,1.25\n")
        >>> jd.read(file, percent=True).tolist()
        [0.015, 0.0125]
    """
    wanted = None if column is None else str(column)
    request = tables.Request(
        [] if wanted is None else [wanted], date_format, decimal, percent, is_single=True
    )
    with _columns_of(path, request, shift) as columns:
        chosen = choose(columns, wanted)
        series = chosen.series(decimal, percent=percent)
    series, skipped = span(series, start, end), 0
    if isinstance(series.index, pd.DatetimeIndex):
        skipped, series = int(series.isna().sum()), series.dropna()
    series = sampled_down(series, every) + shift
    series.attrs = {"skipped": skipped} | _notes([chosen], shift, clock)
    return series


def _picked(columns: list[Column], wanted: list[str]) -> dict[str, Column]:
    if not wanted:  # a rate that never moved is still a rate
        kept = set(offered(columns))
        return {
            c.full_name: c
            for c in columns
            if c in kept
            or (re.search(r"[.,]\d*[1-9]", c.cells[0]) and not (c.describes_key or c.is_void))
        }
    picked: dict[str, Column] = {}
    for name in wanted:
        if name.endswith("!") and (sheet := matches(columns, name)):
            picked |= {column.name: column for column in sheet}
        else:
            picked[name] = choose(columns, name)
    return picked


def read_table(
    path: Source,
    *,
    columns: Sequence[str] | None = None,
    percent: bool = False,
    start: Any = None,
    end: Any = None,
    shift: float = 0.0,
    every: str | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    clock: str | None = None,
) -> pd.DataFrame:
    r"""Read several series of one file, oldest first, with NaN where a value is missing.

    Args:
        path: A file, an open one, `"-"` for standard input, or `"fred:SERIES"`.
        columns: Their names, each as `read` takes it, or `"Sheet!"` for all of one sheet. By
            default, every series.
        percent: Divide by 100.
        start: The first date to keep.
        end: The last date to keep.
        shift: Added to each value after `percent`.
        every: Keep the last values of each `"day"`, `"week"`, `"month"`, `"quarter"` or `"year"`.
        date_format: Such as `"%d/%m/%Y"`, where the dates do not settle it.
        decimal: `"."` or `","`, where the numbers do not settle it.
        clock: `"calendar"` or `"trading"`, if not the one that the dates suggest.

    Returns:
        A column for each series.

    Example:
        >>> import io
        >>> file = io.StringIO("date,3M,1Y\n2020-01-31,1.5,1.6\n2020-02-29,1.25,1.4\n")
        >>> list(jd.read_table(file, percent=True))
        ['3M', '1Y']
    """
    listed = [columns] if isinstance(columns, str | int | float) else columns
    wanted = [] if listed is None else list(map(str, listed))
    with _columns_of(path, tables.Request(wanted, date_format, decimal, percent), shift) as found:
        picked = _picked(found, wanted)
        series = {name: each.series(decimal, percent=percent) for name, each in picked.items()}
        if len({(each.index.name, str(each.index.dtype)) for each in series.values()}) > 1:
            raise DataError("Its tables keep time in different ways. Choose some with columns=.")
        dates = sum(map(len, {id(c.index): c.cells for c in picked.values()}.values()))
        if dates * len(series) > MAX_CELLS:  # series on dates of their own may fill a vast table
            stamps = np.concatenate([each.index.to_numpy() for each in series.values()])
            require_within(len(pd.unique(stamps)) * len(series), MAX_CELLS, "cells")
        try:
            frame = pd.concat(series, axis=1, sort=True)
        except (ValueError, pd.errors.InvalidIndexError):
            raise DataError("A time appears twice in one series. Keep one of the rows.") from None
    frame = sampled_down(span(frame, start, end), every) + shift
    frame.attrs = _notes(list(picked.values()), shift, clock)
    return frame


def example() -> pd.Series:
    """The US three-month Treasury bill rate as a decimal, quarterly from 1959 to 2009.

    From FRED (Federal Reserve Bank of St. Louis), as Skipper Seabold compiled it for the
    public-domain `macrodata` set of statsmodels.

    Returns:
        The rate by date. Each value is an average of daily ones.

    Example:
        >>> jd.example().size
        203
    """
    with example_file() as file:
        return read(file, percent=True)


def example_file() -> Any:
    return (resources.files("jaxdiff._data.reading") / "tbill_quarterly.csv").open("rb")
