"""The cells of an Excel workbook, as text."""

import datetime
import io
import re
import zipfile
from typing import Any

from jaxdiff._errors import DataError
from jaxdiff._reading.limits import MAX_CELLS, MAX_ROWS, MAX_UNPACKED_BYTES, require_within

_CELL = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]*)(\d+)["']""")


def is_workbook(content: bytes) -> bool:
    return content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def _check_archive(content: bytes) -> None:
    """Refuse what would unpack to too much, before the reader allocates it."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise DataError(
                "It is an archive, but no xlsx workbook. Save the table as xlsx or CSV."
            )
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


def sheets(content: bytes) -> dict[str, list[list[str]]]:
    from python_calamine import CalamineWorkbook

    found, cells = {}, 0
    try:
        if content.startswith(b"PK"):
            _check_archive(content)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        for name in book.sheet_names:
            sheet = book.get_sheet_by_name(name)
            cells += (sheet.total_height + 1) * (sheet.total_width + 1)
            require_within(sheet.total_height, MAX_ROWS, "rows")
            require_within(cells, MAX_CELLS, "cells")
            found[name] = [list(map(_text, row)) for row in sheet.to_python(skip_empty_area=False)]
    except (DataError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a damaged file fails in many ways, a Rust panic among them
        raise DataError(
            f"The workbook is damaged or protected ({error}). Save it again."
        ) from error
    return found
