import functools
import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxdiff as jd
from jaxdiff._cli import main
from jaxdiff._data.reading.long import LongTable
from jaxdiff._data.reading.tables import Request
from tests.fitting import inputs
from tests.support import MONTH, HandCIR, HandOU

pytestmark = pytest.mark.filterwarnings("ignore::jaxdiff.FitWarning")


@functools.cache
def countries():
    """Vasicek paths from one first value, with random levels, and with dates of their own."""
    random, kept, found = np.random.default_rng(1), np.exp(-2 * MONTH), {}
    for i, level in enumerate(0.05 + 0.02 * random.normal(size=12)):
        path = [0.05]
        for shock in 0.02 * np.sqrt((1 - kept**2) / 4) * random.normal(size=30 + i):
            path.append(level + kept * (path[-1] - level) + shock)
        found[f"land {i}"] = pd.Series(path, pd.date_range(f"20{i:02}", periods=31 + i, freq="MS"))
    return found


@functools.cache
def fitted():
    return jd.fit(jd.Vasicek, countries() | {"brief": countries()["land 0"][:1]}, random=["theta"])


def laws(kappa, theta, spread, sigma):
    """Each path's errors, with the covariance that its level adds to them."""
    kept = np.exp(-kappa * MONTH)
    for x in map(np.asarray, countries().values()):
        own = sigma**2 * (1 - kept**2) / (2 * kappa) * np.eye(x.size - 1)
        yield x[1:] - theta - kept * (x[:-1] - theta), own + (spread * (1 - kept)) ** 2


def totals(values):
    return np.array([stats.multivariate_normal.logpdf(e, cov=c) for e, c in laws(*values)])


@pytest.mark.slow
def test_a_random_level_is_a_normal_mixed_model():
    fit = fitted()
    assert list(fit.params.index) == ["kappa", "theta", "sd(theta)", "sigma"]
    assert fit.llf == pytest.approx(totals(fit.params).sum(), abs=1e-6)
    kappa, theta, spread, _ = fit.params
    pull = spread**2 * -np.expm1(-kappa * MONTH)
    expected = [theta + pull * np.linalg.solve(c, e).sum() for e, c in laws(*fit.params)]
    np.testing.assert_allclose(fit.effects["theta"], [*expected, theta], rtol=1e-6)
    assert "left out: the subject 'brief'" in str(fit.summary())


@pytest.mark.slow
def test_errors_are_clustered_by_subject():
    fit = fitted()
    steps = 1e-4 * np.diag(fit.bse)
    scores = np.array([totals(fit.params + h) - totals(fit.params - h) for h in steps]).T
    influence = scores / (2 * steps.diagonal()) @ fit.cov_params().to_numpy()
    assert np.abs(influence.sum(axis=0) / fit.bse).max() < 0.01  # it is a maximum
    np.testing.assert_allclose(fit.cov_params("cluster"), 12 / 11 * influence.T @ influence, 1e-4)


@pytest.mark.slow
def test_residuals_and_forecasts_are_by_subject():
    fit, x = fitted(), countries()["land 3"]
    level, kept = fit.effects.loc["land 3", "theta"], np.exp(-fit.params["kappa"] * MONTH)
    means = level + kept * (x - level)
    pd.testing.assert_series_equal(
        fit.resid["land 3"],
        (x - means.shift())[1:],
        check_names=False,
        check_freq=False,
        check_index_type=False,
    )
    assert fit.forecast(MONTH).loc["land 3", "mean"].item() == pytest.approx(means.iloc[-1])


