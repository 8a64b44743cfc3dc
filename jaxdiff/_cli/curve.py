"""`jaxdiff curve`."""

import dataclasses
from typing import Annotated, Any

import typer

import jaxdiff as jd
from jaxdiff._cli import fit, methods, options, saved
from jaxdiff._cli.groups import DataOptions, ModelOptions
from jaxdiff._cli.premia import PremiaOptions, write_premia
from jaxdiff._runtime.errors import DataError, require_choice


@dataclasses.dataclass
class CurveOptions(ModelOptions):
    model: Annotated[
        str | None,
        typer.Option(
            help="One that jaxdiff models lists; by default afns.", rich_help_panel="Model"
        ),
    ] = None


def command(
    data: DataOptions,
    process: CurveOptions,
    premia: PremiaOptions,
    kind: Annotated[str, typer.Option(help="The yields are zero, par or forward.")] = "zero",
    maturities: Annotated[
        str | None, typer.Option(help="In years, such as 1/4,1,10, if the names do not say.")
    ] = None,
    noise: Annotated[str, typer.Option(help="One for each maturity, or common.")] = "each",
    method: options.Method = None,
    fix: options.Fix = None,
    save: saved.Save = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """Fit a term-structure model, by default afns, to a panel of yields."""
    from jaxdiff._fitting.curve import has_curve

    data.require_source()
    premia.check()
    require_choice("--kind", kind, "zero", "forward", "par")
    require_choice("--noise", noise, "each", "common")
    years = (
        [options.number(v, "--maturities") for v in maturities.split(",")] if maturities else None
    )

    def fit_anew() -> "jd.Fit":
        if not any(vars(process).values()):
            process.model = "afns"
        chosen, panel = process.model_class(), data.series(as_table=True)
        with options.cautions_in_the_summary(not as_json):
            return jd.fit(
                chosen,
                panel,
                methods.by_name(method) if method else None,
                dt=data.step,
                fixed=options.assignments(fix, "--fix"),
                observed=jd.Yields(years, kind=kind, noise=noise),
            )

    result = data.fitted(fit_anew, kind != "zero", maturities, noise != "each", method, fix)
    if not has_curve(result.model):
        raise DataError(f"{data.file} is no fit to a panel of yields. See it with jaxdiff fit.")
    saved.write(result, save, data.reading)
    is_usable = options.is_usable(result)
    if as_json:
        seen: Any = result.model
        curve = {
            "maturities": list(seen.observed.maturities),
            "errors_bp": result.curve.errors.to_dict("index") if is_usable else None,
        }
        options.print_json(fit.facts(result) | curve)
    else:
        print(result.summary(), *[result.curve] if is_usable else [], sep="\n\n")
    if is_usable:
        write_premia(result, premia)
    fit.finish(result, report)
