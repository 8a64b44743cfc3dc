"""The series of a table whose time runs down the rows: in columns, or stacked under keys."""

import collections
import dataclasses
import functools
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxdiff._data.dates import is_date
from jaxdiff._data.reading.column import Column, plain_name
from jaxdiff._data.reading.layout import Layout, tidy
from jaxdiff._data.reading.numbers import is_missing, is_number
from jaxdiff._data.reading.source import MAX_COLUMNS, require_within
from jaxdiff._data.reading.text import Rows, cell
from jaxdiff._data.reading.timing import time_axis

_SERIES_LABEL = re.compile(r"series|ticker|symbol|country|currency|indicator|variable|^key$", re.I)
_FLAG_LABEL = re.compile(r"status|flag|note|comment|conf|quality", re.I)


def _spread(row: list[str], width: int) -> list[str]:
    """A merged cell labels the columns to its right too."""
    labels = [cell(row, 0)]
    for i in range(1, width):
        labels.append(cell(row, i) or labels[-1])
    return labels


def _header_rows(layout: Layout, places: list[int]) -> Rows:
    """The header, unless another row, or several together, tell the columns apart better."""

    def distinct(*rows: list[str]) -> int:
        labels = {tuple(cell(row, i) for row in rows) for i in places}
        return len({each for each in labels if any(each) and not is_date(each[-1])})

    if distinct(layout.header) == len(places):
        return [layout.header]
    near = [row for row in layout.above[::-1] if not is_date(cell(row, places[0]))]
    near.sort(key=lambda row: is_number(cell(row, places[0])))  # words first, and the nearest
    best = max([layout.header, *near], key=distinct)
    chosen = [best]
    for row in near if distinct(best) < len(places) else []:
        if distinct(*chosen, wider := _spread(row, layout.width)) > distinct(*chosen):
            chosen.append(wider)
    return chosen


def _is_idle(cells: list[str]) -> bool:
    counting = (all(text == str(k) for k, text in enumerate(cells, first)) for first in (0, 1))
    return len(set(cells)) == 1 or any(counting)


def _fault(layout: Layout, delimiter: str, count: int) -> str | None:
    if delimiter.isspace() and delimiter != "\t" and count > 1:
        for row, number in zip(layout.body, layout.numbers, strict=True):
            if len(row) < layout.width:
                return f"Row {number} lacks a cell, and spaces do not show which. Mark it NA."
    first, *rest = layout.column(0)
    if first == "0" and layout.width == 1 and not layout.header and not any(map(str.isdigit, rest)):
        return "Its first row, 0, may be a label or a value. Write a name, or 0.0, there."
    return None


def _side_by_side(
    layout: Layout, places: list[int], index: pd.Index | None, delimiter: str
) -> Iterator[Column]:
    rows, fault = _header_rows(layout, places), _fault(layout, delimiter, len(places))
    names = [",".join(filter(None, (tidy(cell(row, i)) for row in rows))) for i in places]
    counts = collections.Counter(names)
    for i, name in zip(places, names, strict=True):
        cells, aliases = layout.column(i), [cell(row, i) for row in (*layout.above, *rows)]
        unique = name if name and counts[name] == 1 else f"{name or 'column'} {i + 1}"
        is_idle = bool(layout.header) and _is_idle(cells)
        yield Column(
            unique, name or None, aliases, cells, layout.numbers, index, delimiter, is_idle, fault
        )


def _refined(groups: np.ndarray, codes: np.ndarray) -> np.ndarray:
    return pd.factorize(groups * (codes.max() + 1) + codes)[0]


