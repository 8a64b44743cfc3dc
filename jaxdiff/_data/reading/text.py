"""The cells of a text file: its encoding, its lines and its delimiter."""

import codecs
import csv
import re
from collections.abc import Callable, Iterable

from jaxdiff._data.reading.source import MAX_CELLS, MAX_COLUMNS, MAX_ROWS, require_within
from jaxdiff._runtime.errors import DataError

Rows = list[list[str]]
SAMPLE = 1000  # the rows that decide the layout
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [
    "cp1252",
    "cp932",
    "gb18030",
    "cp949",
    "big5",
    "cp1251",
    "cp1250",
    "mac_roman",
    "cp850",
]
_DELIMITERS = [",", "\t", ";", "|", "  ", " "]


def cell(row: list[str], column: int) -> str:
    return row[column] if column < len(row) else ""


def _code_page(content: bytes, wanted: str | None) -> str:
    """Code pages differ in labels only, so a label that the user has named settles it."""
    for name in _CODE_PAGES if wanted and not wanted.isascii() else []:
        if str(wanted).casefold() in content[:100_000].decode(name, "replace").casefold():
            return name
    lines = [line for line in content[:100_000].splitlines()[:SAMPLE] if not line.isascii()]
    if not re.search(rb"[\x80-\xff]{3}", b"\n".join(lines)):
        return "cp1252"  # accents among Latin letters
    from charset_normalizer import from_bytes

    best = from_bytes(b"\n".join(lines), cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


def decode(content: bytes, wanted: str | None = None) -> str:
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    head = content[:4000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = content.decode(encoding or _code_page(content, wanted), "replace")
    text = re.sub("[\ufeff\u200b\u200e\u200f]", "", text).rstrip("\0\x1a")
    if "\0" in text or re.match(r'\s*(<[!?a-z]|\{\s*"|\[\s*[\[{"\d])', text):
        raise DataError("It is not a table in CSV, text, Excel, Parquet or Stata form. Save it so.")
    return text


def _split(lines: Iterable[str], delimiter: str) -> Rows:
    if delimiter == "  ":
        return [re.split(r"\s{2,}|\t", line.strip()) for line in lines]
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    rows: Rows = []
    for row in reader:
        rows.append([cell.strip() for cell in row])
        if reader.line_num > len(rows):  # a quoted cell ran over several lines
            if sum(map(len, row)) > 20_000 or reader.line_num - len(rows) > 30:
                raise csv.Error(f"a quotation mark on row {len(rows)} is never closed")
            rows += [[] for _ in range(reader.line_num - len(rows))]
    return rows


def table(
    text: str, score: Callable[[Rows], tuple[int, ...]], decimal: str | None
) -> tuple[Rows, str]:
    """One row for each line, split at the delimiter that scores best."""
    require_within(max(text.count("\n"), text.count("\r") // 2), MAX_ROWS, "rows")
    lines = re.sub(r"\r*\n|\r", "\n", text).split("\n") if "\r" in text else text.split("\n")
    if lines[0] == ",0":  # how pandas labels a series that has no name
        lines[0] = ",value"
    require_within(max(map(len, lines)), 100 * MAX_COLUMNS, "characters in a line")

    def merit(delimiter: str) -> tuple[int, ...]:
        budget = 300_000
        head: list[str] = []
        for line in lines[:SAMPLE]:
            if budget > 0 or len(head) < 12:
                head.append(line)
                budget -= len(line)
        try:
            return score(_split(head, delimiter))
        except csv.Error:
            return (-1,)

    delimiter = max(sorted(_DELIMITERS, key=lambda mark: mark == decimal), key=merit)
    if delimiter.strip(" "):
        require_within(len(lines) + text.count(delimiter), MAX_CELLS, "cells")
    else:
        require_within(sum(len(line.split()) for line in lines), MAX_CELLS, "cells")
    try:
        return _split(lines, delimiter), delimiter
    except csv.Error as error:
        raise DataError(f"Its quoting is broken: {error}. Correct that row.") from error
