"""Where the table is among the cells: its body, its header, and what each column holds."""

import collections
import dataclasses
import re

from jaxdiff._errors import DataError
from jaxdiff._reading.dates import is_date
from jaxdiff._reading.numbers import is_missing, is_number
from jaxdiff._reading.text import SAMPLE, Rows

DATE_LABEL = re.compile(r"date|time|period|dat(a|um)\b|fecha|year|month|quarter|day\b|日", re.I)


def cell(row: list[str], column: int) -> str:
    return row[column] if column < len(row) else ""


def _is_blank(row: list[str]) -> bool:
    return not any(row) or (row[0].startswith("#") and not is_missing(row[0]))


def _is_value(text: str) -> bool:
    return is_number(text) and not is_date(text)


def _anchor(rows: Rows) -> tuple[int, bool, int]:
    """The column that marks a row as data, whether it holds dates, and how many rows it marks."""
    dates: collections.Counter[int] = collections.Counter()
    numbers: collections.Counter[int] = collections.Counter()
    for row in rows:
        values = [i for i, text in enumerate(row[:40]) if _is_value(text)]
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
    date_column: int | None

    @property
    def width(self) -> int:
        return max(map(len, self.body))

    def column(self, index: int) -> list[str]:
        return [cell(row, index) for row in self.body]

    def name(self, index: int) -> str:
        return " ".join(cell(self.header, index).split())

    def holds_numbers(self, index: int) -> bool:
        present = (text for row in self.body if (text := cell(row, index)) and not is_missing(text))
        sample = [_is_value(text) for text, _ in zip(present, range(SAMPLE), strict=False)]
        return 2 * sum(sample) >= max(len(sample), 1)


def _header(above: Rows, column: int, dated: bool, width: int) -> list[str]:
    """The row that labels the dates, or else the first that leaves their label empty."""
    labelled = [row for row in above if sum(map(bool, row)) >= min(width - 1, 2) and any(row)]
    beside = [row for row in labelled if any(text for i, text in enumerate(row) if i != column)]
    named = [
        row
        for row in beside
        if DATE_LABEL.search(cell(row, column)) and len(cell(row, column)) < 30
    ]
    named = [row for row in named if not re.search("format|updat|:$", cell(row, column), re.I)]
    unnamed = [row for row in above if dated and any(row) and not cell(row, column)]
    return (named[-1:] or unnamed[:1] or labelled[-1:] or [[]])[0]


def _extent(rows: Rows, column: int, dated: bool) -> tuple[int, int] | None:
    """The first and last row of data, among rows that are not blank."""

    def has_values(row: list[str]) -> bool:
        return any(_is_value(text) for i, text in enumerate(row) if i != column)

    def is_marked(row: list[str]) -> bool:
        text = cell(row, column)
        if dated:
            return is_date(text)
        return is_number(text) or (is_missing(text) and (len(row) == 1 or has_values(row)))

    marked = [is_marked(row) for row in rows] + [False]

    def is_data(k: int, inward: int) -> bool:
        """A lone date or whole number, with text next to it, belongs to a title or a footer."""
        row, text = rows[k], cell(rows[k], column)
        if not dated:
            present = is_number(text) or has_values(row)
            return present and (marked[k + inward] or not text.isdigit())
        if marked[k + inward]:
            return len(row) > 1
        is_title = inward > 0 and DATE_LABEL.search(cell(rows[min(k + 1, len(rows) - 1)], column))
        return has_values(row) and not is_title

    first = next((k for k in range(len(rows)) if marked[k] and is_data(k, 1)), None)
    last = next((k for k in reversed(range(len(rows))) if marked[k] and is_data(k, -1)), None)
    if first is None or last is None or first >= last:
        return None

    def is_damaged(k: int) -> bool:
        """Right beside the body, values after something that starts like a date."""
        row = rows[k] if dated and 0 <= k < len(rows) else []
        return cell(row, column)[:1].isdigit() and has_values(row)

    return first - is_damaged(first - 1), last + is_damaged(last + 1)


def _has_row_names(row: list[str], header: list[str]) -> bool:
    return row[0] == "1" or (is_date(row[0]) and not DATE_LABEL.search(header[0]))


def find(rows: Rows) -> Layout | None:
    column, dated, count = _anchor(rows[:SAMPLE])
    filled = [i for i, row in enumerate(rows) if not _is_blank(row)]
    extent = _extent([rows[i] for i in filled], column, dated) if count else None
    if extent is None:
        return None
    first, last = extent

    above = [row for row in rows[max(filled[first] - 60, 0) : filled[first]] if any(row)]
    above = [[row[0].lstrip("# "), *row[1:]] for row in above]
    header = _header(above, column, dated, sum(map(bool, rows[filled[first]])))
    kept = [i for i in filled[first : last + 1] if rows[i] != header]
    if not kept:
        return None
    for i in kept:
        if header and len(rows[i]) > len(header) and any(map(_is_value, rows[i][len(header) :])):
            if len(rows[kept[0]]) == len(header) + 1 and _has_row_names(rows[kept[0]], header):
                header = ["", *header]  # R leaves its row names without a label
                continue
            raise DataError(
                f"Row {i + 1} has more cells than the header. If its values have decimal commas, "
                "put them in quotation marks or separate the columns with semicolons."
            )
    return Layout(
        [rows[i] for i in kept], [i + 1 for i in kept], above, header, column if dated else None
    )