@pytest.mark.slow
def test_separate_levels_are_a_regression_with_a_constant_for_each_subject(tmp_path, capsys):
    table = pd.concat(countries(), names=["land", "date"]).rename("rate")
    table.sample(frac=1, random_state=0).to_csv(file := tmp_path / "long.csv")
    with pytest.raises(SystemExit, match="0"):
        main(["fit", str(file), "--model=vasicek", "--subject=land", "--separate=theta", "--json"])
    found = json.loads(capsys.readouterr().out)["params"]
    pairs = pd.DataFrame({"x": table, "x0": table.groupby("land").shift()}).dropna()
    centred = pairs - pairs.groupby("land").transform("mean")
    kept = centred["x"] @ centred["x0"] / (centred["x0"] @ centred["x0"])
    x, x0 = pairs.loc["land 7"].mean()
    assert found["kappa"] == pytest.approx(-np.log(kept) / MONTH, rel=1e-5)
    assert found["theta[land 7]"] == pytest.approx((x - kept * x0) / (1 - kept), rel=1e-5)


@pytest.mark.slow
def test_a_spread_that_runs_to_zero_is_an_edge():
    first = countries()["land 0"]
    fit = jd.fit(jd.Vasicek, dict.fromkeys(range(12), countries()["land 11"]), random=["theta"])
    assert fit.status is jd.Status.on_boundary
    assert fit.llf == pytest.approx(12 * jd.fit(jd.Vasicek, countries()["land 11"]).llf, abs=0.01)
    with pytest.raises(jd.ModelError, match="boundary"):
        fit.lr_test({"sd(theta)": 0})
    with pytest.raises(jd.DataError, match="need subjects"):
        jd.fit(jd.Vasicek, first, random=["theta"])


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"random": ["level"]}, "random names 'level'"),
        ({"random": ["theta"], "separate": ["theta"]}, "cannot be both"),
        ({"method": jd.GMM()}, "needs one series"),
    ],
)
def test_what_subjects_cannot_have_is_refused(settings, words):
    with pytest.raises(jd.ModelError, match=words):
        jd.fit(jd.Vasicek, countries(), **settings)


def test_the_limits_are_refused_at_once():
    def subjects(count):
        return pd.Series(np.arange(2.0 * count), pd.MultiIndex.from_product([range(count), [0, 1]]))

    with pytest.raises(jd.DataError, match="limit is 100,000"):
        jd.fit(jd.Vasicek, subjects(100_001))
    with pytest.raises(jd.ModelError, match="limit is 500"):
        jd.fit(jd.Vasicek, subjects(501), separate=["theta"])
    with pytest.raises(jd.ModelError, match="limit is 6"):
        jd.fit(
            jd.Bates,
            subjects(3) + 1,
            random=["mu", "kappa", "theta", "sigma", "rho", "mean", "spread"],
        )
    with pytest.raises(jd.DataError, match="one series"):
        jd.rolling(jd.Vasicek, subjects(9), window=5, dt=1)


def test_years_and_months_are_one_series():
    x = countries()["land 11"]
    by_month = x.groupby([x.index.year, x.index.month]).mean()
    assert jd.fit(jd.Vasicek, by_month, dt=MONTH).llf == pytest.approx(jd.fit(jd.Vasicek, x).llf)


@pytest.mark.slow
def test_pooling_removes_most_of_the_speeds_bias():
    how = {"n": 60, "dt": MONTH, "replications": 32, "subjects": 20, "random": {"theta": 0.02}}
    study = jd.study(jd.Vasicek(0.5, 0.05, 0.02), jd.MLE(), **how)
    assert abs(study.estimates["kappa"].mean() - 0.5) < 0.2 * 4 / 5  # one series' is 4/span


@pytest.mark.slow
def test_the_neuronal_paths():
    fit = jd.fit(jd.Vasicek, inputs.neurons(), random=["theta"])
    np.testing.assert_allclose(fit.params, [37.6916, 0.01009997, 0.00159096, 0.0136455], rtol=1e-4)
    assert fit.llf == pytest.approx(3492742.163, abs=0.01)


