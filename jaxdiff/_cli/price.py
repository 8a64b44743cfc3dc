"""`jaxdiff price`."""

from typing import Annotated

import typer

import jaxdiff as jd
from jaxdiff._cli import methods, options
from jaxdiff._cli.groups import DataOptions, ModelOptions
from jaxdiff._runtime.errors import DataError, require_choice
from jaxdiff._runtime.progress import waiting

_METHODS = ("exact", "fourier", "fokker-planck", "monte-carlo")


def command(
    data: DataOptions,
    process: ModelOptions,
    param: options.Parameters = None,
    r0: Annotated[float | None, typer.Option(help="The rate now; else the file's last.")] = None,
    maturity: Annotated[str, typer.Option(help="In years, with commas between.")] = "1,2,5,10,30",
    expiry: Annotated[float | None, typer.Option(help="Of an option on each bond.")] = None,
    strike: Annotated[float | None, typer.Option(help="Of that option.")] = None,
    kind: Annotated[str, typer.Option(help="call or put.")] = "call",
    price_of_risk: Annotated[float | None, typer.Option(help="The market price of risk.")] = None,
    curve: Annotated[
        list[str] | None, typer.Option(metavar="YEARS=YIELD,...", help="Calibrate it to these.")
    ] = None,
    method: Annotated[str | None, typer.Option(help=f"One of {', '.join(_METHODS)}.")] = None,
    as_json: options.Json = False,
) -> None:
    """Price zero-coupon bonds and options on them, from parameters or from a file."""
    import numpy as np

    from jaxdiff._data.dataset import dataset
    from jaxdiff._fitting.quotes import Market, Terms, price_table

    maturities = tuple(options.number(part, "--maturity") for part in maturity.split(","))
    terms = Terms(maturities, expiry, strike, kind)
    require_choice("--kind", kind, "call", "put")
    if method is not None:
        require_choice("--method", method, *_METHODS)
    if bool(param) == (data.file is not None or data.example):
        raise DataError("Give either --param with --r0, or a file (or --example) to fit.")
    if data.shift:
        raise DataError("Prices need the rate itself. Leave --shift out, and use Vasicek's model.")
    if curve and price_of_risk is not None:
        raise DataError("Give either --price-of-risk or --curve.")
    result, t0, typical = None, 0.0, []
    if param:
        model = options.instance(process.model_class(), options.assignments(param, "--param"))
    else:
        chosen, series = process.model_class(), data.series()
        result, history = (
            data.fitted(lambda: jd.fit(chosen, series, dt=data.step)),
            dataset(series, data.step),
        )
        if not options.is_usable(result):
            raise typer.Exit(options.NO_ESTIMATE)
        model, t0 = result.model, float(history.observations.times[-1])
        r0, typical = history.values[-1] if r0 is None else r0, [np.median(np.abs(history.values))]
    if r0 is None:
        raise DataError("Give the rate now with --r0, as a decimal.")
    Market(r0).check(model, *typical)
    if curve:
        yields = options.assignments(curve, "--curve").items()
        points = sorted((options.number(years, "--curve"), value) for years, value in yields)
        price_of_risk = jd.calibrate_risk(model, r0, *np.transpose(points), t0=t0).price_of_risk

    market = Market(float(r0), t0, price_of_risk)
    with waiting("pricing"):
        how = methods.public(method)() if method else None
        table = price_table(model, market, terms, how, result)
    facts = {"model": repr(model), "r0": market.r0, "measure": market.measure(fitted=not param)}
    if as_json:
        options.print_json(facts | {"prices": table.reset_index().to_dict("records")})
    else:
        notes = [] if param else ["The 95% intervals are for the error in the fitted parameters."]
        print(
            jd.Summary(
                "Prices by maturity",
                {k.capitalize(): str(v) for k, v in facts.items()},
                [table],
                notes,
            )
        )
