"""`jaxdiff fit`."""

import typer

from jaxdiff._cli import methods, options
from jaxdiff._data import read
from jaxdiff._errors import DataError
from jaxdiff._models import catalogue
from jaxdiff._results.fitting import fit


def command(
    file: options.File = None,
    example: options.Example = False,
    model: options.Model = None,
    drift: options.Drift = None,
    diffusion: options.DiffusionFormula = None,
    domain: options.Domain = None,
    positive: options.Positive = None,
    method: options.Method = None,
    percent: options.Percent = False,
    column: options.Column = None,
    dt: options.Step = None,
    fix: options.Fix = None,
    as_json: options.Json = False,
) -> None:
    """Fit a model to a series."""
    if example == (file is not None):
        raise DataError("Give either a file or --example.")
    chosen = options.model(model, drift, diffusion, domain, positive)
    series = read.example() if file is None else read.read(file, column=column, percent=percent)
    estimator = None if method is None else methods.by_name(method)
    result = fit(
        chosen, series, estimator, dt=options.step(dt), fixed=options.assignments(fix, "--fix")
    )
    if as_json:
        options.print_json(
            {
                "model": catalogue.kebab(chosen.__name__),
                "method": repr(result.method),
                "nobs": result.nobs,
                "dt": result._data.step,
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
    if not result.converged:
        raise typer.Exit(options.NO_ESTIMATE)
