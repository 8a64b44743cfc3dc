"""`jaxdiff scenarios`: the future of a fitted series, or a scenario set with deflators."""

import dataclasses
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxdiff as jd
from jaxdiff._cli import options, tables
from jaxdiff._cli.groups import DataOptions, ModelOptions, given
from jaxdiff._cli.many import fit_settings
from jaxdiff._cli.market import read_curve
from jaxdiff._cli.models import is_for_curves, is_hull_white
from jaxdiff._runtime.errors import DataError, require_choice


def _set(description: str, *names: str, **settings: Any) -> Any:
    return typer.Option(
        *names, help=description, rich_help_panel="A set with deflators", **settings
    )


@dataclasses.dataclass
class SetOptions:
    curve: Annotated[Path | None, _set("Today's curve, to reprice.", metavar="FILE")] = None
    curve_percent: Annotated[bool, _set("Its rates are in percent.", "--curve-percent")] = False
    measure: Annotated[str | None, _set("risk-neutral, the default, or physical.")] = None
    equity: Annotated[str | None, _set("Such as sigma=0.2,rho=-0.1,premium=0.04.")] = None
    yields: Annotated[str | None, _set("The maturities to write, such as 1,5,10.")] = None
    step: Annotated[str | None, _set("The years between dates; by default 1/12.")] = None
    x0: Annotated[
        str | None, _set("The state today, with commas between its values.", "--x0", "--r0")
    ] = None


@dataclasses.dataclass
class FitOptions:
    kind: Annotated[str | None, typer.Option(help="Of a panel: zero, par or forward.")] = None
    maturities: Annotated[
        str | None,
        typer.Option(help="Of a panel, in years, if the names do not say. Else as --yields."),
    ] = None
    observed: options.Observed = None
    initial: options.Initial = None
    method: options.Method = None
    fix: options.Fix = None


def _numbers(text: str | None, option: str) -> list[float]:
    return [options.number(v, option) for v in (text or "").split(",") if v]


def _are_states(table: Any, model: "type[jd.Diffusion]") -> bool:
    """Whether the columns are the factors themselves. A yield's name has a number in it."""
    from jaxdiff._model.parameters import placeholder
    from jaxdiff._model.vector import states_of

    states = states_of(placeholder(model))
    others = [str(name) for name in table.columns if name not in states]
    return table.shape[1] == len(states) and not any(map(str.isdigit, "".join(others)))


def _fitted(
    data: DataOptions, process: ModelOptions, how: FitOptions, output: Path | None, is_shown: bool
) -> "jd.Fit":
    """If its summary `is_shown`, that holds the cautions."""
    settings = fit_settings(data, how.method, (how.observed, how.initial), output)
    fixed, is_curve = data.fixed(how.fix), is_for_curves(process.model) and not how.observed
    if how.kind or how.maturities:
        if how.observed:
            raise DataError("Give either --observed, or --kind and --maturities for yields.")
        require_choice("--kind", how.kind or "zero", "zero", "forward", "par")
        years = _numbers(how.maturities, "--maturities")
        is_curve, settings["observed"] = True, jd.Yields(years or None, kind=how.kind or "zero")
    model, series = process.model_class(), data.series(as_table=is_curve)
    if is_curve and not settings["observed"] and not (data.columns and _are_states(series, model)):
        settings["observed"] = jd.Yields()
    with options.cautions_in_the_summary(is_shown):
        fit = data.fitted(
            lambda: jd.fit(model, series, fixed=fixed, **settings), *given(how).values()
        )
    if not options.is_usable(fit):
        if is_shown:
            print(fit.summary())
        raise typer.Exit(options.NO_ESTIMATE)
    return fit


def _curve(path: Path | None, percent: bool) -> "jd.ZeroCurve | None":
    try:
        return None if path is None else read_curve(path, percent)
    except DataError as error:
        raise DataError(str(error).replace("--percent", "--curve-percent")) from None


def _with_values(process: ModelOptions, param: list[str], curve: Any) -> "jd.Diffusion":
    values = options.assignments(param, "--param")
    if not is_hull_white(process.model):
        return options.instance(process.model_class(), values)
    if curve is None or set(values) != {"kappa", "sigma"}:
        raise DataError("hull-white needs --curve FILE and --param kappa=...,sigma=...")
    return jd.HullWhite(values["kappa"], values["sigma"], curve)


