"""`jaxdiff fit`."""

import typer

import jaxdiff as jd
from jaxdiff._cli import methods, options
from jaxdiff._cli.groups import DataOptions, ModelOptions


def command(
    data: DataOptions,
    process: ModelOptions,
    method: options.Method = None,
    fix: options.Fix = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """Fit a model to a series."""
    data.require_source()
    from jaxdiff._data.dataset import dataset
    from jaxdiff._models import catalogue

    chosen, fixed = process.model_class(), options.assignments(fix, "--fix")
    estimator = None if method is None else methods.by_name(method)
    series = data.series()
    result = jd.fit(chosen, series, estimator, dt=data.step, fixed=fixed)
    if as_json:
        options.print_json(
            {
                "model": catalogue.kebab(chosen.__name__),
                "method": repr(result.method),
                "nobs": result.nobs,
                "dt": dataset(series, data.step).step,
                "params": result.params.to_dict(),
                "bse": result.bse.to_dict(),
                "llf": result.llf,
                "accuracy": result.accuracy,
                "j_test": result.j_test and result.j_test._asdict(),
                "converged": result.converged,
                "status": result.status.name,
            }
        )
    else:
        print(result.summary())
    options.write_report(result, report)
    if not result.converged:
        raise typer.Exit(options.NO_ESTIMATE)
