"""`jaxdiff price`."""

import math
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import typer

from jaxdiff._cli import options
from jaxdiff._cli.groups import DataOptions, ModelOptions
from jaxdiff._densities.exact import Exact
from jaxdiff._densities.fokker_planck import FokkerPlanck
from jaxdiff._errors import DataError, ModelError, require_choice
from jaxdiff._inference.reversion import level_and_half_life
from jaxdiff._models.diffusion import Diffusion
from jaxdiff._pricing.instruments import bond_option, bond_price
from jaxdiff._pricing.monte_carlo import MonteCarlo
from jaxdiff._pricing.risk import risk_neutral
from jaxdiff._results.calibration import calibrate_risk
from jaxdiff._results.checks import check_start, warn_of_percent
from jaxdiff._results.fitting import fit
from jaxdiff._results.summary import Summary
from jaxdiff._tracing.compiled import compiled

_METHODS: dict[str, Any] = {
    "exact": Exact,
    "fokker-planck": FokkerPlanck,
    "monte-carlo": MonteCarlo,
}


def _checked_maturities(text: str, expiry: float | None, strike: float | None) -> np.ndarray:
    maturities = np.array([options.number(part, "--maturity") for part in text.split(",")])
    if not np.all((maturities > 0) & (maturities <= 1000)):
        raise DataError(f"Each maturity must be positive and at most 1,000 years, not {text}.")
    if (expiry is None) != (strike is None):
        raise DataError("An option needs both --expiry and --strike.")
    if expiry is not None and not 0 <= expiry <= maturities.min():
        raise DataError(
            f"The expiry, {expiry:g}, must lie from 0 to the bond's maturity, {maturities.min():g}."
        )
    if strike is not None and not 0 < strike < math.inf:
        raise DataError("The strike must be positive: it is a price of a bond that pays 1.")
    return maturities


def _measure(fitted: bool, price_of_risk: float | None) -> str:
    if price_of_risk is not None:
        return f"risk-neutral, with the market price of risk {price_of_risk:.6g}"
    if fitted:
        return (
            "physical, as fitted to the history, so these are not market prices. Give "
            "--price-of-risk or --curve for the risk-neutral measure"
        )
    return "the parameters are taken as risk-neutral"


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
    maturities = _checked_maturities(maturity, expiry, strike)
    require_choice("--kind", kind, "call", "put")
    if method is not None:
        require_choice("--method", method, *_METHODS)
    if bool(param) == (data.file is not None or data.example):
        raise DataError("Give either --param with --r0, or a file (or --example) to fit.")
    if data.shift:
        raise DataError("Prices need the rate itself. Leave --shift out, and use Vasicek's model.")
    if curve and price_of_risk is not None:
        raise DataError("Give either --price-of-risk or --curve.")
    result, t0 = None, 0.0
    if param:
        model = options.instance(process.model_class(), options.assignments(param, "--param"))
    else:
        result = fit(process.model_class(), data.series(), dt=data.step)
        if not result.converged:
            raise typer.Exit(options.NO_ESTIMATE)
        model, t0 = result.model, float(result._data.observations.times[-1])
        r0 = float(result._data.values[-1]) if r0 is None else r0
    if r0 is None:
        raise DataError("Give the rate now with --r0, as a decimal.")
    if r0 != model.domain[0]:
        check_start(model, r0)
    level = compiled(level_and_half_life)(model, jnp.asarray(r0))[0]
    warn_of_percent(
        r0, float(level), *([] if result is None else [np.median(np.abs(result._data.values))])
    )
    if curve:
        points = sorted(
            (options.number(k, "--curve"), v)
            for k, v in options.assignments(curve, "--curve").items()
        )
        price_of_risk = calibrate_risk(model, r0, *np.transpose(points), t0=t0).price_of_risk

    def prices(model: Diffusion) -> dict[str, jax.Array]:
        pricing = model if price_of_risk is None else risk_neutral(model, price_of_risk)
        common: Any = {"t0": t0, "method": method and _METHODS[method](), "standard_error": True}
        both = {"price": bond_price(pricing, r0, maturities, **common)}
        if expiry is not None:
            both[kind] = bond_option(
                pricing, r0, expiry=expiry, maturity=maturities, strike=strike, kind=kind, **common
            )
        columns = {name: values for name, (values, _) in both.items()}
        columns["yield"] = -jnp.log(columns["price"]) / maturities
        return columns | {
            f"{name}_mcse": error for name, (_, error) in both.items() if method == "monte-carlo"
        }

    table = pd.DataFrame(jax.device_get(prices(model)), pd.Index(maturities, name="maturity"))
    if not np.isfinite(table.to_numpy()).all():
        raise ModelError("The prices are not finite. Check that the rates are decimals.")
    main = "price" if expiry is None else kind
    if result is not None:
        ends = result.delta(lambda model: prices(model)[main])
        table[[f"{main}_lower", f"{main}_upper"]] = ends[["lower", "upper"]].to_numpy()
    facts = {"model": repr(model), "r0": r0, "measure": _measure(result is not None, price_of_risk)}
    if as_json:
        options.print_json(facts | {"prices": table.reset_index().to_dict("records")})
    else:
        notes = ["The 95% intervals are for the error in the fitted parameters."] * (
            result is not None
        )
        print(
            Summary(
                "Prices by maturity",
                {k.capitalize(): str(v) for k, v in facts.items()},
                [table],
                notes,
            )
        )
