"""`jaxdiff fit`."""

from pathlib import Path
from typing import Any

import typer

import jaxdiff as jd
from jaxdiff._cli import methods, models, options, tables
from jaxdiff._cli.groups import DataOptions, ModelOptions
from jaxdiff._cli.inputs import Covariates, SubjectOptions, columns_by_name


def facts(result: "jd.Fit", model: type, data: Any, step: float | None) -> dict[str, Any]:
    from jaxdiff._catalogue import names as catalogue
    from jaxdiff._data.subjects import checked_data

    return {
        "model": catalogue.kebab(model.__name__),
        "method": repr(result.method),
        "nobs": result.nobs,
        "dt": checked_data(data, step, None, None, varies=data.index.nlevels > 1).step,
        "params": result.params.to_dict(),
        "bse": result.bse.to_dict(),
        "llf": result.llf,
        "accuracy": result.accuracy,
        "j_test": result.j_test and result.j_test._asdict(),
        "converged": result.converged,
        "status": result.status.name,
    }


def finish(result: "jd.Fit", report: Path | None) -> None:
    options.write_report(result, report)
    if not result.converged:
        raise typer.Exit(options.NO_ESTIMATE)


def command(
    data: DataOptions,
    process: ModelOptions,
    subjects: SubjectOptions,
    covariates: Covariates = None,
    observed: options.Observed = None,
    initial: options.Initial = None,
    method: options.Method = None,
    fix: options.Fix = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """Fit a model to a series."""
    data.require_source()
    chosen, fixed = (
        process.model_class(columns_by_name(covariates)),
        options.assignments(fix, "--fix"),
    )
    estimator = methods.by_name(method) if method is not None else None
    seen = models.measurement(observed)
    series, inputs = subjects.read(data, covariates)
    with options.cautions_in_the_summary(not as_json):
        result = jd.fit(
            chosen,
            series,
            estimator,
            dt=data.step,
            fixed=fixed,
            observed=seen,
            initial=initial,
            **inputs,
        )
    if as_json:
        effects = (
            {"effects": tables.records(result.effects)}
            if subjects.subject and options.is_usable(result)
            else {}
        )
        options.print_json(facts(result, chosen, series, data.step) | effects)
    else:
        print(result.summary())
    finish(result, report)