def _keys(layout: Layout, dates: np.ndarray, words: list[int], numbers: list[int]) -> list[int]:
    """The columns that tell apart the rows of one date. `dates` are codes from 0."""
    most, is_long = np.bincount(dates).max(), dates.max() + 1 <= 0.8 * dates.size
    codes = {
        i: pd.factorize(np.array(layout.column(i), object))[0]
        for i in words + numbers * int(is_long)
    }
    if is_long and len(numbers) > 1:  # the values come last, unless that column is plainly a key
        last, rest = codes[numbers[-1]], numbers[:-1]
        is_key = last.max() < min(2 * most, max(codes[i].max() for i in rest))
        if is_key and _refined(dates, last).max() + 1 >= 0.99 * dates.size:
            numbers = [numbers[-1], *sorted(rest, key=lambda i: codes[i].max())]
    # Series that never share a date show only by their key's label.
    named = [i for i in words if _SERIES_LABEL.search(layout.name(i))]
    named = [i for i in named if 0 < codes[i].max() < dates.size / 2]
    plain = [i for i in words if not _FLAG_LABEL.search(layout.name(i))]
    keys: list[int] = []
    cells = dates
    for pool in (plain, [i for i in numbers[:-1] if codes[i].max() < 2 * most]) if is_long else ():
        while pool and cells.max() + 1 < dates.size:
            best = max(pool, key=lambda i: (_refined(cells, codes[i]).max(), -codes[i].max()))
            finer = _refined(cells, codes[best])
            if finer.max() - cells.max() < max(dates.size / 1000, 1):
                break
            keys, cells = [*keys, best], finer
    groups = functools.reduce(_refined, (codes[i] for i in keys), 0 * dates)
    return sorted(keys + [i for i in named if _refined(groups, codes[i]).max() > groups.max()][:1])


def _part(column: Column, picks: np.ndarray, labels: list[str]) -> Column:
    assert column.index is not None
    cells = [column.cells[k] for k in picks]
    return dataclasses.replace(
        column,
        aliases=[*column.aliases, *labels],
        cells=cells,
        rows=[column.rows[k] for k in picks],
        index=column.index[picks],
        is_idle=column.is_idle or _is_idle(cells),
    )


def _unstacked(
    layout: Layout, columns: list[Column], keys: list[int], words: list[int]
) -> Iterator[Column]:
    groups, plain = collections.defaultdict(list), functools.cache(plain_name)
    for k, row in enumerate(layout.body):
        groups[tuple(plain(cell(row, i)) for i in keys)].append(k)
    require_within(len(groups) * len(columns), MAX_COLUMNS, "series")
    parts = collections.defaultdict(list)
    for picks in groups.values():
        key = [cell(layout.body[picks[0]], i) for i in keys]
        seen = [{cell(layout.body[k], i) for k in picks} for i in words]
        labels = [*key, *(each.pop() for each in seen if len(each) == 1)]
        for column in columns:
            if not all(is_missing(column.cells[k]) for k in picks):
                parts[column].append((",".join(key), _part(column, np.array(picks), labels)))
    moving = sum(any(not part.is_idle for _, part in each) for each in parts.values())
    for column, each in parts.items():
        is_idle = all(part.is_idle for _, part in each)
        for joined, part in each:
            name = f"{joined},{column.name}" if moving > 1 or is_idle else joined
            if len(each) > 1:
                part = dataclasses.replace(
                    part,
                    name=name,
                    label=name,
                    is_idle=is_idle,
                    describes_key=is_idle and moving > 0,
                )
            yield part


def columns(layout: Layout, delimiter: str, date_format: str | None) -> list[Column]:
    require_within(layout.width, MAX_COLUMNS, "columns")
    index, taken = time_axis(layout, delimiter, date_format)
    others = [i for i in range(layout.width) if i not in taken]
    numbers = [i for i in others if layout.holds_numbers(i)] or others[:1]
    if not numbers:
        return []
    words = [i for i in others if i not in numbers and any(layout.column(i))]
    if index is None or not (words or index.has_duplicates):
        return list(_side_by_side(layout, numbers, index, delimiter))
    varying = [i for i in numbers if len(set(layout.column(i))) > 1]
    keys = _keys(layout, pd.factorize(index)[0], words, varying)
    whole = _side_by_side(layout, [i for i in numbers if i not in keys], index, delimiter)
    return list(_unstacked(layout, list(whole), keys, words)) or list(
        _side_by_side(layout, numbers, index, delimiter)
    )
