"""`jaxdiff select`."""

from typing import Annotated

import typer

import jaxdiff as jd
from jaxdiff._cli import options, tables
from jaxdiff._cli.groups import DataOptions
from jaxdiff._cli.models import measurement


def command(
    data: DataOptions,
    observed: options.Observed = None,
    criterion: Annotated[str, typer.Option(help="bic or aic.")] = "bic",
    kind: Annotated[str | None, typer.Option(help="rate or price, if you know.")] = None,
    budget: Annotated[float, typer.Option(help="Report what is done after so many seconds.")] = 300,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """Search for a model that fits a series. Ctrl-C reports what is done."""
    result = jd.select(
        data.series(),
        observed=measurement(observed),
        criterion=criterion,
        kind=kind,
        budget=budget,
        dt=data.step,
    )
    is_found = result.path()["kept"].any()
    if as_json:
        path, table = map(tables.records, (result.path(), result.table()))
        summary, best = result.summary(), result.best if is_found else None
        found = {"verdict": summary.facts["Verdict"], "notes": summary.notes}
        options.print_json(
            found | {"params": best and best.params.to_dict(), "path": path, "table": table}
        )
    else:
        print(result.summary(), flush=True)
    options.write_report(result, report)
    if not is_found:
        raise typer.Exit(options.NO_ESTIMATE)
