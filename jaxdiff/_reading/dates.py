"""Dates as people and spreadsheets write them, read a whole column at a time."""

import contextlib
import datetime
import functools
import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxdiff._errors import DataError

# By their first letters, in English, German, French, Spanish, Portuguese, Italian and Dutch.
_MONTHS = "jan|ene|gen feb|fev mar|mrz|mrt|maa|mae apr|avr|abr may|mai|mag|mei jun|juin|giu"
_MONTHS += " jul|juil|lug aug|aou|ago sep|set oct|okt|out|ott nov dec|dez|dic"
_MONTH = re.compile("|".join(f"((?:{names})[a-z]{{0,7}})" for names in _MONTHS.split()))
_ERAS = {"m": 1867, "t": 1911, "s": 1925, "h": 1988, "r": 2018}
_ERA_NAMES = {"明治": "m", "大正": "t", "昭和": "s", "平成": "h", "令和": "r", "元": "1"}
_CLOCK = re.compile(
    r"[t ,]+(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)? ?(?:z|[a-z]{3,4}|[-+]\d\d:?\d*)?$"
)
_FILLER = re.compile(r"\b((mon|tue|wed|thu|fri|sat|sun)[a-z]*|de|of)\b|(?<=\d)(st|nd|rd|th|er)\b")
_ZEROS_TO_ONES = str.maketrans("0123456789", "1" * 10)

# A date's three numbers, its seconds, and the orders in which the numbers could be meant.
_Parts = tuple[int, int, int, float, tuple[str, ...]]


def _with_month_name(
    tokens: list[str], where: int, month: int
) -> tuple[int, int, int, tuple] | None:
    numbers = tokens[:where] + tokens[where + 1 :]
    if len(numbers) == 1 and (len(numbers[0]) == 4 or (len(numbers[0]), where) == (2, 0)):
        return int(numbers[0]), month, 1, ("ymd",)
    if len(numbers) != 2:
        return None
    first, last = numbers
    if len(first) == 4:
        return int(first), month, int(last), ("ymd",)
    return int(first), month, int(last), ("dmy",) if len(last) == 4 or not where else ("dmy", "ymd")


def _numeric(tokens: list[str], text: str) -> tuple[int, int, int, tuple[str, ...]] | None:
    sizes, numbers = [len(token) for token in tokens], [int(token) for token in tokens]
    if sorted(sizes) in ([1, 4], [2, 4]) and not re.search("[.,]", text):  # else it is a number
        year, month = numbers if sizes[0] == 4 else numbers[::-1]
        return year, month, 1, ("ymd",)
    if len(tokens) != 3 or sizes[1] > 2 or "," in text:
        return None
    orders = {(True, False): ("ymd",), (False, True): ("dmy", "mdy")}.get(
        (sizes[0] == 4, sizes[2] == 4), ("dmy", "mdy", "ymd")
    )
    return (numbers[0], numbers[1], numbers[2], orders) if max(sizes) in (1, 2, 4) else None


def _parts(cell: str) -> _Parts | None:
    text = cell.lower() if cell.isascii() else unicodedata.normalize("NFKD", cell.lower())
    if not text.isascii():
        text = "".join(c for c in text if not unicodedata.combining(c))
        text = re.sub("|".join(_ERA_NAMES), lambda match: _ERA_NAMES[match[0]], text)
        text = re.sub("[年月日–−]", "-", text)
    seconds = 0.0
    if clock := _CLOCK.search(text):
        hour = int(clock[1]) % 12 + 12 * (clock[4] == "pm") if clock[4] else int(clock[1])
        seconds = 3600 * hour + 60 * int(clock[2]) + float((clock[3] or "0").replace(",", "."))
        text = text[: clock.start()]
    text = _FILLER.sub(" ", text).strip(" '=\",")
    if len(text) > 40 or not re.fullmatch(r"[a-z\d][a-z\d ./,:'_-]*", text, re.ASCII):
        return None
    tokens = re.findall(r"[a-z]+|\d+", text)
    words = [i for i, token in enumerate(tokens) if token.isalpha()]
    found = _numeric(tokens, text) if not words else _worded(tokens, words)
    return found and (*found[:3], seconds, found[3])


def _worded(tokens: list[str], words: list[int]) -> tuple[int, int, int, tuple[str, ...]] | None:
    if len(words) > 1:
        return None
    where, word = words[0], tokens[words[0]]
    if month := _MONTH.fullmatch(word):
        return _with_month_name(tokens, where, month.lastindex or 0)
    numbers = tokens[:where] + tokens[where + 1 :]
    if word in _ERAS and where == 0 and len(numbers) == 3:
        return _ERAS[word] + int(numbers[0]), int(numbers[1]), int(numbers[2]), ("ymd",)
    if len(numbers) != 2:
        return None
    period, year = sorted(numbers, key=len)
    if word in ("q", "t") and len(period) == 1 and len(year) in (2, 4):
        return int(year), 3 * int(period) - 2, 1, ("ymd",)
    if word in ("m", "w") and len(year) == 4 and len(period) <= 2:
        return int(year), int(period), 1, ("ymd",) if word == "m" else ("week",)
    return None


