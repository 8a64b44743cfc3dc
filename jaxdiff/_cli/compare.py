"""`jaxdiff compare`."""

from typing import Annotated

import typer

import jaxdiff as jd
from jaxdiff._cli import methods, options
from jaxdiff._cli.groups import DataOptions
from jaxdiff._cli.models import candidate, measurement

_DEFAULT = "vasicek,cir,ckls"


def command(
    data: DataOptions,
    models: Annotated[
        list[str] | None,
        typer.Option(
            "--models",
            "--model",
            help=f"Such as heston, switching-cir or cir+averaged. By default {_DEFAULT}.",
        ),
    ] = None,
    observed: options.Observed = None,
    method: options.Method = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """Fit several models to a series, rank them and test them."""
    data.require_source()
    series = data.series()
    names = [name for text in models or [_DEFAULT] for name in text.split(",")]
    chosen = list(dict.fromkeys(map(candidate, dict.fromkeys(names))))
    result = jd.compare(
        chosen,
        series,
        methods.by_name(method) if method else None,
        dt=data.step,
        observed=measurement(observed),
    )
    if as_json:
        rows = result.table().reset_index()
        options.print_json(
            {"table": rows.astype(object).where(rows.notna(), None).to_dict("records")}
        )
    else:
        print(result.summary())
    options.write_report(result, report)
    if not any(fit.converged for fit in result.fits.values()):
        raise typer.Exit(options.NO_ESTIMATE)
