"""A curve's term premia, expected rates and forecasts, as one file."""

import dataclasses
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxdiff as jd
from jaxdiff._cli import options, tables
from jaxdiff._runtime.errors import DataError
from jaxdiff._runtime.files import write_atomically

if TYPE_CHECKING:
    import pandas as pd


def _option(text: str, *names: str) -> Any:
    return typer.Option(*names, help=text, rich_help_panel="Term premia")


@dataclasses.dataclass
class PremiaOptions:
    output: Annotated[
        Path | None,
        _option(
            "A file for premia, expected rates and forecasts: JSON if it ends in .json, else CSV.",
            "--output",
            "-o",
        ),
    ] = None
    at: Annotated[
        str | None,
        _option("Maturities in years, such as 2,10,5in5 with five years in five; else the data's."),
    ] = None
    real_time: Annotated[
        bool, _option("Take each date's factors from the dates up to it.", "--real-time")
    ] = False
    bootstrap: Annotated[int, _option("Correct the premia for bias, by so many refits.")] = 0
    horizon: Annotated[str, _option("How many years the forecasts reach; 0 for none.")] = "1"

    def spans(self) -> tuple[list[float] | None, list[float]]:
        """The maturities, and their starts."""
        if self.at is None:
            return None, [0.0]
        parts = [each.partition("in") for each in self.at.split(",")]
        starts = [options.number(start, "--at") if word else 0.0 for _, word, start in parts]
        return [options.number(length, "--at") for length, _, _ in parts], starts

    def check(self) -> None:
        """Before a fit, so that a mistake does not cost its time."""
        from jaxdiff._fitting.premia import checked_spans

        if self.output is None and self != PremiaOptions():
            raise DataError("--at, --real-time, --bootstrap and --horizon need --output FILE.")
        if not options.number(self.horizon, "--horizon") >= 0:
            raise DataError(f"--horizon must be years ahead, or 0 for none, not {self.horizon}.")
        maturities, starts = self.spans()
        checked_spans(maturities or 0, starts)


def _by_maturity(table: "pd.DataFrame", level: int) -> "pd.DataFrame":
    """With a row for each date and maturity, from columns that have the maturity at this level."""
    rows: Any = table.stack(level, future_stack=True)
    return rows.rename_axis(index=["date", "maturity"], columns=None)


def _forecasts(fit: "jd.Fit", years: float) -> "pd.DataFrame":
    import pandas as pd

    is_dated = isinstance(fit.curve.observed.index, pd.DatetimeIndex)
    table = fit.forecast(years, (0.05, 0.5, 0.95), dates=is_dated)
    if table.columns.nlevels == 1:
        table = pd.concat({fit.curve.maturities.index[0]: table}, axis=1)
    rows = _by_maturity(table, 0).add_prefix("forecast_")
    if is_dated:
        return rows
    rows = rows.rename_axis(["horizon", "maturity"]).reset_index()
    return rows.assign(date=None).set_index(["date", "maturity"])


def write_premia(fit: "jd.Fit", wanted: PremiaOptions) -> None:
    """Write the file that `--output` names, if it names one. Nothing goes to standard output."""
    import pandas as pd

    if wanted.output is None:
        return
    maturities, starts = wanted.spans()
    premia = fit.curve.term_premia(
        maturities,
        start=starts,
        smoothed=not wanted.real_time,
        bootstrap=fit.bootstrap(wanted.bootstrap) if wanted.bootstrap else None,
    )
    table = _by_maturity(premia, 1)
    if years := options.number(wanted.horizon, "--horizon"):
        table = pd.concat([table, _forecasts(fit, years)])
    if wanted.output.suffix.lower() == ".json":
        facts = {"real_time": wanted.real_time, **premia.attrs, "table": tables.records(table)}
        text = options.json_text(facts) + "\n"
    else:
        text = tables.as_csv(table, os.linesep)
    write_atomically(wanted.output, text.encode())
    print(f"Wrote {wanted.output}", file=sys.stderr)
