"""`jaxdiff compare`."""

import typer

import jaxdiff as jd
from jaxdiff._cli import methods, options, tables
from jaxdiff._cli.groups import DataOptions
from jaxdiff._cli.inputs import SubjectOptions
from jaxdiff._cli.models import candidates, measurement


def command(
    data: DataOptions,
    subjects: SubjectOptions,
    models: options.Models = None,
    observed: options.Observed = None,
    initial: options.Initial = None,
    method: options.Method = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """Fit several models to a series, rank them and test them."""
    data.require_source()
    series, inputs = subjects.read(data, None)
    with options.cautions_in_the_summary(not as_json):
        result = jd.compare(
            candidates(models),
            series,
            methods.by_name(method) if method else None,
            dt=data.step,
            observed=measurement(observed),
            initial=initial,
            **inputs,
        )
    if as_json:
        options.print_json({"table": tables.records(result.table())})
    else:
        print(result.summary())
    options.write_report(result, report)
    if not any(map(options.is_usable, result.fits.values())):
        raise typer.Exit(options.NO_ESTIMATE)
