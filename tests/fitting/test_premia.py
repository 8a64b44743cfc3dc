"""Term premia against Vasicek's formulas, and against the New York Fed's series."""

import dataclasses
import functools
import json

import jax
import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from jaxdiff._cli.premia import PremiaOptions, write_premia
from tests.support import MONTH, compilations, data_file, run

pytestmark = pytest.mark.slow


class TwoSpeeds(jd.Diffusion):
    """Vasicek's model, with a speed and a level of its own for prices."""

    kappa: float = jd.parameter(lower=0)
    theta: float = jd.parameter()
    sigma: float = jd.parameter(lower=0)
    speed: float = jd.parameter(lower=0)
    level: float = jd.parameter()

    def drift(self, x, t):
        return self.kappa * (self.theta - x)

    def diffusion(self, x, t):
        return self.sigma

    def risk_neutral_drift(self, x, t):
        return self.speed * (self.level - x)


SEEN = jd.StateSpace(TwoSpeeds(0.5, 0.04, 0.015, 0.2, 0.07), jd.Yields([1, 5, 10], noise=0.002))
SPANS = {"maturities": [7.5, 5], "start": [0, 5]}


@functools.cache
def panel():
    values = jd.simulate(SEEN, jax.random.key(0), n=120, dt=MONTH)
    return pd.DataFrame(values, pd.date_range("2000", periods=121, freq="ME"), ["1Y", "5Y", "10Y"])


@functools.cache
def fit():
    return jd.fit(SEEN, panel()[:-1])


def by_formula(params, x):
    """The fitted rates, the expected ones and the premia, for 7.5 years and for five in five."""
    kappa, theta, sigma, speed, level = params[:5]
    years = np.array([[7.5, 5, 10]])
    b, x = -np.expm1(-speed * years) / speed, np.asarray(x).reshape(-1, 1)
    priced = b * x + (level - sigma**2 / (2 * speed**2)) * (years - b)
    priced += (sigma * b) ** 2 / (4 * speed)
    expected = theta * years - (x - theta) * np.expm1(-kappa * years) / kappa
    rates = [np.c_[v[:, 0] / 7.5, (v[:, 2] - v[:, 1]) / 5] for v in (priced, expected)]
    return np.hstack([*rates, rates[0] - rates[1]])


@pytest.mark.parametrize("smoothed", [True, False])
def test_rates_and_errors_are_those_of_the_formulas(smoothed):
    table = fit().curve.term_premia(**SPANS, smoothed=smoothed)
    params, x = fit().params.to_numpy(), fit().states(smoothed)
    assert list(table["premium"]) == ["7.5Y", "5Y5Y"]
    np.testing.assert_allclose(table.iloc[:, :6], by_formula(params, x), atol=1e-9)
    steps = 1e-6 * np.eye(params.size)
    slopes = np.array([by_formula(params + h, x) - by_formula(params - h, x) for h in steps]) / 2e-6
    variances = np.einsum("idk,ij,jdk->dk", slopes, fit().cov_params(), slopes)
    np.testing.assert_allclose(table["premium_bse"], variances[:, 4:] ** 0.5, rtol=1e-5)


def test_a_further_month_revises_nothing_in_real_time_and_compiles_nothing():
    before, later = fit().curve.term_premia(**SPANS, smoothed=False), fit().append(panel()[-1:])
    with compilations() as seen:
        after = later.curve.term_premia(**SPANS, smoothed=False)
    assert not seen
    assert after.index[-1] == panel().index[-1]
    np.testing.assert_allclose(after[:-1], before, rtol=1e-10)


def overstating(bias):
    """A bootstrap whose speeds are too high by so much on average."""
    estimates = pd.DataFrame([fit().params] * 3)
    estimates["kappa"] += [bias / 2, 3 * bias / 2, np.nan]
    return jd.Bootstrap(fit().params, estimates)


def test_the_correction_slows_the_physical_speed_and_keeps_it_positive():
    params, x = fit().params.to_numpy(), fit().states()
    table = fit().curve.term_premia(**SPANS, bootstrap=overstating(0.6 * params[0]))
    want = by_formula([0.4 * params[0], *params[1:]], x)
    np.testing.assert_allclose(table.iloc[:, :6], want, atol=1e-9)
    with pytest.warns(jd.FitWarning, match="33% of it"):
        table = fit().curve.term_premia(**SPANS, bootstrap=overstating(3 * params[0]))
    want = by_formula([0.01 * params[0], *params[1:]], x)
    np.testing.assert_allclose(table.iloc[:, :6], want, atol=1e-9)
    assert table.attrs["share_of_bias_removed"] == pytest.approx(0.33)


