"""The bytes of a file or a stream, and what an archive holds."""

import gzip
import io
import os
import sys
import zipfile
import zlib
from pathlib import PurePosixPath
from typing import Any, BinaryIO

from jaxdiff._runtime.errors import DataError

MAX_BYTES = 100_000_000
MAX_UNPACKED_BYTES = 300_000_000
MAX_ROWS = 2_000_000
MAX_CELLS = 12_000_000
MAX_COLUMNS = 20_000


def require_within(size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise DataError(
            f"It is over the limit of {limit:,} {unit}. Export fewer rows or columns, or load it "
            "yourself and pass the series to jaxdiff.fit."
        )


Source = str | os.PathLike[str] | BinaryIO
_TABLES = {".csv", ".tsv", ".txt", ".dat", ".xls", ".xlsx", ".dta", ".parquet"}
_MOST_MEMBERS = 50


def content_of(source: Any) -> bytes:
    if isinstance(source, str) and source == "-":
        source = getattr(sys.stdin, "buffer", sys.stdin)
    if hasattr(source, "read"):
        content = source.read(MAX_BYTES + 1)
    elif not isinstance(source, str | os.PathLike):
        raise DataError("It is no file. Pass a Series or an array straight to jaxdiff.fit.")
    else:
        try:
            with open(os.path.expanduser(source), "rb") as file:
                require_within(os.fstat(file.fileno()).st_size, MAX_BYTES, "bytes")
                content = file.read(MAX_BYTES + 1)
        except OSError as error:
            raise DataError(f"{error.strerror}. Give a file, - or fred:SERIES.") from error
    require_within(len(content), MAX_BYTES, "bytes")
    return content.encode() if isinstance(content, str) else content


def _members(content: bytes) -> dict[str, bytes]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" in archive.namelist():
            return {"": content}
        paths = {member: PurePosixPath(member.filename) for member in archive.infolist()}
        tables = [
            member
            for member, path in paths.items()
            if path.suffix.lower() in _TABLES and not path.name.startswith(".")
        ]
        if not tables:
            raise DataError("It is an archive with no table in it. Save the table as xlsx or CSV.")
        require_within(len(tables), _MOST_MEMBERS, "tables in an archive")
        require_within(sum(member.file_size for member in tables), MAX_BYTES, "bytes, unpacked")
        found = {}
        for member in tables:
            with archive.open(member) as file:  # it fails if the stated size is a lie
                found[member.filename * (len(tables) > 1)] = file.read(member.file_size + 1)
        return found


def unpacked(content: bytes) -> dict[str, bytes]:
    """The tables in a zip or gzip file, by name if there are several; or else the content."""
    try:
        if content.startswith(b"\x1f\x8b"):
            with gzip.open(io.BytesIO(content)) as file:
                content = file.read(MAX_BYTES + 1)
            require_within(len(content), MAX_BYTES, "bytes, unpacked")
        return _members(content) if content.startswith(b"PK\x03\x04") else {"": content}
    except DataError:
        raise
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError, ValueError) as error:
        raise DataError(f"The archive is damaged or protected ({error}). Unpack it.") from error
