"""Calibrations and sensitivities, beside QuantLib's."""

import os
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import QuantLib as ql

import jaxdiff as jd
from benchmarks.timing import Row, once, timed
from tests.pricing import peers

_G2 = 0.6, 0.012, 0.05, 0.009, -0.75


def _to_the_dax(name: str) -> float:
    """With the starts and the engines of QuantLib's own tests of these quotes."""
    quotes, ours, spot = peers.dax()
    ql.Settings.instance().evaluationDate, days = peers.TODAY, ql.Actual365Fixed()
    dates = [0, *quotes.days_quantlib.unique().tolist()]
    factors = np.asarray(ours.discount(np.array(dates) / 365)).tolist()
    curves = (
        ql.DiscountCurve([peers.TODAY + each for each in dates], factors, days),
        ql.FlatForward(peers.TODAY, 0.0, days),
    )
    both = list(map(ql.YieldTermStructureHandle, curves))
    given: Any = *both, ql.makeQuoteHandle(spot)
    if name == "Heston":
        model = ql.HestonModel(ql.HestonProcess(*given, 0.1, 1.0, 0.1, 0.5, -0.5))
        engine = ql.AnalyticHestonEngine(model, 64)
    else:
        model = ql.BatesModel(
            ql.BatesProcess(*given, 0.0433, 1, 0.0433, 1, 0, 1.1098, -0.1285, 0.1702)
        )
        engine = ql.BatesEngine(model, 64)
    helpers = []
    for row in quotes.itertuples():
        terms = ql.Period(row.days_quantlib, ql.Days), peers.CALENDAR, spot, float(row.strike)
        how = ql.makeQuoteHandle(row.volatility), *both, ql.BlackCalibrationHelper.ImpliedVolError
        helpers.append(ql.HestonModelHelper(*terms, *how))
        helpers[-1].setPricingEngine(engine)
    return peers.calibrated(model, helpers)


def _calibration(name: str) -> Iterator[Row | str]:
    is_price, found = name in ("Heston", "Bates"), []
    quotes, curve, spot = (
        peers.dax() if is_price else (peers.euro_swaptions(), peers.euro_curve(), None)
    )
    handle = peers.handle(curve)

    model = getattr(jd, name)

    def ours() -> float:
        return float(
            np.sum((100 * jd.calibrate(model, quotes, curve=curve, spot=spot).errors) ** 2)
        )

    def theirs() -> None:
        found.append(
            _to_the_dax(name) if is_price else peers.calibrated_to_swaptions(name, handle, quotes)
        )

    seconds, compiling = timed(ours, 3)
    yield Row(
        f"{name}, {len(quotes)} quotes", seconds, "QuantLib", once(theirs), 5, None, compiling
    )
    yield f"  Squared errors: {ours():.3f}, and QuantLib's {found[0]:.3f}"


def _sensitivities(name: str) -> Row:
    """Of each swaption. QuantLib bumps 40 of them, and its time is scaled."""
    years, random = np.arange(1.0, 31), np.random.default_rng(0)
    rates, values = 0.03 - 0.02 * np.exp(-years / 6), _G2 if name == "G2" else (0.1, 0.01)
    expiries, strikes = random.integers(1, 20, 1000), random.uniform(0.02, 0.04, 1000)

    def price(values: Any, rates: Any, expiry: Any, strike: Any) -> Any:
        curve = jd.ZeroCurve(years, rates)
        if name == "G2":
            model, x0 = jd.anchored(jd.G2(*values), np.zeros(2), curve), np.zeros(2)
        else:
            model = jd.HullWhite(*values, curve)
            x0 = model.short_rate
        return jd.swaption_price(model, x0, dates=expiry + np.arange(11.0), strike=strike)

    greeks = jax.jit(jax.vmap(jax.grad(price, (0, 1)), (None, None, 0, 0)))
    ours, compiling = timed(lambda: greeks(np.array(values), rates, expiries, strikes))

    ql.Settings.instance().evaluationDate, handle = (
        peers.TODAY,
        ql.RelinkableYieldTermStructureHandle(),
    )
    dates = [peers.TODAY + peers.months(each) for each in (0, *years)]
    options = [
        peers.swaption(handle, int(t), 10, k)
        for t, k in zip(expiries[:40], strikes[:40], strict=True)
    ]

    def theirs() -> None:
        for bump in 1e-6 * np.eye(rates.size + len(values) + 1)[:, 1:]:
            factors = np.exp(-years * (rates + bump[: rates.size]))
            handle.linkTo(ql.DiscountCurve(dates, [1.0, *factors], peers.DAYS))
            model = getattr(ql, name)(handle, *(values + bump[rates.size :]))
            engine = (
                ql.G2SwaptionEngine(model, 6.0, 16)
                if name == "G2"
                else ql.JamshidianSwaptionEngine(model)
            )
            for each in options:
                each.setPricingEngine(engine)
                each.NPV()

    work = f"{name}, {rates.size + len(values)} sensitivities of each of 1,000 swaptions"
    return Row(work, ours, "QuantLib", 25 * once(theirs), 50, None, compiling)


def run() -> Iterator[Row | str]:
    yield from map(_sensitivities, ["HullWhite", "G2"])
    if "JAXDIFF_TEST_DATA" not in os.environ:
        yield "The calibrations need real quotes: set JAXDIFF_TEST_DATA."
        return
    warnings.simplefilter("ignore", jd.FitWarning)
    for name in "HullWhite", "Heston", "Bates", "G2":
        yield from _calibration(name)
