"""Calibration: to QuantLib's figures on real quotes, and to quotes that QuantLib has priced."""

import json
import math
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose

import jaxdiff as jd
from jaxdiff._data.reading.market import curve_points, quote_table
from tests.pricing import peers
from tests.support import data_file, run

CURVE = jd.ZeroCurve([1, 5, 20], [0.01, 0.02, 0.03])
QUOTES = pd.DataFrame(
    {"expiry": [1, 2, 5.0], "tenor": [5, 3, 5.0], "volatility": [0.3, 0.28, 0.25]}
)


class Pulled(jd.Diffusion):
    speed: float = jd.parameter(lower=0)
    level: float = jd.parameter()
    size: float = jd.parameter(lower=0)
    unit: float = 0.01

    def drift(self, x, t):
        return self.speed * (self.level - x)

    def diffusion(self, x, t):
        return self.size * self.unit + 0 * jnp.asarray(x)


def hull_whites_quotes():
    """Normal volatilities of swaptions and of caps, on a curve that starts below zero."""
    ours = jd.ZeroCurve([1, 5, 20], [-0.005, 0.002, 0.01])
    curve, rows = peers.handle(ours), []
    model = ql.HullWhite(curve, 0.07, 0.009)
    for expiry, tenor, strike in (1, 2, -0.004), (2, 10, 0.015), (10, 5, 0.01):
        each = peers.swaption(curve, expiry, tenor, strike)
        each.setPricingEngine(ql.JamshidianSwaptionEngine(model))
        rows.append(["swaption", expiry, tenor, strike, each])
        each = ql.Cap(list(each.underlying().floatingLeg()), [strike])
        each.setPricingEngine(ql.AnalyticCapFloorEngine(model))
        rows.append(["cap", expiry, tenor, strike, each])

    def volatility(each):
        def gap(size):
            kind = (
                ql.BachelierCapFloorEngine
                if isinstance(each, ql.Cap)
                else ql.BachelierSwaptionEngine
            )
            if isinstance(each, ql.Cap):
                surface = ql.ConstantOptionletVolatility(
                    0, peers.CALENDAR, ql.Unadjusted, size, peers.DAYS, ql.Normal
                )
                each.setPricingEngine(kind(curve, ql.OptionletVolatilityStructureHandle(surface)))
            else:
                each.setPricingEngine(kind(curve, ql.makeQuoteHandle(size), peers.DAYS))
            return each.NPV() - price

        price = each.NPV()
        return ql.Brent().solve(gap, 1e-13, 0.008, 1e-4, 0.05)

    table = pd.DataFrame(rows, columns=["instrument", "expiry", "tenor", "strike", "volatility"])
    return table.assign(volatility=table["volatility"].map(volatility)), ours


@pytest.mark.slow
def test_a_users_model_is_recovered_from_swaptions_and_caps_at_negative_rates():
    quotes, curve = hull_whites_quotes()
    found = jd.calibrate(Pulled, quotes, curve=curve, quote="normal")
    assert found.converged
    assert found.params.to_dict() == pytest.approx({"speed": 0.07, "size": 0.9}, rel=1e-5)
    assert found.errors.abs().max() < 1e-8
    assert "do not depend on level" in str(found)
    assert_allclose(jd.bond_yield(found.model, found.x0, 5.0), 0.002)
    with pytest.raises(jd.DataError, match="quote 0, the forward rate or the strike is negative"):
        jd.calibrate(Pulled, quotes.assign(volatility=0.3), curve=curve)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["HullWhite", "G2"])
def test_the_euro_swaptions_at_least_as_well_as_by_quantlib(name):
    curve = peers.euro_curve()
    quotes = peers.euro_swaptions().query("expiry in [1, 5, 10] and tenor in [2, 5, 10]")
    with warnings.catch_warnings(action="ignore", category=jd.FitWarning):
        found = jd.calibrate(getattr(jd, name), quotes, curve=curve)
    theirs = peers.calibrated_to_swaptions(name, peers.handle(curve), quotes)
    assert np.sum((100 * found.errors) ** 2) < theirs * (1 + 1e-4)
    assert found.errors.index.equals(quotes.index)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "most"), [(jd.Heston, 177.3), (jd.Bates, 38.9)])
def test_the_dax_options(model, most):
    quotes, curve, spot = peers.dax()
    found = jd.calibrate(model, quotes, curve=curve, spot=spot)
    assert found.converged
    again = jd.calibrate(found, quotes, curve=curve, spot=spot)
    assert_allclose(again.params, found.params, rtol=1e-3)
    assert most - 0.1 < np.sum((100 * found.errors) ** 2) < most
    assert_allclose(found.x0, [spot, {jd.Heston: 0.195662, jd.Bates: 0.139554}[model]], rtol=1e-3)


@pytest.mark.slow
def test_one_quote_does_not_determine_two_parameters():
    with pytest.warns(jd.FitWarning, match="do not determine kappa and sigma"):
        found = jd.calibrate(jd.HullWhite, QUOTES[:1], curve=CURVE)
    assert (found.status, found.converged) == (jd.Status.not_identified, False)
    assert abs(found.errors.item()) < 1e-9


