"""Today's curve, models that are anchored to it, and their swaptions."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose
from scipy import interpolate

import jaxdiff as jd
from tests.pricing import peers
from tests.support import HandCIR, data_file

YEARS = np.array([0.5, 1, 2, 5, 10, 30])
RATES = np.array([-0.006, -0.005, -0.003, 0.002, 0.011, 0.018])
CURVE = jd.ZeroCurve(YEARS, RATES)
G2, ORIGIN = (0.6, 0.012, 0.05, 0.009, -0.75), np.zeros(2)
DATES = np.arange(2.0, 13)


class Target(jd.VectorDiffusion):
    """G2 in other coordinates: the rate, and the level that pulls it."""

    speed: float = jd.parameter(lower=0)
    size: float = 1.0
    states: ClassVar = dict.fromkeys(["rate", "slow"], (-math.inf, math.inf))

    def drift(self, x, t):
        return jnp.array([-self.speed * (x[0] - x[1]) - G2[2] * x[1], -G2[2] * x[1]])

    def diffusion(self, x, t):
        return self.size * jnp.array([[1.0, 1], [0, 1]]) @ jd.G2(*G2).diffusion(x, t)

    def discount_rate(self, x, t):
        return x[0]


class Opaque(Target):
    """The same, but its rate hides that it is affine."""

    def discount_rate(self, x, t):
        return jnp.maximum(x[0], -1.0)


def test_a_curve_is_a_natural_spline_with_a_flat_end():
    spline = interpolate.CubicSpline([0, *YEARS], [0, *(YEARS * RATES)], bc_type="natural")
    t = np.array([0, 0.3, 2, 7.7, 30])
    assert_allclose(CURVE.discount(t), np.exp(-spline(t)), rtol=1e-13)
    assert_allclose(CURVE.forward([*t, 45]), spline([*t, 30], 1), rtol=1e-11)
    assert_allclose(CURVE.rate([0, *YEARS]), [spline(0, 1), *RATES], rtol=1e-12)
    assert np.isnan(CURVE.discount(-1.0))


def test_eiopas_extrapolation_within_its_rounding():
    for _, rows in pd.read_csv(data_file("quotes/eiopa_eur_2020_2022_2025.csv")).groupby("date"):
        years, given = rows.maturity.to_numpy(float), np.log1p(rows.spot.to_numpy())
        ultimate, alpha = math.log1p(rows.ufr.iloc[0] / 100), rows.alpha.iloc[0]

        def rates(liquid, years=years, ultimate=ultimate, alpha=alpha):
            return jd.ZeroCurve(years[:20], liquid, ultimate=ultimate, alpha=alpha).rate(years)

        rounding = 5e-6 * (1 + np.abs(jax.jacfwd(rates)(given[:20])).sum(axis=1))
        assert np.all(np.abs(rates(given[:20]) - given) < rounding)
        own = jd.ZeroCurve(years[:20], given[:20], ultimate=ultimate)
        assert_allclose(own.alpha, alpha, atol=3e-3)  # the rounding moves the last forward rate
        assert_allclose(abs(own.forward(60.0) - ultimate), 1e-4)


@pytest.mark.parametrize("ultimate", [None, pytest.param(0.034, marks=pytest.mark.slow)])
def test_par_bonds_are_worth_their_face_value(ultimate):
    years, yields = [0.25, 1, 2.25, 10], np.array([0.05, 0.045, 0.04, 0.042])
    curve = jd.ZeroCurve.from_par(years, yields, ultimate=ultimate)
    for last, coupon in zip(years, yields, strict=True):
        dates = np.arange(last, 0, -0.5)[::-1]
        factors = np.asarray(curve.discount(np.resize(dates, 20)))[: dates.size]
        assert_allclose(coupon * np.diff(dates, prepend=0) @ factors + factors[-1], 1, rtol=1e-11)


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        (([2, 1], [0.01, 0.02]), {}, "increase"),
        (([1], [0.01]), {"alpha": 0.1}, "ultimate= too"),
        (([1], [0.01]), {"ultimate": 3.45}, "decimal"),
    ],
)
def test_a_bad_curve_is_refused(arguments, options, words):
    with pytest.raises(jd.DataError, match=words):
        jd.ZeroCurve(*arguments, **options)


@pytest.mark.parametrize("kind", ["payer", "receiver"])
def test_gaussian_swaptions_against_quantlib(kind):
    curve, strikes = peers.handle(CURVE), np.array([-0.004, 0.005, 0.015, 0.04])
    hull_white = jd.HullWhite(0.1, 0.01, CURVE)
    for model, x0, engine, tolerance in [
        (hull_white, hull_white.short_rate, ql.JamshidianSwaptionEngine, 1e-6),
        (jd.anchored(jd.G2(*G2), ORIGIN, CURVE), ORIGIN, None, 1e-7),
    ]:
        engine = (
            engine(ql.HullWhite(curve, 0.1, 0.01))
            if engine
            else ql.G2SwaptionEngine(ql.G2(curve, *G2), 12, 400)
        )
        options = [peers.swaption(curve, 2, 10, strike, kind) for strike in strikes]
        want = [each.setPricingEngine(engine) or each.NPV() for each in options]
        found = jd.swaption_price(model, x0, dates=DATES, strike=strikes, kind=kind)
        assert_allclose(found, want, rtol=tolerance)


@pytest.mark.slow
def test_anchored_bonds_and_options_against_quantlib():
    curve, strike = peers.handle(CURVE), 0.93
    g2 = jd.anchored(jd.G2(*G2), ORIGIN, CURVE)
    later = jd.bond_price(g2, np.array([0.01, -0.004]), 7.0, t0=3.0)
    assert_allclose(later, ql.G2(curve, *G2).discountBond(3.0, 10.0, [0.01, -0.004]), rtol=1e-9)
    for model, x0, peer in [
        (g2, ORIGIN, ql.G2(curve, *G2)),
        (
            jd.anchored(jd.Vasicek(0.1, 0.07, 0.01), 0.03, CURVE),
            0.03,
            ql.HullWhite(curve, 0.1, 0.01),
        ),
    ]:
        assert_allclose(jd.bond_yield(model, x0, YEARS), RATES, rtol=1e-10)
        found = jd.bond_option(model, x0, expiry=2, maturity=10, strike=strike, kind="put")
        assert_allclose(found, peer.discountBondOption(ql.Option.Put, strike, 2, 10), rtol=1e-9)


@pytest.mark.slow
def test_a_users_factors_by_quadrature_and_by_regression():
    terms = {"dates": DATES, "strike": 0.016}
    want = jd.swaption_price(jd.anchored(jd.G2(*G2), ORIGIN, CURVE), ORIGIN, **terms)
    own = jd.swaption_price(jd.anchored(Target(G2[0]), ORIGIN, CURVE), ORIGIN, **terms)
    assert_allclose(own, want, rtol=1e-9)
    how = {"method": jd.MonteCarlo(4000, 64), "standard_error": True}
    terms = {"dates": DATES[:4], "strike": 0.001}
    found, error = jd.swaption_price(Opaque(G2[0]), ORIGIN, **terms, **how)
    assert abs(found - jd.swaption_price(Target(G2[0]), ORIGIN, **terms)) < 4 * error < found / 4


@pytest.mark.slow
def test_cir_plus_plus_by_formula_and_on_the_grid():
    values, terms = (0.4, 0.03, 0.12), {"dates": DATES[:4], "kind": "receiver"}
    want = jd.swaption_price(jd.anchored(jd.CIR(*values), 0.02, CURVE), 0.02, **terms)
    own = jd.anchored(HandCIR(*values), 0.02, CURVE)
    assert_allclose(
        jd.swaption_price(own, 0.02, **terms, method=jd.FokkerPlanck()), want, rtol=1e-3
    )
    # Its short rate is the curve's at first, and on average under the measure of a later bond.
    assert_allclose(own.discount_rate(0.02, 0.0), CURVE.forward(0.0), rtol=1e-9)
    shift = CURVE.forward(3.0) - jd.forward_rate(jd.CIR(*values), 0.02, 3.0)
    assert_allclose(own.discount_rate(0.05, 3.0), 0.05 + shift, rtol=1e-7)


@pytest.mark.slow
def test_key_rate_sensitivities_against_differences():
    def price(rates):
        model = jd.HullWhite(0.1, 0.01, curve=jd.ZeroCurve(YEARS, rates))
        return jd.swaption_price(model, model.short_rate, dates=DATES, strike=0.015)

    differences = [(price(RATES + h) - price(RATES - h)) / 2e-7 for h in 1e-7 * np.eye(6)]
    assert_allclose(jax.grad(price)(RATES), differences, rtol=1e-6, atol=1e-8)
    model = jd.anchored(jd.G2(*G2), ORIGIN, CURVE)
    slopes = jax.grad(jd.bond_price)(model, ORIGIN, 5.0).curve.rates
    assert_allclose(slopes, -5 * np.exp(-5 * RATES[3]) * (YEARS == 5), atol=1e-12)


def test_a_cap_that_has_begun_takes_its_fixing():
    model, dates = jd.Vasicek(0.3, 0.05, 0.02), np.array([-0.7, -0.2, 0.3, 0.8])
    rest = jd.cap_price(model, 0.04, dates=dates[2:], strike=0.03)
    found = jd.cap_price(model, 0.04, dates=dates, strike=0.03, fixing=0.05)
    assert_allclose(found, rest + 0.5 * 0.02 * jd.bond_price(model, 0.04, 0.3), rtol=1e-12)
    assert np.isnan(jd.cap_price(model, 0.04, dates=dates, strike=0.03))


@pytest.mark.slow
def test_the_slope_in_a_correlation_of_minus_one():
    def price(rho):
        return jd.bond_option(jd.G2(*G2[:4], rho), ORIGIN, expiry=2, maturity=7, strike=1.0)

    assert_allclose(jax.grad(price)(-1.0), (price(-1 + 1e-7) - price(-1.0)) / 1e-7, rtol=1e-5)
