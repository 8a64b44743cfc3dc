"""One day's market: a curve by maturity, and volatilities as a list or a matrix."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxdiff._data.reading.numbers import is_number, parse_numbers
from jaxdiff._data.reading.read import content_at
from jaxdiff._data.reading.source import Source
from jaxdiff._data.reading.tables import Request, sheets_of
from jaxdiff._data.reading.text import cell
from jaxdiff._runtime.errors import DataError

_TERM = re.compile(r"(\d+(?:[.,]\d+)?) ?(d|w|m|y)(?:[a-z]*)", re.I)
_PER_YEAR = {"d": 365, "w": 52, "m": 12, "y": 1}
_MATURITIES = "years", "maturity", "tenor", "term"
_VOLATILITIES = "volatility", "vol", "implied_vol", "implied_volatility"
CURVE_COLUMNS = {"discount": "discount", "discount_factor": "discount", "par": "par", "swap": "par"}
CURVE_COLUMNS |= dict.fromkeys(["zero", "zero_rate", "rate"], "zero")


def _key(name: str) -> str:
    return re.sub(r"\W+", "_", name.lower()).strip("_")


def in_years(text: str) -> float | None:
    """Of a term such as 18M or 10Y."""
    found = _TERM.fullmatch(text.strip())
    return found and float(found[1].replace(",", ".")) / _PER_YEAR[found[2].lower()]


def _is_header(row: Sequence[str]) -> bool:
    names = {*_MATURITIES, *_VOLATILITIES, *CURVE_COLUMNS, "expiry", "days"}
    is_matrix = (
        len(row) > 1 and _key(row[0]) in names and all(map(is_number, filter(None, row[1:])))
    )
    return is_matrix or sum(_key(text) in names or bool(in_years(text)) for text in row) > 1


class _Table:
    def __init__(self, path: Source, percent: bool) -> None:
        """Its header is the first row that reads like one, or else the first with two cells."""
        self._unit = 100 if percent else 1
        for _, rows, self._delimiter in sheets_of(
            content_at(path), Request([], None, None, percent), _is_header
        ):
            filled = [i for i, row in enumerate(rows) if sum(map(bool, map(_key, row))) > 1]
            top = next((i for i in filled[:100] if _is_header(rows[i])), 0)
            self._numbers = [i + 1 for i in filled if i >= top]
            if len(self._numbers) > 1:
                self._top = self._numbers.pop(0)
                self.header, self._rows = rows[self._top - 1], [rows[i - 1] for i in self._numbers]
                self.keys = list(map(_key, self.header))
                return
        raise DataError("The file has no table: it needs a header, and rows below that.")

    def find(self, *names: str) -> int | None:
        return next((self.keys.index(name) for name in names if name in self.keys), None)

    def cells(self, place: int) -> list[str]:
        return [cell(row, place) for row in self._rows]

    def numbers(self, place: int) -> np.ndarray:
        return parse_numbers(self.cells(place), self._numbers, self._delimiter, None)

    def rates(self, place: int) -> np.ndarray:
        return self.numbers(place) / self._unit

    def _terms(self, cells: Sequence[str], rows: Sequence[int]) -> np.ndarray:
        years = np.array(list(map(in_years, cells)), float)
        rest = [text if np.isnan(each) else "" for text, each in zip(cells, years, strict=True)]
        return np.fmin(years, parse_numbers(rest, list(rows), self._delimiter, None))

    def terms(self, place: int) -> np.ndarray:
        return self._terms(self.cells(place), self._numbers)

    def headings(self, places: Sequence[int]) -> np.ndarray:
        return self._terms([self.header[i] for i in places], [self._top] * len(places))


def curve_points(path: Source, percent: bool) -> tuple[np.ndarray, np.ndarray, str]:
    """Maturities, continuous zero rates or par yields, and which of those: "zero" or "par"."""
    table = _Table(path, percent)
    when, what = table.find(*_MATURITIES), table.find(*CURVE_COLUMNS)
    if when is None or what is None:
        raise DataError(
            "A curve needs a column years or maturity, and one named discount, zero (continuously "
            f"compounded) or par. This file has {', '.join(table.header[:20])}."
        )
    years, kind = table.terms(when), CURVE_COLUMNS[table.keys[what]]
    values = table.numbers(what) if kind == "discount" else table.rates(what)
    kept = np.flatnonzero((years != 0) & ~np.isnan(values))
    years, values = years[kept := kept[np.argsort(years[kept])]], values[kept]
    if kind == "discount" and not np.all((values > 0) & (values < 2)):
        raise DataError("Discount factors must be prices of 1, such as 0.95.")
    if kind == "discount":
        return years, -np.log(values) / years, "zero"
    if np.any(np.abs(values) > 0.5):
        raise DataError(
            f"The curve's rate {np.abs(values).max():g} looks like percent. Add --percent."
        )
    return years, values, kind


def _listed(table: _Table, volatility: int, is_price: bool) -> pd.DataFrame:
    found = {"volatility": table.rates(volatility)}
    is_price |= "spot" in table.keys
    readers = {"expiry": table.terms, "tenor": table.terms, "spot": table.numbers}
    readers |= {"strike": table.numbers if is_price else table.rates}
    readers |= {"zero_rate": table.rates, "dividend": table.rates}
    found |= {k: read(table.keys.index(k)) for k, read in readers.items() if k in table.keys}
    if "expiry" not in found and "days" in table.keys:
        found["expiry"] = table.numbers(table.keys.index("days")) / 365
    kinds = {k: table.cells(i) for i, k in enumerate(table.keys) if k == "instrument"}
    return pd.DataFrame({**found, **kinds})


def quote_table(path: Source, percent: bool, *, is_price: bool, frequency: int) -> pd.DataFrame:
    """With the columns that `calibrate` takes. A list may have `spot` and `zero_rate` too."""
    table = _Table(path, percent)
    if (volatility := table.find(*_VOLATILITIES)) is not None:
        return _listed(table, volatility, is_price)
    places = [i for i, text in enumerate(table.header) if i and text]
    are_numbers = all(is_number(table.header[i]) for i in places)
    if not all(is_number(table.header[i]) or in_years(table.header[i]) for i in places):
        raise DataError(
            "Quotes need a column named volatility, or else expiries down the side and tenors such "
            f"as 5Y along the top. This file has {', '.join(table.header[:20])}."
        )
    down, across = np.meshgrid(table.terms(0), table.headings(places), indexing="ij")
    if is_price:
        terms = {"expiry": down, "strike": across}
    elif are_numbers and re.search("matur|cap", table.keys[0]):
        start = np.full_like(down, 1 / frequency)  # the first period is set already, and left out
        terms = {"expiry": start, "tenor": down - start, "strike": across / (100 if percent else 1)}
        terms["instrument"] = np.full(down.shape, "cap")
    elif table.keys[0].startswith("tenor"):
        terms = {"expiry": across, "tenor": down}
    else:
        terms = {"expiry": down, "tenor": across}
    terms["volatility"] = np.column_stack(list(map(table.rates, places)))
    found = pd.DataFrame({name: values.ravel() for name, values in terms.items()})
    return found.dropna(subset="volatility").reset_index(drop=True)
