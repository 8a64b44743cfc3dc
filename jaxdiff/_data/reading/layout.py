"""Where the table is among the cells: its body, its header, and what each column holds."""

import collections
import dataclasses
import functools
import re
from collections.abc import Iterator

from jaxdiff._data.dates import is_date
from jaxdiff._data.reading.extent import DATE_LABEL, Marks
from jaxdiff._data.reading.numbers import is_missing, is_number, is_value
from jaxdiff._data.reading.text import SAMPLE, Rows, cell
from jaxdiff._runtime.errors import DataError

_UNSPLIT = re.compile(r"\d{4,}[.,]\d+[.,][\d.,]*")
_MOST_TABLES = 12  # in one sheet


def tidy(label: str) -> str:
    is_computed = re.fullmatch(r"\d{1,3}\.\d{8,}", label)  # as a maturity of 1/12 is
    return f"{float(label):.6g}" if is_computed else " ".join(label.split())


def _anchor(rows: Rows) -> tuple[int, bool, int]:
    """The column that marks a row as data, whether it holds dates, and how many rows it marks."""
    dates: collections.Counter[int] = collections.Counter()
    numbers: collections.Counter[int] = collections.Counter()
    for row in rows:
        values = [i for i, text in enumerate(row[:40]) if is_value(text)]
        numbers.update(values[:1])
        if values or any(map(is_missing, row[:40])):
            dates.update(i for i, text in enumerate(row[:40]) if is_date(text))
    dated = max(dates.values(), default=0) >= max(numbers.total() / 2, 1)
    counts = dates if dated else numbers
    # Of equally full columns take the first that varies: another may give the day of the download.
    column = max(
        sorted(counts),
        key=lambda i: (counts[i], len({cell(row, i) for row in rows if is_date(cell(row, i))}) > 1),
        default=0,
    )
    return column, dated, counts[column]


def score(rows: Rows) -> tuple[int, ...]:
    """How much a way of splitting lines makes a table of them."""
    column, dated, count = _anchor(rows)
    if not dated:  # two cells that were not split, such as 2003.01,1.5, only look like a number
        count -= sum(bool(_UNSPLIT.fullmatch(cell(row, column))) for row in rows)
    filled = [row for row in rows if any(row)]
    width, regular = (collections.Counter(map(len, filled)).most_common(1) or [(0, 0)])[0]
    labels = next((row for row in filled if len(row) == width), [])
    headed = not any(map(is_number, labels[column : column + 1])) or dated
    return count * dated, count, regular, min(width, 2) * headed


@dataclasses.dataclass(frozen=True)
class Layout:
    body: Rows
    numbers: list[int]  # of the body's rows, counted from 1
    above: Rows
    header: list[str]
    anchor: int  # the column of dates, or else the first of numbers
    dated: bool
    strays: list[int]  # the numbers of rows that were left out, in the table or next to it

    @functools.cached_property
    def width(self) -> int:
        return max(map(len, self.body))

    def column(self, index: int) -> list[str]:
        return [cell(row, index) for row in self.body]

    def name(self, index: int) -> str:
        return tidy(cell(self.header, index))

    def holds_numbers(self, index: int) -> bool:
        present = (text for row in self.body if (text := cell(row, index)) and not is_missing(text))
        sample = [is_value(text) for text, _ in zip(present, range(SAMPLE), strict=False)]
        return 2 * sum(sample) >= max(len(sample), 1)


def _header(above: Rows, column: int, dated: bool, width: int) -> list[str]:
    """The row that labels the dates, or else the first that leaves their label empty."""
    labelled = [row for row in above if sum(map(bool, row)) >= min(width - 1, 2) and any(row)]
    beside = [row for row in labelled if any(text for i, text in enumerate(row) if i != column)]
    beside = [
        row
        for row in beside
        if not all(map(is_date, filter(None, row[column + 1 :]))) or not any(row[column + 1 :])
    ]
    named = [
        row
        for row in beside
        if DATE_LABEL.search(cell(row, column)) and len(cell(row, column)) < 30
    ]
    named = [row for row in named if not re.search("format|updat|:$", cell(row, column), re.I)]
    unnamed = [row for row in above if dated and any(row) and not cell(row, column)]
    return (named[-1:] or unnamed[:1] or labelled[-1:] or [[]])[0]


def _with_every_label(
    header: list[str], body: Rows, numbers: list[int], delimiter: str
) -> list[str]:
    """The header, with a label put in front if it leaves the dates or R's row names without."""
    longer = (i for i, row in enumerate(body) if any(map(is_value, row[len(header) :])))
    if not header or (i := next(longer, None)) is None:
        return header
    first, label = body[0][0], header[0]
    is_stamp = is_date(first) or re.fullmatch(r"[12]\d{3}(\d\d){0,2}", first)
    is_labelled = DATE_LABEL.search(label) and not re.search(r"\d", label)
    if len(body[0]) == len(header) + 1 and (first == "1" or (is_stamp and not is_labelled)):
        return _with_every_label(["", *header], body, numbers, delimiter)
    remedy = "Label every column, or correct the row."
    has_points = any("." in text for row in body[:SAMPLE] for text in row[1:])
    if delimiter == "," and re.search(r",-?\d+,\d+(,|$)", ",".join(body[i])) and not has_points:
        remedy = "If its values have decimal commas, quote them or separate by semicolons."
    raise DataError(f"Row {numbers[i]} has more cells than the header. {remedy}")


def _first(rows: Rows, skipped: int, delimiter: str) -> Layout | None:
    column, dated, count = _anchor(rows[:SAMPLE])
    extent = Marks(rows, column, dated).extent() if count else None
    if extent is None:
        return None
    first = extent.body[0]
    above = [rows[i] for i in range(max(first - 60, 0), first) if i not in extent.strays]
    above = [[row[0].lstrip("# "), *row[1:]] for row in above if any(row)]
    header = _header(above, column, dated, sum(map(bool, rows[first])))
    body, numbers = [rows[i] for i in extent.body], [skipped + i + 1 for i in extent.body]
    full = _with_every_label(header, body, numbers, delimiter) if len(body) > 1 else header
    above = [full if row == header else row for row in above]
    strays = [skipped + i + 1 for i in extent.strays]
    return Layout(body, numbers, above, full, column, dated, strays)


def find(rows: Rows, delimiter: str) -> Iterator[Layout]:
    """The tables that lie below one another. Only the first one's faults are errors."""
    done, found = 0, False
    for _ in range(_MOST_TABLES):
        try:
            layout = _first(rows[done:], done, delimiter)
        except DataError:
            if not found:
                raise
            return
        if layout is None:
            return
        done = layout.numbers[-1]
        if len(layout.body) > 1:
            found = True
            yield layout
