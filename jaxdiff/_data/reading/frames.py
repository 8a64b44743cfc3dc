"""The cells of a Parquet or Stata file, as text, so that they are read as any table's are."""

import datetime
import io
import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff._data.reading.limits import (
    MAX_CELLS,
    MAX_COLUMNS,
    MAX_ROWS,
    MAX_UNPACKED_BYTES,
    require_within,
)
from jaxdiff._data.reading.text import Rows
from jaxdiff._runtime.errors import DataError, extra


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


def _text(value: Any) -> str:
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
    return np.array(list(map(_text, values)), object)[codes].tolist()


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
    header = [list(map(_text, level)) for level in levels]
    if header[0][:1] == ["0"]:  # pandas' own labels would pass for values
        header[0] = [f"column {label}" for label in header[0]]
    return header + body
