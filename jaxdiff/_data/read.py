"""Read a series from a file."""

import os
from importlib import resources

import pandas as pd

from jaxdiff._errors import DataError


def read(
    path: str | os.PathLike[str],
    *,
    column: str | None = None,
    percent: bool = False,
    start: str | None = None,
    end: str | None = None,
) -> pd.Series:
    """Read a CSV file with ISO dates in its first column, as a Series indexed by date."""
    try:
        with open(path, encoding="utf-8-sig") as file:
            table = pd.read_csv(file, index_col=0, na_values=["."])
        table.index = pd.to_datetime(table.index, format="ISO8601")
        names = list(table.columns) if column is None else [column]
        if len(names) != 1 or names[0] not in table:
            raise ValueError(f"choose one of the columns {list(table.columns)} with --column")
        series = pd.to_numeric(table[names[0]]).astype(float).sort_index()[start:end]
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {os.fspath(path)}: {error}") from error
    return series.dropna() / (100 if percent else 1)


def example() -> pd.Series:
    """The US three-month Treasury bill rate as a decimal, quarterly from 1959 to 2009.

    From FRED (Federal Reserve Bank of St. Louis), as Skipper Seabold compiled it for the
    public-domain `macrodata` set of statsmodels.
    """
    with resources.as_file(resources.files(__package__) / "tbill_quarterly.csv") as path:
        return read(path, percent=True)