@pytest.mark.slow
def test_theophylline():
    fit = inputs.theophylline()
    expected = [0.0855119, 1.61753, 0.6592, 0.0396883, 0.1675, 0.7082]
    assert np.abs((fit.params - expected) / fit.bse).max() < 0.02
    assert fit.llf == pytest.approx(-177.7399, abs=0.01)
    (ka, clearance), ke, t = fit.effects.loc[1], fit.params["ke"], fit.states().loc[1].index
    curve = 4.02 * ke * ka / clearance / (ka - ke) * (np.exp(-ke * t) - np.exp(-ka * t))
    np.testing.assert_allclose(fit.states().loc[1, "state"], curve, atol=1e-6)


def test_a_covariate_by_numbers_is_not_taken_for_one_by_subject():
    data = pd.Series(np.arange(24.0) % 5, pd.MultiIndex.from_product([range(4), range(6)]))
    with pytest.raises(jd.DataError, match="by subject or by time"):
        jd.fit(inputs.Follows, data, covariates={"policy": pd.Series(np.arange(6.0))})


@pytest.mark.slow
def test_a_stationary_start_counts_the_first_value_under_noise():
    values = {"theta": 0.05, "sd(theta)": 0.02, "sigma": 0.02, "noise": 0.002}
    how = {"random": ["theta"], "observed": jd.Noisy(), "initial": "stationary", "fixed": values}
    fit, total = jd.fit(jd.Vasicek, countries(), **how), 0.0
    for x in countries().values():
        lags, kappa = np.abs(np.subtract.outer(*[np.arange(x.size)] * 2)), fit.params["kappa"]
        covariance = 0.02**2 * (1 + np.exp(-kappa * MONTH * lags) / (2 * kappa))
        total += stats.multivariate_normal.logpdf(x - 0.05, cov=covariance + 0.002**2 * (lags == 0))
    assert fit.llf == pytest.approx(total, abs=1e-4)


def test_a_long_tables_dates_may_be_a_spreadsheets_days(tmp_path):
    (file := tmp_path / "long.csv").write_text("land,date,rate\nA,36906,3\nA,36937,4\n")
    found = LongTable(file, "land", Request(["land"], None, None, False)).frame("date", ["rate"])
    assert list(found.loc["A"].index) == list(pd.to_datetime(["2001-01-15", "2001-02-15"]))


def far_apart():
    """Short paths around levels of their own, with steps too long for two terms of an expansion."""
    random, kept = np.random.default_rng(2), np.exp(-1.5 / 4)
    levels, shocks = 3 + 0.4 * random.normal(size=25), 0.29 * random.normal(size=(20, 25))
    rows = [shocks[0]]
    for shock in shocks[1:]:
        rows.append(kept * rows[-1] + np.sqrt(1 - kept**2) * shock)
    return pd.DataFrame((levels + np.array(rows)).T, columns=np.arange(20) / 4)


@pytest.mark.slow
def test_a_users_linear_class_with_a_random_level_from_its_stationary_law():
    paths = far_apart()
    fit = jd.fit(HandOU, paths.stack(), random=["a"], initial="stationary")
    a, spread, b, sigma = fit.params[["a", "sd(a)", "b", "sigma"]]
    lags = np.abs(np.subtract.outer(*[paths.columns.to_numpy()] * 2))
    covariance = sigma**2 / (2 * b) * np.exp(-b * lags) + (spread / b) ** 2
    expected = stats.multivariate_normal(np.full(20, a / b), covariance).logpdf(paths).sum()
    assert fit.accuracy < 1e-6
    assert fit.llf == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_an_expansion_under_random_effects_takes_more_terms_and_no_grid():
    own, exact = (jd.fit(m, far_apart().stack(), random=["theta"]) for m in (HandCIR, jd.CIR))
    assert own.accuracy < 0.05
    assert ((own.params - exact.params) / exact.bse).abs().max() < 0.05


def test_subjects_with_no_stationary_law_cannot_start_from_it():
    with pytest.raises(jd.ModelError, match="no stationary law"):
        jd.fit(jd.from_formulas("m", "s"), far_apart().stack(), random=["m"], initial="stationary")
