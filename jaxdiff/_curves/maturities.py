"""Maturities from the names of columns."""

import re
import unicodedata
from collections.abc import Sequence

from jaxdiff._errors import DataError

_UNITS = {
    "d(?:ays?)?": 365,
    "w(?:ks?|eeks?)?": 52,
    "m(?:os?|ths?|onths?|s)?": 12,
    "y(?:rs?|ears?)?|年": 1,
}
_NUMBER = r"(\d+(?:\.\d+)?)"


def _years(name: str) -> float | None:
    text = unicodedata.normalize("NFKC", name.rpartition("!")[2])
    parts = [
        float(number) / count
        for unit, count in _UNITS.items()
        for number in re.findall(rf"{_NUMBER}[ _-]?(?:{unit})(?![a-z])", text, re.I)
    ]
    if parts:  # 1Y6M is their sum
        return sum(parts)
    if found := re.search(rf"([YM])_?{_NUMBER}(?:$|_)", text, re.I):
        return float(found[2]) / (12 if found[1] in "Mm" else 1)
    # A series' code that ends in a number gives years.
    code = re.fullmatch(rf"(?!COL|VAR|MAT|TERM|TENOR|RATE|YIELD)[A-Z]{{2,}}{_NUMBER}", text)
    return float(code[1]) if code else None


def from_names(names: Sequence[str]) -> tuple[float, ...]:
    found = {name: _years(name) for name in names}
    way_out = (
        "Give them in years with Yields(maturities=...) or --maturities, or use names like 3M."
    )
    if unclear := [name for name, years in found.items() if not years]:
        raise DataError(
            f"The maturity of {', '.join(map(repr, unclear[:5]))} is unclear. {way_out}"
        )
    if len(set(found.values())) < len(names):
        raise DataError(f"Two of the columns {', '.join(names[:40])} name one maturity. {way_out}")
    return tuple(float(years or 0) for years in found.values())
