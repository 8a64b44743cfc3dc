import csv
import io
import json

import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxdiff as jd
from tests.support import MONTH, HandCIR, cir_path, run, series, slow

pytestmark = pytest.mark.filterwarnings("ignore:.*(Feller|gave no estimate)")


def dated(values):
    return pd.Series(values, pd.date_range("1960", periods=len(values), freq="MS"))


def assert_same(fits, label, fit):
    assert fits.status[label] == fit.status.name == "converged"
    np.testing.assert_allclose((fits.params.loc[label] - fit.params) / fit.bse, 0, atol=1e-4)
    np.testing.assert_allclose(fits.bse.loc[label], fit.bse, rtol=1e-3)
    assert fits.llf[label] == pytest.approx(fit.llf, abs=1e-5, nan_ok=True)


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        (jd.CIR, {}),
        slow(HandCIR, {}),
        slow(jd.SeasonalVasicek, {}),
        slow(jd.Vasicek, {"observed": jd.Averaged(), "fixed": {"theta": 0.06}}),
    ],
)
def test_each_window_gets_the_answer_of_fit(model, settings):
    rates = dated(cir_path())
    fits = jd.rolling(model, rates, window=300, step=67, **settings)
    assert list(fits.params.index) == list(rates.index[[299, 366, 433, 500]])
    for first in 0, 134:
        assert_same(fits, rates.index[first + 299], jd.fit(model, rates[first:][:300], **settings))


@pytest.mark.slow
def test_columns_differ_in_length_and_gaps_and_a_bad_one_stops_nothing():
    frame = pd.DataFrame(
        {k: dated(cir_path(seed=i)) for i, k in enumerate(["whole", "late", "gaps"])}
    )
    frame.iloc[:150, 1] = frame.iloc[[20, 21, 300], 2] = np.nan
    frame = frame.assign(below=frame["whole"] - 0.05, flat=0.03, empty=np.nan)
    frame["rising"] = 0.01 * 1.01 ** np.arange(501) * (1 + frame["whole"] / 10)
    with pytest.warns(jd.FitWarning, match="1 of the 7 fits end on|3 of the 7 fits gave no"):
        fits = jd.fit_each(jd.Vasicek, frame.drop(columns="below").assign(text="a"))
    for name in "whole", "late", "gaps":
        assert_same(fits, name, jd.fit(jd.Vasicek, frame[name]))
    assert list(fits.status[3:]) == ["refused", "refused", "no_mean_reversion", "refused"]
    assert fits.params[3:].isna().all(axis=1).tolist() == [True, True, False, True]
    assert "constant" in fits.reason["flat"]
    assert "lie outside" in jd.fit_each(jd.CIR, frame[["whole", "below"]]).reason["below"]


def test_a_window_with_values_outside_the_domain_is_refused_alone():
    rates = dated(cir_path())
    rates.iloc[10] = -0.01
    fits = jd.rolling(jd.CIR, rates, window=300, step=67)
    assert list(fits.status) == ["refused", "converged", "converged", "converged"]
    assert "-0.01 on 1960-11-01" in fits.reason.iloc[0]
    line = jd.plot.rolling(fits, "sigma", ax=matplotlib.figure.Figure().subplots()).lines[0]
    np.testing.assert_array_equal(line.get_ydata(), fits.params["sigma"])


@pytest.mark.slow
def test_an_approximate_likelihood_is_refined_as_in_fit():
    paths = {"fine": cir_path(n=200), "coarse": cir_path(1.0, 0.06, 0.2, n=200, dt=1.0)}
    each = {
        k: jd.Observations(v, dt) for (k, v), dt in zip(paths.items(), (MONTH, 1.0), strict=True)
    }
    fits = jd.fit_each(HandCIR, each)
    assert fits.accuracy.max() < 0.05
    for name, data in each.items():
        assert_same(fits, name, fit := jd.fit(HandCIR, data))
    assert fit.method != jd.MLE(jd.Expansion(2))


def test_fitted_values_and_t_statistics_are_those_of_least_squares():
    rates = jd.example()[:"2007"]
    fit, x = jd.fit(jd.Vasicek, rates), rates.to_numpy()
    line = np.polyval(np.polyfit(x[:-1], x[1:], 1), x[:-1])
    np.testing.assert_allclose(fit.fittedvalues, line, rtol=1e-8)
    pd.testing.assert_series_equal(fit.resid, rates[1:] - line, check_names=False, check_freq=False)
    slope, covariance = np.polyfit(x[:-1], x[1:], 1, cov=True)
    error = np.sqrt(covariance[0, 0] * 193 / 195) / slope[0]  # of the slope's logarithm
    assert fit.tvalues["kappa"] == pytest.approx(-np.log(slope[0]) / error)
    assert fit.pvalues["kappa"] == pytest.approx(2 * stats.norm.sf(fit.tvalues["kappa"]))


@pytest.mark.slow
def test_fitted_values_over_regimes_that_share_their_drift():
    rates = series("fedfunds_monthly")
    fit = jd.fit(jd.switching(jd.Vasicek, "sigma"), rates)
    kappa, theta = fit.params[:2]
    want = theta + (rates[:-1] - theta) * np.exp(-kappa * MONTH)
    np.testing.assert_allclose(fit.fittedvalues, want, rtol=1e-9)


def test_scenarios_start_from_the_last_value_and_have_dates():
    rates = jd.example()[:"2007"]
    fit = jd.fit(jd.Vasicek, rates)
    paths, (kappa, theta, sigma) = fit.simulate(2, paths=20_000), fit.params
    assert list(paths.index) == list(pd.date_range("2008", periods=8, freq="QS"))
    assert paths.index.equals(fit.forecast(2, dates=True).index)
    spread = sigma * np.sqrt(-np.expm1(-4 * kappa) / (2 * kappa))
    law = stats.norm(theta + (rates.iloc[-1] - theta) * np.exp(-2 * kappa), spread)
    assert stats.kstest(paths.iloc[-1], law.cdf).pvalue > 0.001


def test_the_commands_write_csv_in_which_a_name_stays_text(capsys, tmp_path):
    file, names = tmp_path / "rates.csv", ["=SUM(A1)", "@home", "plain"]
    pd.DataFrame({k: dated(cir_path(seed=i)) for i, k in enumerate(names)}).to_csv(file)
    status, out, _ = run(capsys, "fit-each", file, "--csv", "-o", tmp_path / "fits.json")
    assert status == 0
    assert [row["series"] for row in csv.DictReader(io.StringIO(out))] == [
        "'=SUM(A1)",
        "'@home",
        "plain",
    ]
    rows = json.loads((tmp_path / "fits.json").read_bytes())["table"]
    assert [row["series"] for row in rows] == names
    assert rows[0]["sigma"] == pytest.approx(jd.fit(jd.CIR, cir_path(), dt=MONTH).params["sigma"])

    out = run(
        capsys, "rolling", file, "--column", "plain", "--window", 300, "--step", 67, "--json"
    )[1]
    assert json.loads(out)["table"][0]["date"] == "1984-12-01"
    assert run(capsys, "fit-each", file, "-o", file)[0] == 2

    arguments = "--example", "--end", 2007, "--model", "vasicek", "--horizon", 2, "--paths", 3
    lines = run(capsys, "scenarios", *arguments)[1].splitlines()
    assert (lines[0], lines[1][:10], len(lines)) == ("date,path1,path2,path3", "2008-01-01", 9)
