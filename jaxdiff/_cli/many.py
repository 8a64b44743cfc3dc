"""`jaxdiff fit-each`, `rolling`, `backtest` and `change-point`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import jaxdiff as jd
from jaxdiff._cli import methods, options, tables
from jaxdiff._cli.groups import DataOptions, ModelOptions
from jaxdiff._cli.inputs import Covariates, columns_by_name, with_covariates
from jaxdiff._cli.models import candidates, measurement
from jaxdiff._runtime.errors import DataError

_Step = Annotated[int, typer.Option(help="The observations from one date of a result to the next.")]


def fit_settings(
    data: DataOptions, method: str | None, seen: tuple[str | None, ...], output: Path | None
) -> dict[str, Any]:
    data.require_source()
    tables.require_apart(output, data.file)
    chosen = methods.by_name(method) if method else None
    return {"method": chosen, "dt": data.step, "observed": measurement(seen[0]), "initial": seen[1]}


def _finish(fits: "jd.Fits", *how: Any) -> None:
    table = fits.table()
    tables.write(table.rename_axis(str(table.index.name or "series")), fits, *how)
    if not (fits.converged | fits.llf.notna()).any():
        raise typer.Exit(options.NO_ESTIMATE)


def fit_each(
    data: DataOptions,
    process: ModelOptions,
    observed: options.Observed = None,
    initial: options.Initial = None,
    method: options.Method = None,
    fix: options.Fix = None,
    output: tables.Output = None,
    as_csv: tables.Csv = False,
    as_json: options.Json = False,
) -> None:
    """Fit a model to each column of a file."""
    settings, fixed = (
        fit_settings(data, method, (observed, initial), output),
        data.fixed(fix),
    )
    if data.saved:
        raise DataError("fit-each needs a file with a column for each series, not a saved fit.")
    model, table = process.model_class(), data.series(as_table=True)
    with options.cautions_in_the_summary(not (as_csv or as_json)):
        fits = jd.fit_each(model, table, fixed=fixed, **settings)
    _finish(fits, output, as_csv, as_json)


def rolling(
    data: DataOptions,
    process: ModelOptions,
    window: Annotated[int, typer.Option(help="The number of observations in each fit.")],
    step: _Step = 1,
    covariates: Covariates = None,
    observed: options.Observed = None,
    initial: options.Initial = None,
    method: options.Method = None,
    fix: options.Fix = None,
    output: tables.Output = None,
    as_csv: tables.Csv = False,
    as_json: options.Json = False,
) -> None:
    """Fit a model to a window that moves along a series."""
    settings, fixed = (
        fit_settings(data, method, (observed, initial), output),
        data.fixed(fix),
    )
    model = process.model_class(columns_by_name(covariates))
    series, settings["covariates"] = with_covariates(data, covariates)
    with options.cautions_in_the_summary(not (as_csv or as_json)):
        fits = jd.rolling(model, series, window=window, step=step, fixed=fixed, **settings)
    _finish(fits, output, as_csv, as_json)


def backtest(
    data: DataOptions,
    first: Annotated[
        str,
        typer.Option("--from", help="The first date out of sample, or the observations before it."),
    ],
    models: options.Models = None,
    horizon: Annotated[str | None, typer.Option(help="In years; by default one step.")] = None,
    step: _Step = 1,
    refit: Annotated[int, typer.Option(help="The origins that share an estimate.")] = 1,
    window: Annotated[int | None, typer.Option(help="The most observations in a fit.")] = None,
    level: Annotated[float, typer.Option(help="The coverage of the intervals.")] = 0.9,
    risk: Annotated[
        float | None, typer.Option(help="The level of a value at risk, such as 0.99.")
    ] = None,
    tail: Annotated[
        str, typer.Option(help="A loss is a fall (lower) or a rise (upper).")
    ] = "lower",
    observed: options.Observed = None,
    initial: options.Initial = None,
    method: options.Method = None,
    output: tables.Output = None,
    as_csv: tables.Csv = False,
    as_json: options.Json = False,
) -> None:
    """Score models' forecasts out of sample, beside a random walk's."""
    settings, series = fit_settings(data, method, (observed, initial), output), data.series()
    if data.saved and not models and (held := data.fixed(None)):
        raise DataError(
            f"A backtest estimates every parameter, and the saved fit holds {', '.join(held)}. "
            "Name the models with --models."
        )
    is_year = len(first) == 4 and series.index.dtype.kind == "M" and first > "1600"
    with options.cautions_in_the_summary(not (as_csv or as_json)):
        result = jd.backtest(
            [data.saved.fit.model] if data.saved and not models else candidates(models),
            series,
            start=int(first) if first.isdecimal() and len(first) < 8 and not is_year else first,
            horizon=None if horizon is None else options.number(horizon, "--horizon"),
            step=step,
            refit=refit,
            window=window,
            level=level,
            risk=risk,
            tail=tail,
            **settings,
        )
    scores = {"scores": tables.records(result.table())}
    if risk and result.table()["forecasts"].any():
        scores["risk"] = tables.records(result.risk())
    tables.write(result.forecasts, result, output, as_csv, as_json, scores)
    if (result.table()["forecasts"] > 0).sum() < 2:
        raise typer.Exit(options.NO_ESTIMATE)


def change_point(
    data: DataOptions,
    process: ModelOptions,
    names: Annotated[
        str | None, typer.Option(help="The parameters that may change, such as kappa,theta.")
    ] = None,
    trim: Annotated[float, typer.Option(help="The share of dates left out at each end.")] = 0.15,
    bootstrap: Annotated[int, typer.Option(help="Simulated series for the p-value.")] = 0,
    seed: options.Seed = 0,
    covariates: Covariates = None,
    observed: options.Observed = None,
    initial: options.Initial = None,
    method: options.Method = None,
    fix: options.Fix = None,
    output: tables.Output = None,
    as_csv: tables.Csv = False,
    as_json: options.Json = False,
) -> None:
    """Find the date at which a model's parameters change, and test whether they do."""
    settings, fixed = (
        fit_settings(data, method, (observed, initial), output),
        data.fixed(fix),
    )
    chosen = options.listed(names) if names else None
    model = process.model_class(columns_by_name(covariates))
    series, settings["covariates"] = with_covariates(data, covariates)
    with options.cautions_in_the_summary(not (as_csv or as_json)):
        found = jd.change_point(
            model,
            series,
            chosen,
            trim=trim,
            bootstrap=bootstrap,
            seed=seed,
            fixed=fixed,
            **settings,
        )
    facts = {name: getattr(found, name) for name in ("date", "interval", "statistic", "pvalue")}
    table = found.params.T.join(found.bse.T.add_suffix("_se")).rename_axis("parameter")
    tables.write(
        table.assign(date=found.date, pvalue=found.pvalue), found, output, as_csv, as_json, facts
    )
