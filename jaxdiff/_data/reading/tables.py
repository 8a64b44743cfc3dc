"""From the content of a file to the series that it offers."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import pandas as pd

from jaxdiff._data.reading import grid, layout, text, upright, wide, workbook
from jaxdiff._data.reading.column import Column, matches
from jaxdiff._data.reading.source import MAX_CELLS, require_within, unpacked
from jaxdiff._data.reading.text import Rows
from jaxdiff._runtime.errors import DataError


@dataclasses.dataclass(frozen=True)
class Request:
    wanted: Sequence[str]
    date_format: str | None
    decimal: str | None
    percent: bool
    is_single: bool = False  # one series is wanted, and not a table


def sheets_of(
    content: bytes, request: Request, is_header: Callable[[Sequence[str]], bool] | None = None
) -> Iterator[tuple[str, Rows, str]]:
    """Each sheet or member of an archive: its name, its cells and their delimiter.

    A delimiter that gives a row which `is_header` comes first.
    """

    def score(rows: Rows) -> tuple[int, ...]:
        is_headed = bool(is_header and any(map(is_header, filter(None, rows[:100]))))
        return is_headed, wide.score(rows), *layout.score(rows)

    for member, data in unpacked(content).items():
        if workbook.is_workbook(data):
            found = workbook.sheets(data, with_shares=request.percent)
            yield from ((f"{member} {name}".strip(), rows, "") for name, rows in found.items())
        elif workbook.is_frame(data):
            yield member, workbook.rows(data), ""
        else:
            decoded = text.decode(data, next(iter(request.wanted), None))
            yield member, *text.table(decoded, score, request.decimal)


def _left_out(rows: Rows, strays: Iterable[int], last: int) -> str:
    """Rows are counted from 1 here."""
    below = [i + 1 for i in range(last, len(rows)) if any(rows[i])]
    strays = sorted(set(strays))
    parts = [f"row {i}" for i in strays[:4]] + [f"{len(strays) - 4} more"] * (len(strays) > 4)
    if below:
        span = f"rows {below[0]} to {below[-1]}" if len(below) > 1 else f"row {below[0]}"
        parts.append(f"{span}, below the table")
    return "; ".join(parts)


class _Table(NamedTuple):
    size: int  # in dates
    columns: list[Column]

    @classmethod
    def of(cls, size: int, columns: list[Column], left_out: str) -> "_Table":
        return cls(size, [dataclasses.replace(each, left_out=left_out) for each in columns])

    @property
    def is_dated(self) -> bool:
        return any(isinstance(column.index, pd.DatetimeIndex) for column in self.columns)


def _tables(rows: Rows, delimiter: str, request: Request) -> list[_Table]:
    """Those of one sheet, the main one first: that is the first which is not a short preface."""
    date_format = request.date_format
    is_single = request.is_single and not request.wanted
    if monthly := grid.series(rows, delimiter, is_single=is_single):
        return [_Table.of(len(monthly.cells), [monthly], _left_out(rows, [], monthly.rows[-1]))]
    if across := wide.Wide.find(rows):
        found = across.columns(rows, delimiter, date_format)
        return [_Table.of(len(across.stamps), found, _left_out(rows, [], across.body[-1] + 1))]
    layouts = list(layout.find(rows, delimiter))
    longest = max((len(each.body) for each in layouts), default=0)
    tables: list[_Table] = []
    for each in sorted(layouts, key=lambda each: len(each.body) < min(longest / 4, 12)):
        try:
            found = upright.columns(each, delimiter, date_format)
        except DataError:
            if tables:
                continue
            raise
        earlier = [
            f"rows {t.numbers[0]} to {t.numbers[-1]}" for t in layouts if t.numbers < each.numbers
        ]
        notes = [*earlier, _left_out(rows, each.strays, each.numbers[-1])]
        tables.append(_Table.of(len(each.body), found, "; ".join(filter(None, notes))))
    return tables


def columns(content: bytes, request: Request) -> list[Column]:
    """Those of each sheet's main table; and of another table, if only that has what is wanted."""
    sheets, failures, cells = {}, [], 0
    for name, rows, delimiter in sheets_of(content, request):
        require_within(cells := cells + sum(map(len, rows)), MAX_CELLS, "cells")
        try:
            sheets[name] = _tables(rows, delimiter, request)
        except DataError as error:
            failures.append((len(rows), error))
    sheets = {name: tables for name, tables in sheets.items() if tables}
    # A cover sheet may list a few numbers or dates of its own.
    least = min(max([t[0].size for t in sheets.values()] + [n for n, _ in failures], default=0), 12)
    main = {name: tables[0] for name, tables in sheets.items() if tables[0].size >= least}
    if any(table.is_dated for table in main.values()) and not request.wanted:
        main = {name: table for name, table in main.items() if table.is_dated}

    def named(name: str, table: _Table) -> list[Column]:
        return [dataclasses.replace(c, sheet=name * (len(main) > 1)) for c in table.columns]

    found = [column for name, table in main.items() for column in named(name, table)]
    for name, tables in sheets.items():
        for table in tables[1:]:
            if any(not matches(found, w) and matches(table.columns, w) for w in request.wanted):
                found += named(name, table)
    is_enough = found and request.wanted and all(matches(found, each) for each in request.wanted)
    for size, failure in failures:
        if size >= least and not is_enough:
            raise failure
    if not main:
        raise DataError("It holds no table with two rows of numbers or more.")
    if not found:
        raise DataError("It has dates, but no column of values.")
    return found
