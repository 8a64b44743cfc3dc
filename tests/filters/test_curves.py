"""The fits are those of filters in NumPy, and of Christensen, Diebold and Rudebusch (2011)."""

import functools
import json

import jax
import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from scipy.integrate import solve_ivp
from scipy.stats import norm

import jaxdiff as jd
from tests.support import MONTH, data_file, run

YEARS = np.array([0.25, 1.0, 5.0, 10.0, 30.0])
AFNS = jd.AFNS([0.1, 0.3, 1.0], [0.06, -0.02, 0.0], [0.005, 0.01, 0.02], 0.6)


def panel(name, **settings):
    return jd.read_table(data_file(f"panels/{name}.csv"), percent=True, **settings)


@functools.cache
def nelson_siegel():
    return jd.fit(jd.AFNS, panel("fama_bliss_cdr_1987_2002"), observed=jd.Yields())


def test_the_transform_gives_nelson_and_siegels_loadings():
    yields = jd.bond_yield(AFNS, np.vstack([np.zeros(3), np.eye(3)])[:, None], YEARS)
    slope = -np.expm1(-0.6 * YEARS) / (0.6 * YEARS)
    expected = [np.ones(5), slope, slope - np.exp(-0.6 * YEARS)]
    np.testing.assert_allclose(yields[1:] - yields[:1], expected, atol=1e-10)


def test_two_gaussian_factors_have_the_bond_of_brigo_and_mercurio():
    model = jd.from_formulas(
        {"x": "-a*x", "y": "-b*y"},
        {"x": "s", "y": ["rho*u", "sqrt(1 - rho^2)*u"]},
        discount_rate="x + y",
    )(a=0.1, b=0.7, s=0.01, u=0.015, rho=-0.6)

    def b(speed):
        return -np.expm1(-speed * YEARS) / speed

    def shared(one, other):
        return (YEARS - b(one) - b(other) + b(one + other)) / (one * other)

    variance = (
        0.01**2 * shared(0.1, 0.1) + 0.015**2 * shared(0.7, 0.7) - 1.2 * 1.5e-4 * shared(0.1, 0.7)
    )
    expected = np.exp(variance / 2 - 0.03 * b(0.1) - 0.01 * b(0.7))
    np.testing.assert_allclose(jd.bond_price(model, [0.03, 0.01], YEARS), expected, rtol=1e-11)

    # G2 adds a shift that fits its initial curve. Given our curve at zero factors, that is none.
    today, years = ql.Settings.instance().evaluationDate, np.arange(41)
    prices = [1.0, *np.asarray(jd.bond_price(model, [0.0, 0.0], years[1:])).tolist()]
    curve = ql.DiscountCurve([today + 365 * int(n) for n in years], prices, ql.Actual365Fixed())
    peer = ql.G2(ql.YieldTermStructureHandle(curve), 0.1, 0.01, 0.7, 0.015, -0.6)
    expected = [peer.discountBond(3.0, 3.0 + n, [0.03, 0.01]) for n in YEARS[1:]]
    np.testing.assert_allclose(jd.bond_price(model, [0.03, 0.01], YEARS[1:]), expected, rtol=1e-10)


@pytest.mark.slow
def test_square_root_factors_multiply_and_agree_with_simulation():
    model, x = jd.cir_factors(2)([0.2, 1.0], [0.03, 0.02], [0.08, 0.1]), np.array([0.02, 0.01])
    expected = jd.bond_price(jd.CIR(model.kappa, model.theta, model.sigma), x, 5.0).prod()
    assert jd.bond_price(model, x, 5.0) == pytest.approx(float(expected), rel=1e-8)
    price, error = jd.bond_price(model, x, 5.0, method=jd.MonteCarlo(4000, 64), standard_error=True)
    assert abs(price - expected) < 4 * error < 2e-3


def riccati(push, speed, floor, slope, weight, years):
    """A and B of dx = (push − speed·x)dt + √(floor + slope·x)dW, for the rate weight·x."""

    def rates(t, y):
        return [push * y[1] + floor * y[1] ** 2 / 2, slope * y[1] ** 2 / 2 - speed * y[1] - weight]

    return solve_ivp(rates, (0, years[-1]), [0, 0], "DOP853", years, rtol=1e-12, atol=1e-14).y


