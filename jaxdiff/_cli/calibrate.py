"""`jaxdiff calibrate`."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxdiff as jd
from jaxdiff._cli import options, tables
from jaxdiff._cli.groups import ModelOptions, given
from jaxdiff._cli.market import read_curve
from jaxdiff._cli.models import is_hull_white
from jaxdiff._runtime.errors import DataError, require_count


@dataclasses.dataclass
class CalibratedOptions(ModelOptions):
    model: Annotated[
        str | None,
        typer.Option(
            help="Such as g2, cir or bates; by default hull-white, or heston for a price.",
            rich_help_panel="Model",
        ),
    ] = None

    def chosen(self, is_price: bool) -> Any:
        if not given(self):
            return jd.Heston if is_price else jd.HullWhite
        if is_hull_white(self.model) and len(given(self)) == 1:
            return jd.HullWhite
        return self.model_class()


def _curve_in(quotes: Any) -> "jd.ZeroCurve":
    if not {"zero_rate", "expiry"} <= set(quotes):
        raise DataError("Give today's curve with --curve FILE, or as a column zero_rate.")
    rates = quotes.groupby("expiry")["zero_rate"]
    if rates.nunique().max() > 1:
        raise DataError(
            "The column zero_rate has several values for one expiry. Give --curve FILE."
        )
    return jd.ZeroCurve(rates.first().index, rates.first())


def command(
    file: Annotated[
        Path, typer.Argument(metavar="QUOTES", help="A matrix or a list of volatilities.")
    ],
    process: CalibratedOptions,
    curve: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Discount factors, zero rates or par yields."),
    ] = None,
    spot: Annotated[float | None, typer.Option(help="The price today, for options on it.")] = None,
    quote: Annotated[str, typer.Option(help="The volatilities are black or normal.")] = "black",
    frequency: Annotated[int, typer.Option(help="Fixed payments, or caplets, in a year.")] = 1,
    percent: Annotated[
        bool, typer.Option("--percent", help="Volatilities and rates are in percent.")
    ] = False,
    fix: options.Fix = None,
    output: tables.Output = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """Calibrate a model to today's swaptions, caps or options."""
    from jaxdiff._data.reading.market import quote_table

    tables.require_apart(output, file, curve)
    require_count("--frequency", frequency, 12)
    quotes = quote_table(file, percent, is_price=spot is not None, frequency=frequency)
    if "spot" in quotes and spot is None:
        if quotes["spot"].nunique() != 1:
            raise DataError("The column spot must have one price. Calibrate one day at a time.")
        spot = float(quotes["spot"].max())
    with options.cautions_in_the_summary(not as_json):
        result = jd.calibrate(
            process.chosen(spot is not None),
            quotes,
            curve=read_curve(curve, percent, frequency) if curve else _curve_in(quotes),
            spot=spot,
            quote=quote,
            frequency=frequency,
            fixed=options.assignments(fix, "--fix"),
        )
    facts = {"params": result.params.to_dict(), "x0": result.x0.tolist()}
    facts |= {"converged": result.converged, "status": result.status.name}
    tables.write(
        result.quotes.rename_axis("quote"), result.summary(), output, False, as_json, facts
    )
    options.write_report(result, report)
    if result.status.name in ("not_finite", "out_of_steps"):
        raise typer.Exit(options.NO_ESTIMATE)
