"""Dates as people and spreadsheets write them, read a whole column at a time."""

import contextlib
import datetime
import functools
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdiff._runtime.errors import DataError

# By their first letters, in English, German, French, Spanish, Portuguese, Italian and Dutch.
_MONTHS = "jan|ene|gen feb|fev mar|mrz|mrt|maa|mae apr|avr|abr may|mai|mag|mei jun|juin|giu"
_MONTHS += " jul|juil|lug aug|aou|ago sep|set oct|okt|out|ott nov dec|dez|dic"
_MONTH = re.compile("|".join(f"((?:{names})[a-z]{{0,7}})" for names in _MONTHS.split()))
_ERAS = {"m": 1867, "t": 1911, "s": 1925, "h": 1988, "r": 2018}
_ERA_NAMES = {"明治": "m", "大正": "t", "昭和": "s", "平成": "h", "令和": "r", "元": "1"}
_CLOCK = re.compile(
    r"[t ,]+(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)? ?\(?(z|[a-z]{3,4})?"
    r"(?:([-+])(\d\d?):?(\d\d)?)?\)?$"
)
# Hours east of Greenwich, for zones whose clocks change. Only a change of them matters.
_ZONES = {"bst": 1, "west": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2, "eet": 2, "eest": 3}
_ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_ZONES |= {"aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
_UNTIL = re.compile(r" ?(?:--|[-–—/~,]|\bto\b) ?")
_END = re.compile(r"\d{1,2}:\d\d(:\d\d)?( ?\(?[a-z/]{1,9}\)?)?|pt?\d[\da-z]*")
_FILLER = re.compile(r"\b((mon|tue|wed|thu|fri|sat|sun)[a-z]*|de|of)\b|(?<=\d)(st|nd|rd|th|er)\b")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ][\d:.]+)?")
_LONGEST = 80
_ZEROS_TO_ONES = str.maketrans("0123456789", "1" * 10)


class _Parts(NamedTuple):
    numbers: tuple[int, int, int]
    orders: tuple[str, ...]  # in which the numbers could be meant
    seconds: float
    offset: int  # in seconds east of Greenwich


def month_of(name: str) -> int | None:
    found = _MONTH.fullmatch(
        unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower().rstrip(".")
    )
    return found.lastindex if found else None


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


def _instant(text: str) -> _Parts | None:
    seconds, offset = 0.0, 0
    if clock := _CLOCK.search(text):
        hour = int(clock[1]) % 12 + 12 * (clock[4] == "pm") if clock[4] else int(clock[1])
        seconds = 3600 * hour + 60 * int(clock[2]) + float((clock[3] or "0").replace(",", "."))
        offset = 3600 * _ZONES.get(clock[5], 0)
        if clock[6]:
            offset = int(f"{clock[6]}1") * (3600 * int(clock[7]) + 60 * int(clock[8] or 0))
        text = text[: clock.start()]
    text = _FILLER.sub(" ", text).strip(" '=\",")
    if len(text) > 40 or not re.fullmatch(r"[a-z\d][a-z\d ./,:'_-]*", text, re.ASCII):
        return None
    tokens = re.findall(r"[a-z]+|\d+", text)
    words = [i for i, token in enumerate(tokens) if token.isalpha()]
    found = _numeric(tokens, text) if not words else _worded(tokens, words)
    return found and _Parts(found[:3], found[3], seconds, offset)


def _start_of_interval(text: str) -> _Parts | None:
    text = re.sub(r"^[\[(](.*)[\])]$| \([a-z]+/[a-z]+\)$", lambda match: match[1] or "", text)
    for mark in _UNTIL.finditer(text):
        first, rest = text[: mark.start()], text[mark.end() :]
        if (
            len(first) < 6
            or (mark[0] == "," and "-" not in first)
            or not (start := _instant(first))
        ):
            continue
        if end := _instant(rest):
            return start._replace(offset=start.offset or end.offset)  # a zone may come once, last
        if _END.fullmatch(rest):
            return start
    return None


def _parts(cell: str) -> _Parts | None:
    text = cell.lower() if cell.isascii() else unicodedata.normalize("NFKD", cell.lower())
    if not text.isascii():
        text = "".join(c for c in text if not unicodedata.combining(c))
        text = re.sub("|".join(_ERA_NAMES), lambda match: _ERA_NAMES[match[0]], text)
        text = re.sub("[年月日–−]", "-", text)
    return _instant(text) or (_start_of_interval(text) if 12 < len(text) < _LONGEST else None)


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
    if word in ("h", "s") and len(period) == 1 and len(year) == 4:
        return int(year), 6 * int(period) - 5, 1, ("ymd",)
    if word in ("m", "w") and len(year) == 4 and len(period) <= 2:
        return int(year), int(period), 1, ("ymd",) if word == "m" else ("week",)
    return None


@functools.lru_cache(maxsize=10_000)
def _shape_is_date(shape: str) -> bool:
    return _parts(shape) is not None


