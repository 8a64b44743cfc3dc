"""Numbers as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from jaxdiff._data.dates import is_date
from jaxdiff._runtime.errors import DataError

_MISSING = {"na", "n/a", "#n/a", "#n/an/a", "#na", "n.a.", "n.a", "<na>", "nan", "null", "none"}
_MISSING |= {
    "nd",
    "n.d.",
    "n/d",
    "nc",
    "nil",
    "missing",
    "#nv",
    "#n/d",
    "k.a.",
    "\\n",
    ":",
    "?",
    '"',
}
_SENTINELS = [-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -99999]
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)(e[-+]?\d+)?%?", re.ASCII)
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(\{}\d{{3}})+"
# Statistical offices mark a value as provisional, estimated, revised and so on. "bn" is a size.
_FLAGS = re.compile(
    r"(?<=[\d%])(\s+(?!bn)[bcdefinprsuz]{1,3}|\s+[EPR]|\s*[(\[][A-Za-z]{1,3}[)\]]|\s*[*†‡]+)$"
    r"|(?<=\.\d)[pre]$|(?<=\.\d\d)[pre]$|(?<=^:)\s*[@A-Za-z]{1,3}$"
)
_DASHES = str.maketrans(dict.fromkeys("−–—‐", "-") | dict.fromkeys("\u2019'$€£¥", ""))


class Share(str):
    """A workbook's cell that is shown in percent. Its text is the fraction that it holds."""


def _plain(cell: str) -> str:
    if cell.isascii() and cell.replace(".", "").isdigit():
        return cell
    text = _FLAGS.sub("", unicodedata.normalize("NFKC", cell).strip()).translate(_DASHES).lower()
    text = re.sub(r'^="?|"$|(?<=\d) (?=\d{3}(?!\d))|(?<!\d) | (?!\d)', "", text)
    if text[:1] == "(" and text[-1:] == ")":
        return "-" + text[1:-1]
    return "-" + text[:-1] if text[-1:] == "-" and text[:1].isdigit() else text


def is_missing(cell: str) -> bool:
    text = _plain(cell)
    return text in _MISSING or not text.strip(".-")


def may_mark_a_gap(cell: str) -> bool:
    """Missing, or a number such as -999.99 that stands for that."""
    text = _plain(cell).replace(",", ".")
    return is_missing(cell) or bool(
        re.fullmatch(r"-9+(\.\d*)?", text) and float(text) in _SENTINELS
    )


def is_number(cell: str) -> bool:
    return len(cell) < 50 and bool(_NUMBER.fullmatch(_plain(cell)))


def is_value(cell: str) -> bool:
    return is_number(cell) and not is_date(cell)


def _decimal_mark(texts: Sequence[str], delimiter: str) -> str | None:
    """The mark that the cells prove, or None if every comma could also separate thousands."""
    commas = [text.rstrip("%") for text in texts if "," in text]
    if not commas:
        return "."
    for text in commas:
        if "." in text:
            return "." if text.rfind(".") > text.rfind(",") else ","
        if not re.fullmatch(_GROUPED.format(","), text):
            return ","
        if text.count(",") > 1:
            return "."
    if any("." in text for text in texts):
        return "."
    return "," if delimiter == ";" else None


def _number(text: str, mark: str) -> float:
    group = "," if mark == "." else "."
    whole, _, fraction = text.removesuffix("%").partition(mark)
    if group in whole and not re.fullmatch(_GROUPED.format(group), whole):
        raise ValueError(text)
    if not _NUMBER.fullmatch(text):
        raise ValueError(text)
    return float(whole.replace(group, "") + ("." + fraction if fraction else ""))


def parse_numbers(
    cells: Sequence[str], rows: Sequence[int], delimiter: str, decimal: str | None
) -> np.ndarray:
    """One column, with NaN for what is missing. A percent sign is dropped, and not applied."""
    known = {cell: _plain(cell) for cell in dict.fromkeys(cells)}
    texts = {c: t for c, t in known.items() if t[-1:].isdigit() or not is_missing(c)}

    def refuse(cell: str, reason: str) -> DataError:
        return DataError(f"Row {rows[cells.index(cell)]} has {cell!r:.60}, {reason}")

    mark = decimal or _decimal_mark([t for t in texts.values() if _NUMBER.fullmatch(t)], delimiter)
    if mark is None:
        reason = 'where the comma may mark decimals or thousands. Give --decimal "," or ".".'
        raise refuse(next(cell for cell in texts if "," in cell), reason)
    values = dict.fromkeys(known, np.nan)
    for cell, text in texts.items():
        try:
            values[cell] = _number(text, mark)
        except ValueError:
            other_mark = re.fullmatch(r"[-+]?\d*[.,]\d+%?", text)
            why = f" with the decimal mark {mark!r}" if other_mark else ""
            raise refuse(cell, f"which is no number{why}. Correct or empty the cell.") from None
        if np.isinf(values[cell]):
            raise refuse(cell, "which is too large. Correct or empty the cell.")
    if any(text.endswith("%") for text in texts.values()):
        for cell in (c for c, text in texts.items() if values[c] and not text.endswith("%")):
            raise refuse(cell, "but other rows have a percent sign. Write all of them alike.")

    column = np.array([values[cell] for cell in cells], dtype=float)
    marked = np.isin(column, _SENTINELS)
    ordinary = np.nanmin(column[~marked], initial=0)
    return np.where(marked & (column < 3 * ordinary), np.nan, column)