@functools.lru_cache(maxsize=10_000)
def _shape_is_date(shape: str) -> bool:
    return _parts(shape) is not None


def is_date(cell: str) -> bool:
    """Whether it has the shape of a date. A bare number, such as a year, has not."""
    return len(cell) < 60 and _shape_is_date(cell.translate(_ZEROS_TO_ONES))


def _centuries(years: np.ndarray) -> np.ndarray:
    """Two-digit years run on through 00, and the series began in the past."""
    years = np.unwrap(years, period=100).astype(int)
    today = datetime.date.today().year
    return years + 100 * min((today - years.min()) // 100, (today + 15 - years.max()) // 100)


def from_fields(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """NaT where there is no such day."""
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    real = (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months) & (year >= 1000)
    return np.where(real, days, np.datetime64("NaT", "D")).astype("datetime64[us]")


def _in_order(numbers: np.ndarray, order: str) -> np.ndarray:
    if order == "week":
        fourth = from_fields(numbers[0], numbers[2], 4 * numbers[2]).astype("datetime64[D]")
        days = 7 * (numbers[1] - 1) - (fourth.astype(int) + 3) % 7
        return (fourth + days.astype("timedelta64[D]")).astype("datetime64[us]")
    year, month, day = (numbers[order.index(field)] for field in "ymd")
    return from_fields(_centuries(year) if year.max() < 100 else year, month, day)


def _plausibility(dates: np.ndarray) -> int:
    """Swapping days and months leaves dates out of order, or in bursts with long gaps between."""
    gaps = np.diff(dates).astype(float)
    gaps = gaps[gaps != 0]
    if not gaps.size:
        return 0
    ordered = bool(np.all(gaps > 0) or np.all(gaps < 0))
    return ordered + bool(
        np.diff(np.unique(dates)).max().astype(float) <= 12 * np.median(np.abs(gaps))
    )


def parse_dates(cells: Sequence[str], rows: Sequence[int], date_format: str | None) -> np.ndarray:
    def refuse(wrong: np.ndarray) -> DataError:
        i = int(np.argmax(wrong))
        return DataError(
            f"Row {rows[i]} has {cells[i]!r:.60}, which is no date of the same kind as the others. "
            "Correct it, or give the format with --date-format."
        )

    if date_format:
        try:
            given = pd.to_datetime(pd.Index(cells), format=date_format, errors="coerce")
        except (ValueError, re.error) as error:
            raise DataError(f"The date format {date_format!r} cannot be used: {error}") from error
        if given.hasnans:
            raise refuse(np.asarray(given.isna()))
        return given.tz_localize(None).to_numpy("datetime64[us]")
    if re.fullmatch(r"\d{4}-\d\d-\d\d([T ][\d:.]+)?", cells[0]):
        with contextlib.suppress(ValueError):  # the usual case, fifty times faster
            iso = pd.to_datetime(pd.Index(cells), format="ISO8601")
            if not iso.hasnans and iso.tz is None and min(map(len, cells)) >= 8:
                return iso.to_numpy("datetime64[us]")

    fiscal = (re.fullmatch(r"(\d{4})[-/](\d\d)", cell) for cell in cells)
    if all(match and (int(match[1]) + 1) % 100 == int(match[2]) for match in fiscal):
        return np.array([cell[:4] for cell in cells], "datetime64[us]")  # 1990-91 is a year

    parsed = [_parts(cell) for cell in cells]
    parts = [each for each in parsed if each]
    if len(parts) < len(cells):
        raise refuse(np.array([each is None for each in parsed]))
    numbers = np.array([each[:3] for each in parts]).T
    clock = np.array([round(each[3] * 1e6) for each in parts]).astype("timedelta64[us]")
    readings = {}
    for order in max((each[4] for each in parts), key=len):
        # Cells that allow one order only keep it: a spreadsheet may have converted a few.
        own = np.array([order if order in each[4] else each[4][0] for each in parts])
        readings[order] = np.empty(len(parts), "datetime64[us]")
        for kind in set(own):
            readings[order][own == kind] = _in_order(numbers[:, own == kind], kind)
    valid = {order: dates + clock for order, dates in readings.items() if not np.isnat(dates).any()}
    if not valid:
        raise refuse(min(map(np.isnat, readings.values()), key=np.sum))

    best = max(map(_plausibility, valid.values()))
    left = {order: dates for order, dates in valid.items() if _plausibility(dates) == best}
    if "dmy" in left and (cells[0].count(".") == 2 or re.search("[A-Za-z]{3}", cells[0])):
        return left["dmy"]  # no one writes these kinds in another order
    first, *others = left.values()
    for differs in (first != other for other in others):
        if differs.any():
            i = int(np.argmax(differs))
            raise DataError(
                f"The order of day and month is ambiguous, as in {cells[i]!r} on row {rows[i]}. "
                'Give the format, such as --date-format "%d/%m/%Y" (date_format= in Python).'
            )
    return first
