"""A table of bond and option prices, for a model or for a fit."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxdiff._estimation.reversion import level_and_half_life
from jaxdiff._fitting.fit import Fit
from jaxdiff._fitting.quotes.calibration import warn_of_percent
from jaxdiff._model.checks import check_start
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._pricing.instruments import bond_option, bond_price
from jaxdiff._pricing.monte_carlo import MonteCarlo
from jaxdiff._pricing.pricers import PricingMethod
from jaxdiff._pricing.risk import risk_neutral
from jaxdiff._runtime.errors import DataError, ModelError
from jaxdiff._runtime.shapes import Floats
from jaxdiff._runtime.tracing.compiled import compiled


@dataclasses.dataclass(frozen=True)
class Terms:
    """Zero-coupon bonds, and an option on each if there is an expiry."""

    maturities: tuple[float, ...]
    expiry: float | None = None
    strike: float | None = None
    kind: str = "call"

    def __post_init__(self) -> None:
        if not all(0 < maturity <= 1000 for maturity in self.maturities):
            listed = ",".join(f"{maturity:g}" for maturity in self.maturities)
            raise DataError(
                f"Each maturity must be positive and at most 1,000 years, not {listed}."
            )
        if (self.expiry is None) != (self.strike is None):
            raise DataError("An option needs both --expiry and --strike.")
        if self.expiry is not None and not 0 <= self.expiry <= min(self.maturities):
            raise DataError(
                f"The expiry, {self.expiry:g}, must lie from 0 to the bond's maturity, "
                f"{min(self.maturities):g}."
            )
        if self.strike is not None and not 0 < self.strike < math.inf:
            raise DataError("The strike must be positive: it is a price of a bond that pays 1.")


@dataclasses.dataclass(frozen=True)
class Market:
    """The short rate now, and the price of risk if the model is not taken as it stands."""

    r0: float
    t0: float = 0.0
    price_of_risk: float | None = None

    def check(self, model: Diffusion, *typical_rates: float) -> None:
        if self.r0 != model.domain[0]:
            check_start(model, self.r0)
        # Data shows its unit better than a fitted level, which runs off as the speed falls to zero.
        rates = typical_rates or [float(_level_and_half_life(model, np.asarray(self.r0, float))[0])]
        warn_of_percent(self.r0, *rates)

    def measure(self, *, fitted: bool) -> str:
        if self.price_of_risk is not None:
            return f"risk-neutral, with the market price of risk {self.price_of_risk:.6g}"
        if fitted:
            return (
                "physical, as fitted to the history, so these are not market prices. Give "
                "--price-of-risk or --curve for the risk-neutral measure"
            )
        return "the parameters are taken as risk-neutral"


_level_and_half_life = compiled(level_and_half_life)


def _prices(
    model: Diffusion, market: Market, terms: Terms, method: PricingMethod | None
) -> dict[str, Floats]:
    if market.price_of_risk is not None:
        model = risk_neutral(model, market.price_of_risk)
    maturities = np.array(terms.maturities)
    both = {
        "price": bond_price(
            model, market.r0, maturities, t0=market.t0, method=method, standard_error=True
        )
    }
    if terms.expiry is not None and terms.strike is not None:
        both[terms.kind] = bond_option(
            model,
            market.r0,
            expiry=terms.expiry,
            maturity=maturities,
            strike=terms.strike,
            kind=terms.kind,
            t0=market.t0,
            method=method,
            standard_error=True,
        )
    columns = {name: values for name, (values, _) in both.items()}
    columns["yield"] = -jnp.log(columns["price"]) / maturities
    if isinstance(method, MonteCarlo):
        columns |= {f"{name}_mcse": error for name, (_, error) in both.items()}
    return columns


def price_table(
    model: Diffusion,
    market: Market,
    terms: Terms,
    method: PricingMethod | None,
    fit: Fit | None = None,
) -> pd.DataFrame:
    """By maturity. With the `fit` that gave the model, the main column gets an interval."""
    index = pd.Index(terms.maturities, name="maturity")
    table = pd.DataFrame(jax.device_get(_prices(model, market, terms, method)), index)
    if not np.isfinite(table.to_numpy()).all():
        raise ModelError("The prices are not finite. Check that the rates are decimals.")
    if fit is not None:
        main = "price" if terms.expiry is None else terms.kind
        ends = fit.delta(lambda model: _prices(model, market, terms, method)[main])
        table[[f"{main}_lower", f"{main}_upper"]] = ends[["lower", "upper"]].clip(0).to_numpy()
    return table