def is_date(cell: str) -> bool:
    """Whether it has the shape of a date. A bare number, such as a year, has not."""
    return len(cell) < _LONGEST and _shape_is_date(cell.translate(_ZEROS_TO_ONES))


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
    days = pd.unique(dates.astype("datetime64[D]").astype(int))  # several series may share them
    if days.size < 2:
        return 0
    gaps = np.diff(days)
    ordered = bool(np.all(gaps > 0) or np.all(gaps < 0))
    return ordered + bool(np.diff(np.sort(days)).max() <= 12 * np.median(np.abs(gaps)))


def _in_one_zone(local: np.ndarray, offsets: np.ndarray) -> pd.DatetimeIndex:
    """Naive local time; but where the clocks change within intraday data, the earliest offset."""
    instants = local - offsets
    if len(set(offsets)) > 1 and np.unique(instants).size > np.unique(local.astype("M8[D]")).size:
        zone = datetime.timezone(offsets[np.argmin(instants)].astype("m8[s]").item())
        return pd.DatetimeIndex(instants, tz="UTC", name="date").tz_convert(zone)
    return pd.DatetimeIndex(local, name="date")


def _unreadable(cells: Sequence[str], rows: Sequence[int], wrong: Any) -> DataError:
    i = int(np.argmax(wrong))
    return DataError(
        f"Row {rows[i]} has {cells[i]!r:.60}, which is no date of the same kind as the others. "
        "Correct it, or give the format with --date-format."
    )


def _by_format(cells: Sequence[str], rows: Sequence[int], date_format: str) -> pd.DatetimeIndex:
    def parsed(form: str, *, exact: bool) -> np.ndarray:
        texts = pd.Index(cells)
        if "%d" in form and not re.search("%[YyGcx]", form):  # Python is retiring its default year
            texts, form = "1900 " + texts, f"%Y {form}"
        found = pd.to_datetime(texts, format=form, exact=exact, utc=True, errors="coerce")
        return found.tz_localize(None).to_numpy("datetime64[us]")

    local_format = re.sub("%[zZ]$", "", date_format).rstrip()
    try:
        instants = parsed(date_format, exact=True)
        local = instants if local_format == date_format else parsed(local_format, exact=False)
    except (ValueError, re.error) as error:
        raise DataError(f"The date format {date_format!r} cannot be used: {error}") from error
    if np.isnat(local - instants).any():
        raise _unreadable(cells, rows, np.isnat(local - instants))
    return _in_one_zone(local, local - instants)


def _likeliest(readings: dict[str, np.ndarray], cells: Sequence[str], rows: Sequence[int]) -> Any:
    best = max(map(_plausibility, readings.values()))
    left = {order: dates for order, dates in readings.items() if _plausibility(dates) == best}
    if "dmy" in left and re.search(r"^\d+\.\d+\.|^[^:]*[A-Za-z]{3}", cells[0]):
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


def parse_dates(
    cells: Sequence[str], rows: Sequence[int], date_format: str | None = None
) -> pd.DatetimeIndex:
    """`rows` are the cells' places, for messages. An interval stands for its start."""
    if date_format:
        return _by_format(cells, rows, date_format)
    if all(map(_ISO.fullmatch, cells)):
        with contextlib.suppress(ValueError):  # the usual case, fifty times faster
            return pd.to_datetime(pd.Index(cells), format="ISO8601").as_unit("us").rename("date")
    fiscal = (re.fullmatch(r"(\d{4})[-/](\d\d)", cell) for cell in cells)
    if all(match and (int(match[1]) + 1) % 100 == int(match[2]) for match in fiscal):
        years = np.array([cell[:4] for cell in cells], "datetime64[us]")  # 1990-91 is a year
        return pd.DatetimeIndex(years, name="date")

    known = {cell: _parts(cell) for cell in dict.fromkeys(cells)}
    parts = [each for cell in cells if (each := known[cell])]
    if len(parts) < len(cells):
        raise _unreadable(cells, rows, [known[cell] is None for cell in cells])
    numbers = np.array([each.numbers for each in parts]).T
    clock = np.array([round(each.seconds * 1e6) for each in parts]).astype("timedelta64[us]")
    readings = {}
    for order in max((each.orders for each in parts), key=len):
        # Cells that allow one order only keep it: a spreadsheet may have converted a few.
        own = np.array([order if order in each.orders else each.orders[0] for each in parts])
        readings[order] = np.empty(len(parts), "datetime64[us]")
        for kind in set(own):
            readings[order][own == kind] = _in_order(numbers[:, own == kind], kind)
    valid = {order: dates + clock for order, dates in readings.items() if not np.isnat(dates).any()}
    if not valid:
        raise _unreadable(cells, rows, min(map(np.isnat, readings.values()), key=np.sum))
    offsets = np.array([each.offset for each in parts])
    # An "offset" that changes on most rows, as in 09:00-10:00, is the end of an interval.
    if np.abs(offsets).max() >= 86_400 or np.count_nonzero(np.diff(offsets)) > len(parts) / 2 + 1:
        offsets *= 0
    return _in_one_zone(_likeliest(valid, cells, rows), offsets.astype("timedelta64[s]"))
