"""`jaxdiff fit`."""

from pathlib import Path
from typing import Any

import typer

import jaxdiff as jd
from jaxdiff._cli import methods, models, options, saved, tables
from jaxdiff._cli.groups import DataOptions, ModelOptions, given
from jaxdiff._cli.inputs import Covariates, SubjectOptions, columns_by_name


def facts(result: "jd.Fit") -> dict[str, Any]:
    from jaxdiff._catalogue import names as catalogue
    from jaxdiff._fitting.fit import outcome_of
    from jaxdiff._model.population import is_population
    from jaxdiff._model.system import lower

    outcome = outcome_of(result)
    has_effects = is_population(outcome.model) and options.is_usable(result)
    return {
        "model": catalogue.kebab(type(lower(result.model).dynamics).__name__),
        "method": repr(result.method),
        "nobs": result.nobs,
        "dt": outcome.series.step,
        "params": result.params.to_dict(),
        "bse": result.bse.to_dict(),
        "llf": result.llf,
        "accuracy": result.accuracy,
        "j_test": result.j_test and result.j_test._asdict(),
        "converged": result.converged,
        "status": result.status.name,
    } | ({"effects": tables.records(result.effects)} if has_effects else {})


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
    save: saved.Save = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """Fit a model to a series."""
    data.require_source()

    def fit() -> "jd.Fit":
        chosen, fixed = process.model_class(columns_by_name(covariates)), data.fixed(fix)
        estimator = methods.by_name(method) if method is not None else None
        how: Any = {"dt": data.step, "fixed": fixed, "observed": models.measurement(observed)}
        series, inputs = subjects.read(data, covariates)
        with options.cautions_in_the_summary(not as_json):
            return jd.fit(chosen, series, estimator, initial=initial, **how, **inputs)

    result = data.fitted(fit, covariates, observed, initial, method, fix, given(subjects))
    saved.write(result, save, data.reading | ({"covariates": covariates} if covariates else {}))
    if as_json:
        options.print_json(facts(result))
    else:
        print(result.summary())
    finish(result, report)
