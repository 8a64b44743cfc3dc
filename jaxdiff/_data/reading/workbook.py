"""The cells of a workbook, a Parquet or a Stata file, as text, to be read as any table's are."""

import contextlib
import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff._data.reading.numbers import Share
from jaxdiff._data.reading.source import (
    MAX_CELLS,
    MAX_COLUMNS,
    MAX_ROWS,
    MAX_UNPACKED_BYTES,
    require_within,
)
from jaxdiff._data.reading.text import Rows
from jaxdiff._runtime.errors import DataError, extra

_CELL = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]*)(\d+)["']""")


def is_workbook(content: bytes) -> bool:
    return content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def _check_archive(content: bytes) -> None:
    """Refuse what would unpack to too much, before the reader allocates it."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
        require_within(sum(m.file_size for m in members), MAX_UNPACKED_BYTES, "bytes, unpacked")
        cells = shared = longest = 0
        for member in members:
            with archive.open(member) as file:
                xml = file.read(member.file_size + 1)  # which fails if the stated size is a lie
            if b"sheetData" in xml:
                # The reader fills the whole rectangle out to the farthest cell.
                height, letters = 0, {b"A"}
                for match in _CELL.finditer(xml):
                    height = max(height, int(match[2][:12]))
                    letters.add(match[1][:6].upper())
                width = max(sum((c - 64) * 26**i for i, c in enumerate(w[::-1])) for w in letters)
                cells += max(height * width, xml.count(b"<c>") + xml.count(b"<c "))
                shared += xml.count(b't="s"') + xml.count(b"t='s'")
            elif b"<sst" in xml[:2000] or b":sst" in xml[:2000]:
                longest = max(longest, *map(len, xml.split(b"si>")))
        require_within(cells, MAX_CELLS, "cells")
        require_within(shared * longest, 3 * MAX_UNPACKED_BYTES, "bytes of repeated text")


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e15 else repr(cell)
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell).strip()


def _is_percent(number_format: str) -> bool:
    """A percent sign that is quoted or escaped is only text, and scales nothing."""
    return "%" in re.sub(r'"[^"]*"|\\.|\[[^]]*\]', "", number_format)


def _shown_in_percent(content: bytes) -> Iterator[tuple[str, int, int]]:
    """The sheet, row and column of such cells. The quick reader does not see formats."""
    if not content.startswith(b"PK"):
        import xlrd

        old = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())
        styles = [_is_percent(old.format_map[style.format_key].format_str) for style in old.xf_list]
        for sheet in old.sheets() if any(styles) else []:
            places = itertools.product(range(sheet.nrows), range(sheet.ncols))
            yield from ((sheet.name, i, j) for i, j in places if styles[sheet.cell_xf_index(i, j)])
        return
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        formats = archive.read("xl/styles.xml") if "xl/styles.xml" in archive.namelist() else b""
    if re.search(rb"""%|numFmtId=["'](9|10)["']""", formats):
        import openpyxl

        with warnings.catch_warnings(action="ignore"):  # of features that it does not keep
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            for page in book.worksheets:
                page.reset_dimensions()
                for each in itertools.chain.from_iterable(page.iter_rows()):
                    if each.value is not None and _is_percent(each.number_format):
                        yield page.title, each.row - 1, each.column - 1


def sheets(content: bytes, *, with_shares: bool) -> dict[str, list[list[str]]]:
    from python_calamine import CalamineWorkbook

    found, cells = {}, 0
    try:
        if content.startswith(b"PK"):
            _check_archive(content)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        for name in book.sheet_names:
            # Later readers warn that they will stop listing merged cells, which we never ask for.
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                sheet = book.get_sheet_by_name(name)
            cells += (sheet.total_height + 1) * (sheet.total_width + 1)
            require_within(sheet.total_height, MAX_ROWS, "rows")
            require_within(cells, MAX_CELLS, "cells")
            found[name] = [list(map(_text, row)) for row in sheet.to_python(skip_empty_area=False)]
        for name, i, j in _shown_in_percent(content) if with_shares else ():
            with contextlib.suppress(IndexError):  # an empty cell past the data
                if not found[name][i][j].endswith("%"):
                    found[name][i][j] = Share(found[name][i][j])
    except (DataError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a damaged file fails in many ways, a Rust panic among them
        raise DataError(
            f"The workbook is damaged or protected ({error}). Save it again."
        ) from error
    return found


def is_frame(content: bytes) -> bool:
    is_old_stata = content[:1] in b"hijklmnopqrs" and content[1:4] in (b"\1\1\0", b"\2\1\0")
    return content.startswith((b"PAR1\x15", b"<stata_dta>")) or is_old_stata


def _require_size(height: int, width: int) -> None:
    require_within(height, MAX_ROWS, "rows")
    require_within(width, MAX_COLUMNS, "columns")
    require_within(height * width, MAX_CELLS, "cells")


def _parquet(content: bytes) -> pd.DataFrame:
    file = extra("pyarrow.parquet", "parquet").ParquetFile(io.BytesIO(content))
    about = file.metadata
    groups = list(map(about.row_group, range(about.num_row_groups)))
    parts = [group.column(i) for group in groups for i in range(about.num_columns)]
    _require_size(about.num_rows, about.num_columns)
    require_within(sum(part.num_values for part in parts), MAX_CELLS, "cells")
    size = sum(part.total_uncompressed_size for part in parts)
    require_within(size, MAX_UNPACKED_BYTES, "bytes, unpacked")
    # As dictionaries, a long text that is repeated on every row is held once.
    texts = {part.path_in_schema for part in parts if part.physical_type == "BYTE_ARRAY"}
    return pd.read_parquet(io.BytesIO(content), read_dictionary=list(texts))


def _as_text(value: Any) -> str:
    if value is None or value is pd.NA or value is pd.NaT:
        return "NA"
    if isinstance(value, pd.Period):
        value = value.start_time
    return value.isoformat() if isinstance(value, datetime.date) else str(value)[:200].strip()


def _cells(column: pd.Series) -> list[str]:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiu":
        # NumPy prints single precision as it was typed: 5.1, and not 5.099999904632568.
        return [
            text.removesuffix(".0") if text[1:] != ".0" else text
            for text in column.to_numpy().astype(str).tolist()
        ]
    codes, values = pd.factorize(column, use_na_sentinel=False)
    return np.array(list(map(_as_text, values)), object)[codes].tolist()


def rows(content: bytes) -> Rows:
    try:
        with warnings.catch_warnings(action="ignore"):
            is_parquet = content.startswith(b"PAR1")
            frame = _parquet(content) if is_parquet else pd.read_stata(io.BytesIO(content))
        _require_size(*frame.shape)
        is_numbered = frame.index.dtype.kind in "iu" and frame.index.name is None
        frame = frame.reset_index(drop=is_numbered, allow_duplicates=True)
        body = list(map(list, zip(*(_cells(column) for _, column in frame.items()), strict=True)))
    except DataError:
        raise
    except ImportError as error:
        raise DataError(str(error)) from error
    except Exception as error:  # a damaged file fails in many ways
        raise DataError(
            f"The Parquet or Stata file is damaged ({error}). Save it again."
        ) from error
    levels = map(frame.columns.get_level_values, range(frame.columns.nlevels))
    header = [list(map(_as_text, level)) for level in levels]
    if header[0][:1] == ["0"]:  # pandas' own labels would pass for values
        header[0] = [f"column {label}" for label in header[0]]
    return header + body
