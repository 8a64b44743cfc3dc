"""A model beside the market's yields: the price of risk, and the table of its quotes."""

from __future__ import annotations

import dataclasses
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jax import Array

from jaxdiff._catalogue.zero_curve import checked_curve
from jaxdiff._estimation.estimator import require_optimizer
from jaxdiff._estimation.reversion import level_and_half_life
from jaxdiff._fitting.fit import Fit
from jaxdiff._model.checks import check_start
from jaxdiff._model.diffusion import Diffusion, require_model
from jaxdiff._numerics.optimize.minimize import Objective, minimize, with_jacobian
from jaxdiff._pricing.instruments import bond_price, bond_yield
from jaxdiff._pricing.monte_carlo import MonteCarlo
from jaxdiff._pricing.pricers import PricingMethod
from jaxdiff._pricing.rate_options import bond_option
from jaxdiff._pricing.risk import risk_neutral
from jaxdiff._report.summary import Summary
from jaxdiff._runtime.errors import DataError, FitWarning, ModelError
from jaxdiff._runtime.shapes import Floats, Matrix, Numbers, Scalar, Vector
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


_UNIT = 1e-3  # the search stops within a millionth of this yield


class _Misfit(Objective):
    model: Diffusion
    r0: Numbers
    t0: Numbers
    maturities: np.ndarray
    yields: np.ndarray

    def residuals(self, position: Vector) -> Array:
        pricing = risk_neutral(self.model, position[0])
        return (bond_yield(pricing, self.r0, self.maturities, t0=self.t0) - self.yields) / _UNIT

    def __call__(self, position: Vector) -> Array:
        return (self.residuals(position) ** 2).sum() / 2

    def derivatives(self, position: Vector) -> tuple[Scalar, Vector, Matrix]:
        residuals, slopes = with_jacobian(self.residuals, position)
        return residuals @ residuals / 2, residuals @ slopes, slopes.T @ slopes


@compiled
def _solve(
    misfit: _Misfit, start: Vector, optimizer: optax.GradientTransformation | None
) -> tuple[Scalar, Vector, Matrix]:
    found = minimize(misfit, start, max_step=(1.0,), optimizer=optimizer)
    return (
        found.position[0],
        found.arrived,
        misfit.yields + _UNIT * misfit.residuals(found.position),
    )


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Calibration:
    """The result of `calibrate_risk`.

    Attributes:
        price_of_risk: As `risk_neutral` takes it.
        model: The risk-neutral model.
        yields: The `observed` and the `fitted` ones, by maturity.

    Example:
        >>> found = jd.calibrate_risk(jd.Vasicek(0.5, 0.05, 0.02), 0.03, [1, 5], [0.036, 0.049])
        >>> list(found.yields)
        ['observed', 'fitted']
    """

    price_of_risk: float
    model: Diffusion
    yields: pd.DataFrame

    def __repr__(self) -> str:
        facts = {
            "Price of risk": f"{self.price_of_risk:.6g}",
            "Risk-neutral model": repr(self.model),
        }
        return repr(Summary("Calibration to a yield curve", facts, [self.yields], []))


def warn_of_percent(*rates: float) -> None:
    if large := [rate for rate in rates if abs(rate) > 0.5]:
        warnings.warn(
            f"A rate of {large[0]:g} means {large[0]:.0%} a year, so it looks like percent. Prices "
            "need decimals: divide by 100, or read the file with --percent.",
            FitWarning,
            stacklevel=3,
        )


def calibrate_risk(
    model: Diffusion,
    r0: float,
    maturities: Numbers,
    yields: Numbers,
    *,
    t0: float = 0.0,
    optimizer: optax.GradientTransformation | None = None,
) -> Calibration:
    """Find the market price of risk whose zero rates are closest to `yields`, in least squares.

    Args:
        model: A model with values, such as that of a fit to a history.
        r0: The short rate on the day of the curve, which is the time `t0`.
        maturities: In years, ascending.
        yields: Continuously compounded, as decimals.
        t0: The time of the curve, for a model that depends on time.
        optimizer: Any optax optimiser, in place of the Gauss–Newton method.

    Returns:
        The price of risk, the risk-neutral model and its yields.

    Example:
        >>> found = jd.calibrate_risk(jd.Vasicek(0.5, 0.05, 0.02), 0.03, [1, 5], [0.036, 0.049])
        >>> round(found.price_of_risk, 2)
        -0.26
    """
    require_model(model)
    require_optimizer(optimizer)
    check_start(model, r0)
    maturities, yields = checked_curve(maturities, yields)
    warn_of_percent(r0, *yields)
    misfit = _Misfit(model, np.asarray(r0, float), np.asarray(t0, float), maturities, yields)
    price, arrived, fitted = _solve(misfit, np.zeros(1), optimizer)
    if not arrived:
        raise ModelError("No price of risk brings the model near this curve. Check their units.")
    table = pd.DataFrame(
        {"observed": yields, "fitted": np.asarray(fitted)}, pd.Index(maturities, name="maturity")
    )
    return Calibration(float(price), risk_neutral(model, float(price)), table)
