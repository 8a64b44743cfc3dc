"""`jaxdiff fit-each`, `rolling`, `backtest`, `change-point` and `scenarios`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import jaxdiff as jd
from jaxdiff._cli import methods, options, tables
from jaxdiff._cli.groups import DataOptions, ModelOptions
from jaxdiff._cli.inputs import Covariates, columns_by_name, with_covariates
from jaxdiff._cli.models import candidates, is_for_curves, measurement
from jaxdiff._runtime.errors import DataError, require_choice

_Step = Annotated[int, typer.Option(help="The observations from one date of a result to the next.")]


def _settings(
    data: DataOptions, method: str | None, seen: tuple[str | None, ...], output: Path | None
) -> dict[str, Any]:
    data.require_source()
    if output and data.file and output.resolve() == Path(data.file).resolve():
        raise DataError(f"The output would replace the data in {output}. Choose another name.")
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
        _settings(data, method, (observed, initial), output),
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
        _settings(data, method, (observed, initial), output),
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
    settings, series = _settings(data, method, (observed, initial), output), data.series()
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
        _settings(data, method, (observed, initial), output),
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


def _are_states(table: Any, model: "type[jd.Diffusion]") -> bool:
    """Whether the columns are the factors themselves. A yield's name has a number in it."""
    from jaxdiff._model.parameters import placeholder
    from jaxdiff._model.vector import states_of

    states = states_of(placeholder(model))
    others = [str(name) for name in table.columns if name not in states]
    return table.shape[1] == len(states) and not any(map(str.isdigit, "".join(others)))


def scenarios(
    data: DataOptions,
    process: ModelOptions,
    horizon: Annotated[str, typer.Option(help="How far ahead, in years.")],
    paths: Annotated[int, typer.Option(help="How many scenarios.")] = 1000,
    uncertainty: Annotated[
        bool, typer.Option("--uncertainty", help="Draw the parameters too.")
    ] = False,
    noise: Annotated[bool, typer.Option(help="Add the errors of measurement.")] = True,
    kind: Annotated[str | None, typer.Option(help="Of a panel: zero, par or forward.")] = None,
    maturities: Annotated[
        str | None, typer.Option(help="Of a panel, in years, if the names do not say.")
    ] = None,
    seed: options.Seed = 0,
    observed: options.Observed = None,
    initial: options.Initial = None,
    method: options.Method = None,
    fix: options.Fix = None,
    output: tables.Output = None,
    as_csv: tables.Csv = False,
    as_json: options.Json = False,
) -> None:
    """Fit a model, and simulate its future from the last date, as CSV."""
    settings, fixed = (
        _settings(data, method, (observed, initial), output),
        data.fixed(fix),
    )
    ahead = options.number(horizon, "--horizon")
    is_curve = is_for_curves(process.model) and not observed
    if kind or maturities:
        if observed:
            raise DataError("Give either --observed, or --kind and --maturities for yields.")
        require_choice("--kind", kind or "zero", "zero", "forward", "par")
        years = [options.number(v, "--maturities") for v in (maturities or "").split(",") if v]
        is_curve, settings["observed"] = True, jd.Yields(years or None, kind=kind or "zero")
    model, series = process.model_class(), data.series(as_table=is_curve)
    if is_curve and not settings["observed"] and not (data.columns and _are_states(series, model)):
        settings["observed"] = jd.Yields()
    with options.cautions_in_the_summary(bool(output) and not (as_csv or as_json)):
        fit = data.fitted(
            lambda: jd.fit(model, series, fixed=fixed, **settings),
            observed,
            initial,
            method,
            fix,
            kind,
            maturities,
        )
    if not options.is_usable(fit):
        if output and not (as_csv or as_json):
            print(fit.summary())
        raise typer.Exit(options.NO_ESTIMATE)
    table = fit.simulate(ahead, paths=paths, uncertainty=uncertainty, seed=seed, noise=noise)
    labels: list[Any] = [label if isinstance(label, tuple) else (label,) for label in table.columns]
    table = table.set_axis([" ".join([*name, f"path{i + 1}"]) for *name, i in labels], axis=1)
    tables.write(table, fit.summary(), output, as_csv or output is None, as_json)