def _scenario_set(
    data: DataOptions,
    process: ModelOptions,
    how: FitOptions,
    wanted: SetOptions,
    param: list[str] | None,
    output: Path | None,
    **settings: Any,
) -> "jd.Scenarios":
    from jaxdiff._experiments.scenarios.files import is_parquet

    if bool(param) == (data.file is not None or data.example):
        raise DataError("Give either --param, or a file, a saved fit or --example for the model.")
    if data.shift or data.reading.get("shift"):
        raise DataError("Deflators need the rate itself. Fit it without --shift.")
    if output:
        is_parquet(output)  # which refuses other names before the work is done
    tables.require_apart(output, wanted.curve, what="curve")
    require_choice(
        "--measure", measure := wanted.measure or "risk-neutral", "risk-neutral", "physical"
    )
    settings["maturities"] = _numbers(wanted.yields or how.maturities, "--yields")
    if not (data.file and not data.saved and (how.kind or is_for_curves(process.model))):
        how = dataclasses.replace(how, maturities=None)  # there is no panel for them to describe
    if param and (unused := (given(how) | given(data)).keys() - {"percent", "dt"}):
        raise DataError(f"--param needs no fit. Leave --{min(unused).replace('_', '-')} out.")
    if wanted.equity:
        text = wanted.equity if "=" in wanted.equity else f"sigma={wanted.equity}"
        settings["equity"] = options.assignments([text], "--equity")
    # With no data, --percent and --dt can only be meant for the curve and for the scenarios.
    step = options.number(wanted.step or (data.dt if param else None) or "1/12", "--step")
    curve = _curve(wanted.curve, wanted.curve_percent or bool(param and data.percent))
    source = (
        _with_values(process, param, curve) if param else _fitted(data, process, how, output, False)
    )
    x0 = _numbers(wanted.x0, "--x0") or None
    return jd.scenarios(source, x0, dt=step, curve=curve, measure=measure, **settings)


def _show(found: "jd.Scenarios", as_csv: bool, as_json: bool) -> None:
    from jaxdiff._experiments.scenarios.result import csv_text, description

    if as_json:
        test = found.martingale_test()
        facts = {name: getattr(test, name) for name in ("passed", "pvalue", "verdict")}
        table = test.ratios.join(test.errors.add_suffix("_mcse"))
        options.print_json(facts | {"table": tables.records(table)})
    elif as_csv:
        sys.stdout.writelines(csv_text(found))
    else:
        print(description(found))


def command(
    data: DataOptions,
    process: ModelOptions,
    how: FitOptions,
    wanted: SetOptions,
    horizon: Annotated[str, typer.Option(help="How far ahead, in years.")],
    paths: Annotated[int, typer.Option(help="How many scenarios.")] = 1000,
    uncertainty: Annotated[
        bool, typer.Option("--uncertainty", help="Draw the parameters too.")
    ] = False,
    noise: Annotated[bool, typer.Option(help="Add the errors of measurement.")] = True,
    seed: options.Seed = 0,
    param: options.Parameters = None,
    report: options.Report = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="A .csv file; or .json, or for a set .parquet."),
    ] = None,
    as_csv: tables.Csv = False,
    as_json: options.Json = False,
) -> None:
    """Simulate a fitted series' future, as CSV; or a scenario set, with its martingale test.

    It is a set with --param, --report, a Parquet file, or any option of a set with deflators.
    """
    ahead = options.number(horizon, "--horizon")
    if given(wanted) or param or report or (output and output.suffix.lower() == ".parquet"):
        if uncertainty:
            raise DataError("A scenario set has one model's prices. Leave --uncertainty out.")
        found = _scenario_set(
            data, process, how, wanted, param, output, horizon=ahead, paths=paths, seed=seed
        )
        if output:
            found.write(output)
            print(f"Wrote {output}", file=sys.stderr)
        _show(found, as_csv, as_json)
        options.write_report(found, report)
        return
    fit = _fitted(data, process, how, output, bool(output) and not (as_csv or as_json))
    table = fit.simulate(ahead, paths=paths, uncertainty=uncertainty, seed=seed, noise=noise)
    labels: list[Any] = [label if isinstance(label, tuple) else (label,) for label in table.columns]
    table = table.set_axis([" ".join([*name, f"path{i + 1}"]) for *name, i in labels], axis=1)
    tables.write(table, fit.summary(), output, as_csv or output is None, as_json)
