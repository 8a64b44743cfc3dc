"""Saved fits on the command line: `--save`, and a fit in place of a file and a model."""

import dataclasses
import functools
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxdiff as jd
from jaxdiff._runtime.errors import DataError, ModelError

if TYPE_CHECKING:
    from jaxdiff._fitting.outcome import Outcome

Save = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Save the result, as in rates.jaxdiff.")
]


def is_saved(file: Any) -> bool:
    from jaxdiff._storage.archive import is_archive

    return isinstance(file, str | Path) and is_archive(file)


@dataclasses.dataclass
class Saved:
    """A fit that stands for a file and a model."""

    path: str

    @functools.cached_property
    def fit(self) -> "jd.Fit":
        try:
            found = jd.load(self.path)
        except ModelError as error:
            raise ModelError(
                f"{error} The command takes only built-in models and formulas."
            ) from None
        if not isinstance(found, jd.Fit):
            raise DataError(f"{self.path} holds a posterior. Read it in Python, with jaxdiff.load.")
        return found

    @property
    def outcome(self) -> "Outcome":
        from jaxdiff._fitting.fit import outcome_of

        return outcome_of(self.fit)

    @functools.cached_property
    def reading(self) -> dict[str, Any]:
        """The options with which its file was read, if a command saved it."""
        from jaxdiff._storage import archive

        with archive.reading(self.path):
            found = dict(archive.read(self.path).get("notes", {}).get("reading", {}))
        return {k: v for k, v in found.items() if isinstance(v, str | bool | int | float)}


def write(result: Any, path: Path | None, reading: dict[str, Any]) -> None:
    from jaxdiff._fitting.fit import save_with

    if path is None:
        return
    if path.is_file() and path.stat().st_size and not is_saved(path):
        raise DataError(f"Saving would replace {path}, which is no saved fit. Choose another name.")
    if isinstance(result, jd.Fit):
        save_with(result, path, {"reading": reading})
    else:
        result.save(path)
    print(f"Wrote {path}", file=sys.stderr)
