"""`jaxdiff update`."""

import dataclasses
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxdiff._cli import fit, options, saved, tables
from jaxdiff._cli.groups import DataOptions, given
from jaxdiff._cli.inputs import Covariates, with_covariates
from jaxdiff._cli.premia import PremiaOptions, write_premia
from jaxdiff._runtime.errors import DataError, FitWarning

if TYPE_CHECKING:
    from jaxdiff._data.dataset import Dataset


def _read(data: DataOptions, old: "Dataset", covariates: str | None) -> tuple[Any, Any]:
    if old.values.ndim > 1 and not data.columns:
        data = dataclasses.replace(data, columns=",".join(old.names))
    return with_covariates(data, covariates)


def _new_rows(rows: Any, old: "Dataset") -> Any:
    """A publisher's file has the whole history. What the fit has of it must agree."""
    import numpy as np

    from jaxdiff._data.appending import in_columns_of
    from jaxdiff._data.inputs import dates_of

    if not old.dated or (dates := dates_of(rows)) is None:
        return rows
    _, theirs, ours = np.intersect1d(dates, old.labels, return_indices=True)
    values, kept = in_columns_of(old, rows)[theirs], old.table[ours]
    revised = np.flatnonzero((np.abs(values - kept) > 1e-9 * np.abs(kept)).any(axis=1))
    if revised.size:
        first = old.where(ours[revised[0]])
        text = f"{revised.size} dates differ from the fit's data, the first {first}."
        if 2 * revised.size > ours.size > 3:
            raise DataError(f"{text} Check the column and --percent, or fit the file anew.")
        warnings.warn(f"{text} The fit keeps its own values of those.", FitWarning, stacklevel=1)
    return rows[dates > old.labels[-1]]


def command(
    saved_fit: Annotated[Path, typer.Argument(metavar="FIT", help="What --save wrote.")],
    data: DataOptions,
    premia: PremiaOptions,
    covariates: Covariates = None,
    refit: Annotated[bool, typer.Option("--refit", help="Estimate again, on all dates.")] = False,
    save: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Where to save it, if not over FIT.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Add a file's new dates to a saved fit. It is read as the fit's own file was.

    --output writes a curve's premia, and any other model's states.
    """
    from jaxdiff._fitting.curve import has_curve

    data.require_source()
    premia.check()
    old = saved.Saved(str(saved_fit))
    if given(premia).keys() - {"output"} and not has_curve(old.fit.model):
        raise DataError("--at, --real-time, --bootstrap and --horizon need a fit to yields.")
    reading = old.reading | data.reading | ({"covariates": covariates} if covariates else {})
    own = {k: v for k, v in old.reading.items() if k in {f.name for f in dataclasses.fields(data)}}
    data = DataOptions(**own | given(data))
    rows, inputs = _read(data, old.outcome.series, reading.get("covariates"))
    rows = _new_rows(rows, old.outcome.series)
    step = None if old.outcome.series.dated else data.step
    result = old.fit.append(rows, refit, dt=step, covariates=inputs) if len(rows) else old.fit
    if not options.is_usable(result):
        raise typer.Exit(options.NO_ESTIMATE)
    if has_curve(result.model):
        write_premia(result, premia)
    elif premia.output:
        tables.write(result.states().rename_axis("date"), "", premia.output, False, False)
    if len(rows) or save:
        saved.write(result, save or saved_fit, reading)
    if as_json:
        options.print_json(fit.facts(result) | {"added": len(rows)})
    elif refit and len(rows):
        print(result.summary())
    else:
        print(f"Added {len(rows)} date{'s' * (len(rows) != 1)}. The estimates are unchanged.")