@functools.cache
def mixed_factors():
    return jd.from_formulas(
        {"x": "0.002 - k*x", "y": "0.01 - 0.4*y"},
        {"x": "s*sqrt(x)", "y": "0.01"},
        domain={"x": (0, np.inf), "y": (-np.inf, np.inf)},
        discount_rate="w*x + y",
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("k", "s", "w"),
    [
        (0.3, 0.1, 1.0),
        (-0.8, 0.05, 1.0),
        (-0.1, 1e-9, 1.0),
        (0.0, 1e-9, 1.0),
        (0.0, 0.4, 2.0),
        (200.0, 1.0, 1.0),
        (0.5, 0.1, -1.0),
        (0.01, 0.06, -1.0),
    ],
)
def test_independent_factors_solve_their_riccati_equations(k, s, w):
    a, b = riccati(0.002, k, 0, s**2, w, YEARS)
    c, d = riccati(0.01, 0.4, 1e-4, 0, 1, YEARS)
    found = jd.bond_yield(mixed_factors()(k=k, s=s, w=w), [0.02, 0.01], YEARS)
    np.testing.assert_allclose(found, -(a + c + 0.02 * b + 0.01 * d) / YEARS, rtol=1e-8)


def test_an_infinite_price_is_no_number():
    from jaxdiff._transitions.affine.riccati import _duration

    # With no speed, b = tan(t), which is finite again after its pole.
    times = np.array([1.5, 1.6, 3.3, 5.0, 6.5, 30.0])
    found = _duration(np.zeros(6), np.full(6, -2.0), times)
    np.testing.assert_allclose(found, [np.tan(1.5), *[np.nan] * 5], rtol=1e-12)


def square_root_likelihood(values, table, years):
    """Chen and Scott's (2003) filter. A variance is that of the factor's mean positive part."""
    kappa, theta, sigma, price = values[:-1].reshape(4, -1)
    each = zip(kappa * theta, kappa + price * sigma, sigma**2, strict=True)
    a, b = np.stack([riccati(p, k, 0, s, 1, years) / -years for p, k, s in each], axis=2)
    decay, mean, spread = np.exp(-kappa * MONTH), theta, np.diag(theta * sigma**2 / (2 * kappa))
    total = -table.size * np.log(2 * np.pi) / 2
    for row in table:
        error = row - a.sum(axis=1) - b @ mean
        variance = b @ spread @ b.T + values[-1] ** 2 * np.eye(years.size)
        total -= (np.linalg.slogdet(variance)[1] + error @ np.linalg.solve(variance, error)) / 2
        gain = np.linalg.solve(variance, b @ spread).T
        mean, spread = mean + gain @ error, spread - gain @ b @ spread
        z = np.maximum(mean / np.sqrt(np.diag(spread)), -5)
        held = np.sqrt(np.diag(spread)) * (z * norm.cdf(z) + norm.pdf(z))
        added = sigma**2 / kappa * (1 - decay) * (held * decay + theta * (1 - decay) / 2)
        mean = theta + decay * (mean - theta)
        spread = np.outer(decay, decay) * spread + np.diag(added)
    return total


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*outside:jaxdiff.FitWarning")
def test_two_square_root_factors_reach_the_higher_maximum():
    data = panel("fama_bliss_cdr_1987_2002")
    fit = jd.fit(jd.cir_factors(2), data, observed=jd.Yields(noise="common"))
    table, years = data.to_numpy(), fit.curve.maturities.to_numpy()

    def height(values):
        return square_root_likelihood(np.asarray(values), table, years)

    assert fit.llf == pytest.approx(height(fit.params), abs=0.01)
    for step in np.diag(1e-4 * fit.bse):  # the score, for each standard error
        assert abs(height(fit.params + step) - height(fit.params - step)) / 2e-4 < 0.05
    rival = [0.03211, 0.11111, 0.02176, 0.07594, 0.05804, 0.37813, -0.94383, 0.3895, 0.00172]
    assert fit.llf > height(rival) + 2


