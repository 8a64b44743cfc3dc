"""Streaming a long table, a piece at a time."""

import itertools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from jaxdiff._runtime.errors import DataError, extra
from jaxdiff._runtime.files import replacing

Columns = dict[str, np.ndarray]
_ROWS = 4096  # that are turned into text at once


def csv_text(pieces: Iterable[Columns]) -> Iterator[str]:
    for i, columns in enumerate(pieces):
        if not i:
            yield ",".join(columns) + "\n"
        line, table = (
            ",".join(["%.12g"] * len(columns)) + "\n",
            np.column_stack([*columns.values()]),
        )
        for rows in np.split(table, range(_ROWS, len(table), _ROWS)):
            yield line * len(rows) % tuple(rows.ravel().tolist())


def is_parquet(path: str | os.PathLike[str]) -> bool:
    if (suffix := Path(path).suffix.lower()) not in (".parquet", ".csv"):
        raise DataError(f"A file of scenarios must end in .parquet or .csv, not {path}.")
    return suffix == ".parquet"


def write_table(path: str | os.PathLike[str], pieces: Iterable[Columns]) -> None:
    if not is_parquet(path):
        with replacing(path) as file:
            file.writelines(text.encode() for text in csv_text(pieces))
        return
    arrow, parquet = extra("pyarrow", "parquet"), extra("pyarrow.parquet", "parquet")
    tables, keys = map(arrow.table, pieces), ["path", "time"]
    # Random digits do not compress, and only the keys repeat.
    settings = {"compression": "none", "use_dictionary": keys, "write_statistics": keys}
    with replacing(path) as file:
        first = next(tables)
        with parquet.ParquetWriter(file, first.schema, **settings) as writer:
            for table in itertools.chain([first], tables):
                writer.write_table(table)