def test_bad_requests_are_refused():
    for maturities, start in (-1, 0), (120, 0), (np.nan, 0), ([], 0), (0, 5), ([1, 2], [1, 2, 3]):
        with pytest.raises(jd.DataError, match="maturit"):
            fit().curve.term_premia(maturities, start=start)
    for wrong in 200, dataclasses.replace(overstating(0.1), params=2 * fit().params):
        with pytest.raises(jd.ModelError, match="from this fit"):
            fit().curve.term_premia(bootstrap=wrong)


def test_the_files_hold_premia_and_forecasts(tmp_path, capsys):
    for name in "out.csv", "out.json":
        write_premia(fit(), PremiaOptions(tmp_path / name, "7.5,5in5", real_time=True))
    assert not capsys.readouterr().out
    table = pd.read_csv(tmp_path / "out.csv")
    records = json.loads((tmp_path / "out.json").read_text())["table"]
    pd.testing.assert_frame_equal(table, pd.DataFrame(records), check_dtype=False)
    x, (kappa, theta, _, speed, _) = fit().states(False).iloc[:, 0], fit().params[:5]
    premia = table.set_index("maturity").loc["5Y5Y", "premium"]
    np.testing.assert_allclose(premia, by_formula(fit().params.to_numpy(), x)[:, 5], atol=1e-9)
    means = table.dropna(subset="forecast_mean").query("maturity == '10Y'")
    assert means.date.iloc[-1] == "2010-12-31"
    rates = theta + (x.iloc[-1] - theta) * np.exp(-kappa * MONTH * np.arange(1, 13))
    loading = -np.expm1(-10 * speed) / (10 * speed)
    np.testing.assert_allclose(np.diff(means.forecast_mean), loading * np.diff(rates), rtol=1e-6)


@pytest.mark.parametrize("flags", [["--at", "5"], ["-o", "out.csv", "--at", "5in"]])
def test_the_command_refuses_bad_flags_before_it_reads(capsys, flags):
    status, _, error = run(capsys, "curve", "absent.csv", *flags)
    assert status == 2
    assert "--at" in error


def test_three_gaussian_factors_follow_the_new_york_fed(tmp_path, capsys):
    """Two estimators of one model on one sample differ by less than the error of either."""
    file = data_file("panels/acm_term_premia_1961_2025.csv")
    theirs = pd.read_csv(file, index_col="date") / 100
    theirs[[f"ACMY{years:02}" for years in (1, 2, 3, 5, 7, 10)]].to_csv(tmp_path / "in.csv")
    flags = "--model", "gaussian-factors:3", "--noise", "common", "--at", "10,5in5", "--horizon", 0
    assert run(capsys, "curve", tmp_path / "in.csv", *flags, "-o", tmp_path / "out.csv")[0] == 0
    table = pd.read_csv(tmp_path / "out.csv", index_col=["maturity", "date"])
    for name, want in ("10Y", theirs.ACMTP10), ("5Y5Y", 2 * theirs.ACMTP10 - theirs.ACMTP05):
        ours = table.loc[name]
        assert ours.premium.corr(want) > 0.95
        assert ((ours.premium - want) ** 2).mean() ** 0.5 < ours.premium_bse.mean() / 2


def test_a_saved_curve_is_updated_and_published_on_the_command_line(tmp_path, capsys):
    file, saved, out = tmp_path / "in.csv", tmp_path / "curve.jaxdiff", tmp_path / "out.csv"
    panel().to_csv(file)
    flags = "--model", "vasicek", "--noise", "common", "--end", "2009", "--save", saved
    assert run(capsys, "curve", file, *flags)[0] == 0
    before = jd.load(saved)
    flags = "--at", 10, "--horizon", 0, "--real-time"
    assert run(capsys, "update", saved, file, *flags, "-o", out)[1].startswith("Added 1 date.")
    premia = pd.read_csv(out).premium
    np.testing.assert_allclose(
        premia[:-1], before.curve.term_premia(10, smoothed=False).premium["10Y"]
    )
    assert run(capsys, "curve", saved, *flags, "-o", out)[0] == 0
    np.testing.assert_allclose(pd.read_csv(out).premium, premia)
    assert run(capsys, "curve", saved, "--kind", "par")[0] == 2