def test_a_bond_at_its_par_yield_costs_one():
    model = jd.Vasicek(0.3, 0.06, 0.02)
    yields = jd.StateSpace(model, jd.Yields([0.25, 7.0], kind="par")).observed
    bill, coupon = yields.observe(model, 0.03, 0.0)
    assert jd.bond_price(model, 0.03, 0.25) * (1 + bill / 4) == pytest.approx(1, abs=1e-12)
    price = jd.coupon_bond_price(model, 0.03, dates=np.arange(15) / 2, coupon=coupon)
    assert price == pytest.approx(1, abs=1e-12)


def test_maturities_are_read_as_publishers_write_them():
    from jaxdiff._catalogue.curves.maturities import from_names

    names = ["1 Mo", "3M", "DGS6MO", "1Y", "SVENY05", "DGS10", "30 Yr"]
    np.testing.assert_allclose(from_names(names), [1 / 12, 0.25, 0.5, 1, 5, 10, 30])


@pytest.mark.parametrize(
    ("columns", "scale", "message"),
    [(["3", "12", "60", "120"], 1, "unclear"), (["3M", "1Y", "5Y", "10Y"], 100, "percent")],
)
def test_nothing_is_guessed(columns, scale, message):
    table = pd.DataFrame(
        scale * np.random.default_rng(0).uniform(0.03, 0.05, (40, 4)), columns=columns
    )
    with pytest.raises(jd.DataError, match=message):
        jd.fit(jd.AFNS, table, dt=MONTH, observed=jd.Yields())


@pytest.mark.slow
def test_the_published_fit_of_afns():
    fit = nelson_siegel()
    assert fit.llf == pytest.approx(16279.92, abs=0.01)
    assert fit.params["decay"] == pytest.approx(0.5975, abs=1e-4)
    assert fit.bse["decay"] == pytest.approx(0.0171445, rel=0.01)
    assert fit.accuracy == 0


