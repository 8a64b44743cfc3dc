"""One series of a file, still as text, and choosing it by any of its names."""

import dataclasses
import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxdiff._data.dataset import in_date_order
from jaxdiff._data.inputs import on_one_clock
from jaxdiff._data.reading.numbers import Share, may_mark_a_gap, parse_numbers
from jaxdiff._runtime.errors import DataError


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    name: str  # as it is offered
    label: str | None  # of the Series
    aliases: Sequence[str]
    cells: list[str]
    rows: Sequence[int]
    index: pd.Index | None
    delimiter: str
    is_idle: bool = False  # a constant, such as the number of decimals, or a count of the rows
    fault: str | None = None  # why it cannot be read
    sheet: str = ""
    left_out: str = ""
    describes_key: bool = False  # of a long table, as the years beside the name of a maturity do

    @property
    def is_void(self) -> bool:
        return all(map(may_mark_a_gap, self.cells))

    @property
    def full_name(self) -> str:
        return f"{self.sheet}!{self.name}" if self.sheet else self.name

    def series(self, decimal: str | None, *, percent: bool) -> pd.Series:
        """Oldest first, with each date once, and NaN where a value is missing."""
        if self.fault:
            raise DataError(self.fault)
        values = parse_numbers(self.cells, self.rows, self.delimiter, decimal)
        if np.isnan(values).all():
            raise DataError(f"All {values.size} values are missing.")
        if percent:
            values /= np.where([isinstance(text, Share) for text in self.cells], 1, 100)
        series = pd.Series(values, self.index, name=self.label)
        if isinstance(series.index, pd.DatetimeIndex):
            kept = in_date_order(values, on_one_clock(series.index), self.rows)
            series = series.iloc[np.append(kept, np.flatnonzero(np.isnan(values)))]
            series = series[~series.index.duplicated()]
        return series.sort_index(kind="stable")


def plain_name(name: str) -> str:
    """Equal for two ways of typing one name."""
    key = "".join(unicodedata.normalize("NFKC", name).casefold().split())
    return f"{float(key):.12g}" if re.fullmatch(r"(0|[1-9]\d{0,5})(\.\d+)?", key) else key


def matches(columns: Sequence[Column], wanted: str) -> list[Column]:
    """By the name, else by any other label, else by several labels with commas between."""
    sheet, mark, rest = wanted.partition("!")
    if mark and (inside := [c for c in columns if plain_name(c.sheet) == plain_name(sheet)]):
        return matches(inside, rest) if rest else inside
    if found := [c for c in columns if c.name == wanted]:
        return found
    if found := [c for c in columns if plain_name(c.name) == plain_name(wanted)]:
        return found
    labels = [{plain_name(text) for text in (c.label, *c.aliases) if text} for c in columns]
    for keys in {plain_name(wanted)}, set(map(plain_name, wanted.split(","))):
        if found := [c for c, known in zip(columns, labels, strict=True) if keys <= known]:
            return found
    return []


def offered(columns: Sequence[Column]) -> list[Column]:
    filled = [column for column in columns if not column.is_void] or list(columns)
    return [column for column in filled if not column.is_idle] or filled


def _listed(columns: Sequence[Column]) -> str:
    more = f" and {len(columns) - 40} more" if len(columns) > 40 else ""
    return ", ".join(repr(column.full_name[:100]) for column in columns[:40]) + more


def choose(columns: Sequence[Column], wanted: str | None) -> Column:
    found = offered(columns if wanted is None else matches(columns, wanted))
    if len(found) == 1:
        return found[0]
    if wanted is None:
        raise DataError(
            f"It has several value columns: {_listed(found)}. Choose one with --column."
        )
    if found:
        raise DataError(
            f"The column {wanted!r} could be any of {_listed(found)}. Give one of these."
        )
    others = _listed(offered(columns))
    raise DataError(f"It has no values in a column {wanted!r}. The value columns are {others}.")