@pytest.mark.slow
def test_the_command_reads_a_matrix_and_reports_an_edge(tmp_path, capsys):
    files = (data_file(f"quotes/eur_{name}_2012-11-14.csv") for name in ("swaptions", "discount"))
    flags = next(files), "--curve", next(files), "--report", tmp_path / "a.html"
    status, out, err = run(capsys, "calibrate", *flags, "--json")
    found = json.loads(out)
    assert (status, found["status"], len(found["table"])) == (0, "on_boundary", 280)
    assert "kappa at 0" in err  # as QuantLib's ends near a speed of 0
    assert (tmp_path / "a.html").read_text().count("data:image/png") == 2


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({"volatility": 30.0}, {}, "looks like percent"),
        ({"volatility": 75.0}, {"quote": "normal"}, "basis points"),
        ({"volatility": 0.007}, {}, "normal ones"),
        ({"volatility": [0.3, math.nan, 0.2]}, {}, "quote 1, the volatility is nan"),
        ({"weight": 2.0}, {}, "no weights"),
        ({"strike": 2.5}, {}, "strike looks like percent"),
        ({"instrument": "future"}, {}, "no swaption, cap or floor"),
        ({"strike": 100.0}, {"spot": 100.0}, "'tenor' does not go with spot"),
        ({}, {"spot": 100.0}, "column 'strike'"),
        ({}, {"curve": jd.ZeroCurve([1], [3.0])}, "curve's rates look like percent"),
        ({}, {"curve": [0.03]}, "ZeroCurve"),
    ],
)
def test_bad_quotes_are_refused_with_their_cause(change, options, words):
    with pytest.raises(jd.DataError, match=words):
        jd.calibrate(jd.HullWhite, QUOTES.assign(**change), **{"curve": CURVE} | options)


def test_files_of_caps_of_options_and_of_curves(tmp_path):
    def table(name, **how):
        return quote_table(data_file(f"quotes/{name}.csv"), False, is_price=False, **how)

    assert table("eur_caps_2012-11-14", frequency=2).iloc[13].tolist() == [
        0.5,
        1,
        0.005,
        "cap",
        1.1057,
    ]
    first = table("dax_options_2002-07-05", frequency=1).iloc[0]
    assert first[["expiry", "strike", "spot", "volatility"]].tolist() == [
        13 / 365,
        3400,
        4468.17,
        0.6625,
    ]
    (file := tmp_path / "curve.csv").write_text("My curve\nMaturity;Zero rate\n2Y;3,5\n6M;3,1\n")
    years, rates, kind = curve_points(file, percent=True)
    assert (years.tolist(), rates.tolist(), kind) == ([0.5, 2], [0.031, 0.035], "zero")
    with pytest.raises(jd.DataError, match="--percent"):
        curve_points(file, percent=False)
    file.write_text("My curve,\n,\nyears,zero\n0.5,0.031\n1,0.032\n,\n")
    assert curve_points(file, percent=False)[1].tolist() == [0.031, 0.032]


@pytest.mark.slow
def test_a_square_root_that_runs_towards_a_gaussian_model_says_so_and_gives_scenarios():
    quotes, curve = hull_whites_quotes()
    with pytest.warns(jd.FitWarning) as said:
        found = jd.calibrate(
            jd.CIR(0.07, 5.0, 0.004),
            quotes[::2],
            curve=curve,
            quote="normal",
            fixed={"x0": 5.0, "theta": 5.0},
        )
    assert "state today has run to 5" in str(said[-1].message)
    assert_allclose(found.params, [0.07, 0.009 / 5**0.5], rtol=0.01)
    assert_allclose(jd.scenarios(found, horizon=1, paths=4).short_rate.iloc[0], curve.forward(0.0))


def test_a_matrix_under_a_title_and_with_tenors_down_its_side(tmp_path):
    text = "Source,my desk\nDate,2012-11-14\n\nTenor,3M,1Y\n-----,--,--\n5Y,0.4,0.3\n"
    (file := tmp_path / "quotes.csv").write_text(text)
    found = quote_table(file, False, is_price=False, frequency=1)
    assert found.to_dict("list") == {"expiry": [0.25, 1], "tenor": [5, 5], "volatility": [0.4, 0.3]}


def test_a_subclass_of_hull_white_with_fields_of_its_own():
    class Labelled(jd.HullWhite):
        desk: float = 2.0

    class Scaled(jd.HullWhite):
        def __init__(self, scale, curve):
            super().__init__(0.1, 0.01 * scale, curve=curve)

    curve = jd.ZeroCurve([1, 5], [0.03, 0.04])
    model = Labelled(0.1, 0.01, curve)
    assert jd.bond_yield(model, model.short_rate, 5.0) == pytest.approx(0.04)
    quotes = pd.DataFrame({"expiry": [1, 2, 3], "tenor": 1, "volatility": 0.2})
    with pytest.raises(jd.ModelError, match="Pass an instance"):
        jd.calibrate(Scaled, quotes, curve=curve)