@pytest.mark.slow
def test_a_yield_splits_into_expected_rates_and_a_premium(tmp_path):
    fit = nelson_siegel()
    curve, kappa, theta = (
        fit.curve,
        np.array(fit.model.process.kappa),
        np.array(fit.model.process.theta),
    )
    means = theta + (curve.factors.iloc[-1] - theta) * -np.expm1(-10 * kappa) / (10 * kappa)
    (ten,) = curve.maturities.index[curve.maturities == 10]
    assert curve.expected[ten].iloc[-1] == pytest.approx(means.iloc[:2].sum(), abs=1e-10)
    assert curve.errors.loc[ten, "rmse"] < 10
    fit.report(tmp_path / "curve.html")
    assert "term premium" in (tmp_path / "curve.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_risk_neutral_scenarios_leave_the_level_without_drift():
    fit = nelson_siegel()
    longest, decay = fit.curve.maturities.index[-1], float(fit.params["decay"])
    level, slope, bend = fit.curve.factors.iloc[-1]
    later = level, np.exp(-5 * decay) * (slope + 5 * decay * bend), np.exp(-5 * decay) * bend
    paths = fit.simulate(5.0, paths=2000, measure="risk-neutral")[longest].iloc[-1]
    assert paths.mean() == pytest.approx(
        float(jd.bond_yield(fit.model, np.array(later), 30.0)), abs=1e-3
    )


@pytest.mark.slow
def test_one_state_with_a_price_of_risk():
    data = panel("mcculloch_kwon_1946_1991", start="1952")
    fit = jd.fit(jd.Vasicek, data, observed=jd.Yields(noise="common"))
    estimates = 0.01551208, 0.04265285, 0.02721392, -0.1794955, 0.005147432
    errors = 0.0017399, 0.13535, 0.0015571, 0.077181, 5.8533e-05
    np.testing.assert_allclose((fit.params.to_numpy() - estimates) / errors, 0, atol=0.05)
    assert fit.llf == pytest.approx(17480.8777, abs=0.01)


@pytest.mark.slow
def test_three_gaussian_factors():
    data = panel("fama_bliss_dra_1972_2000")
    fit = jd.fit(jd.gaussian_factors(3), data, observed=jd.Yields(noise="common"))
    assert fit.llf > 30158.79
    speeds = fit.model.process.risk_neutral_speeds
    np.testing.assert_allclose(speeds, [0.01030992, 0.807774, 2.004356], rtol=1e-3)


def test_the_sketch_finds_the_series_that_a_factor_should_follow():
    from jaxdiff._estimation.starts.restarts import LinearisedPanel, other_noises

    # Two series share an error, and this fit's factor follows them rather than the other three.
    random, noises = np.random.default_rng(0), np.array([0.1, 0.1, 0.15, 0.2, 0.2])
    series = np.cumsum(random.normal(size=(2000, 1)), axis=0) + random.normal(0, noises, (2000, 5))
    series[:, :2] += random.normal(size=(2000, 1))
    series[::7, 4] = np.nan
    errors = series - series[:, :1]
    found = other_noises(
        LinearisedPanel(series[:, :1], np.ones((5, 1)), errors), np.nanstd(errors, axis=0)
    )
    followed, sizes = next(iter(found.items()))
    assert followed == {2}
    np.testing.assert_allclose(sizes, np.hypot(noises, [1, 1, 0, 0, 0]), rtol=0.1)


@pytest.mark.slow
def test_a_start_that_follows_other_maturities_does_not_beat_the_automatic_one():
    data = panel("euro_aaa_zero_2004_2026")
    fit, merits = jd.fit(jd.AFNS, data, observed=jd.Yields()), []
    for followed in [0, 3, 6], [1, 4, 7], [1, 3, 5], [2, 4, 6]:
        noise = np.where(np.isin(np.arange(8), followed), 1e-4, 1e-3)
        start = jd.StateSpace(fit.model.process, jd.Yields(noise=noise))
        merits.append(jd.fit(start, data).llf)
    assert min(merits) < fit.llf - 1  # so there are several maxima
    assert max(merits) < fit.llf + 0.01
    assert "several maxima" in str(fit.summary())


@pytest.mark.slow
def test_a_model_of_positive_rates_says_that_negative_yields_are_beyond_it():
    with pytest.warns(jd.FitWarning, match="outside"):
        jd.fit(jd.CIR, panel("euro_aaa_zero_2004_2026"), observed=jd.Yields(noise="common"))


@pytest.mark.slow
def test_the_command_fits_the_treasurys_download(capsys):
    file = data_file("downloads/treasury_daily_rates.csv")
    status, out, _ = run(capsys, "curve", file, "--percent", "--kind", "par", "--json")
    assert status == 0
    assert json.loads(out)["errors_bp"]["10 Yr"]["rmse"] < 15


@pytest.mark.slow
def test_a_factor_that_has_no_memory_gets_a_caution():
    model = jd.StateSpace(jd.Vasicek(100.0, 0.05, 0.1), jd.Yields([0.01, 0.1], noise=1e-4))
    yields = jd.simulate(model, jax.random.key(0), n=60, dt=MONTH)
    with pytest.warns(jd.FitWarning, match="forgets its past within one step"):
        fit = jd.fit(model, yields, dt=MONTH, fixed={"price_of_risk": 0.0})
    assert fit.params["kappa"] == pytest.approx(100, abs=4 * fit.bse["kappa"])


@pytest.mark.slow
def test_the_shadow_rate_moves_with_wu_and_xias():
    names = ["3M", "6M", "1Y", "2Y", "3Y", "5Y", "7Y", "10Y"]
    panel = jd.read_table(data_file("panels/gsw_zero_1989_2017.csv"), columns=names, percent=True)
    model = jd.shadow_rate(jd.AFNS, lower_bound=0.0025)  # their floor
    ours = jd.fit(model, panel, observed=jd.Yields(noise="common")).curve.short_rate.to_period("M")
    theirs = jd.read(data_file("panels/wu_xia_shadow_rate_1990_2022.csv")).to_period("M")
    assert (ours["2010":"2013"] < 0).mean() > 0.8
    assert ours["2009":"2015"].corr(theirs) > 0.6
