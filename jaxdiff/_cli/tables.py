"""Writing a table as CSV or JSON."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxdiff._cli import options
from jaxdiff._runtime.cells import as_text
from jaxdiff._runtime.errors import DataError
from jaxdiff._runtime.files import write_atomically

if TYPE_CHECKING:
    import pandas as pd

Output = Annotated[
    Path | None,
    typer.Option(
        "--output", "-o", help="A file for the whole table: JSON if it ends in .json, else CSV."
    ),
]
Csv = Annotated[bool, typer.Option("--csv", help="Print the whole table as CSV.")]


def require_apart(output: Path | None, *inputs: Path | str | None, what: str = "data") -> None:
    if output and any(each and Path(each).resolve() == output.resolve() for each in inputs):
        raise DataError(f"The output would replace the {what} in {output}. Choose another name.")


def as_csv(table: "pd.DataFrame", line_end: str) -> str:
    flat = table.reset_index(allow_duplicates=True)
    flat = flat.apply(lambda column: column.map(as_text) if column.dtype.kind == "O" else column)
    return flat.rename(columns=as_text).to_csv(index=False, lineterminator=line_end)


def records(table: "pd.DataFrame") -> list[dict[Any, Any]]:
    from jaxdiff._runtime.names import unclaimed

    flat = table.rename_axis(
        [unclaimed(str(name), table.columns) for name in table.index.names]
    ).reset_index()
    return flat.astype(object).where(flat.notna(), None).to_dict("records")


def write(
    table: "pd.DataFrame",
    summary: object,
    output: Path | None,
    is_csv: bool,
    is_json: bool,
    facts: dict[str, Any] | None = None,
) -> None:
    """Print the summary, or the table in its place. JSON has the `facts` too."""

    def as_json() -> str:
        return options.json_text((facts or {}) | {"table": records(table)}) + "\n"

    if output is not None:
        text = as_json() if output.suffix.lower() == ".json" else as_csv(table, os.linesep)
        write_atomically(output, text.encode())
        print(f"Wrote {output}", file=sys.stderr)
    if is_json or is_csv:
        sys.stdout.write(as_json() if is_json else as_csv(table, "\n"))
    else:
        print(summary)
