"""Averages, noise and regimes. The figures are from statsmodels and from filters in NumPy."""

import functools
import json

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdiff as jd
from tests.support import MONTH, HandCIR, assert_fit, cir_path, data_file, run, series

VASICEK = jd.Vasicek(0.8, 0.06, 0.03)


@functools.cache
def averaged():
    return jd.fit(jd.Vasicek, series("fedfunds_monthly"), observed=jd.Averaged())


@functools.cache
def regimes():
    return jd.fit(jd.switching(jd.Vasicek, "sigma"), series("fedfunds_monthly"))


def given_the_first(values, covariance):
    law = stats.multivariate_normal(np.full(values.size, 0.06), covariance)
    return law.logpdf(values) - stats.norm.logpdf(values[0], 0.06, covariance[0, 0] ** 0.5)


def test_noise_at_unequal_steps_is_one_large_normal_law():
    times = np.cumsum(np.random.default_rng(0).uniform(0.02, 0.3, 40))
    values, model = cir_path()[:40], jd.StateSpace(VASICEK, jd.Noisy(0.004))
    covariance = 0.03**2 / 1.6 * np.exp(-0.8 * np.abs(times[:, None] - times[None]))
    expected = given_the_first(values, covariance + 0.004**2 * np.eye(40))
    data = jd.Observations(values, times=times)
    assert jd.log_likelihood(model, data) == pytest.approx(expected, abs=1e-6)
    on_grid = jd.log_likelihood(model, data, density=jd.GridFilter())
    assert on_grid == pytest.approx(expected, abs=1e-4)


def test_a_gap_in_averages_is_a_missing_period():
    months, a = np.delete(np.arange(30), [7, 8, 20]), 0.8 * MONTH
    lags = np.abs(months[:, None] - months[None])
    between, own = np.exp(-a * (lags - 1)) * np.expm1(-a) ** 2, 2 * (a + np.expm1(-a))
    covariance = 0.03**2 / 1.6 / a**2 * np.where(lags, between, own)
    values = cir_path()[months]
    found = jd.log_likelihood(
        jd.StateSpace(VASICEK, jd.Averaged()), jd.Observations(values, times=months * MONTH)
    )
    assert found == pytest.approx(given_the_first(values, covariance), abs=1e-6)


def test_the_federal_funds_rate_as_averages():
    estimates, errors = (0.3508516, 0.07121714, 0.02625127), (0.13871, 0.0125, 0.00090675)
    assert_fit(averaged(), estimates, errors, 1601.3574)
    assert "exact, by the Kalman filter" in str(averaged().summary())


def test_a_plain_fit_says_when_its_data_looks_averaged():
    assert "Averaged()" in str(jd.fit(jd.Vasicek, series("fedfunds_monthly")).summary())
    assert "Averaged()" not in str(jd.fit(jd.Vasicek, cir_path(), dt=MONTH).summary())


def test_the_command_takes_what_is_observed(capsys):
    arguments = "fit", data_file("series/fedfunds_monthly.csv"), "--percent", "--model", "vasicek"
    status, out, _ = run(capsys, *arguments, "--observed", "averaged", "--json")
    assert (status, json.loads(out)["llf"]) == (0, pytest.approx(1601.3574, abs=0.01))
    status, _, err = run(capsys, *arguments, "--observed", "blurred")
    assert status == 2
    assert "averaged, noisy" in err


def test_regimes_of_volatility():
    estimates = 0.06618694, 0.10099065, 0.008429351, 0.04827297, 0.3130952, 1.401222
    errors = 0.087891, 0.063396, 0.00049547, 0.0048122, 0.14581, 0.66762
    assert_fit(regimes(), estimates, errors, 1801.8197)
    assert list(regimes().params.index[2:]) == ["sigma[0]", "sigma[1]", "rates[0,1]", "rates[1,0]"]
    chances = regimes().states()
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    assert chances.loc["1980-05-01", "regime[1]"] > 0.99  # the rate fell by six points


@pytest.mark.slow
def test_noise_in_daily_rates():
    fit = jd.fit(jd.Vasicek, series("dff_daily")["1985":"1994"], observed=jd.Noisy())
    estimates = 3.162676, 0.06170507, 0.05243436, 0.001276771
    assert_fit(fit, estimates, (0.80968, 0.0052503, 0.0015105, 9.1947e-05), 15755.9399)
    assert (fit.states(spread=True) <= fit.states(False, spread=True) + 1e-12).all().all()


@pytest.mark.slow
def test_a_noise_that_runs_to_zero_leaves_the_plain_fit():
    fit = jd.fit(jd.Vasicek, series("fedfunds_monthly"), observed=jd.Noisy())
    assert fit.params["noise"] == 0
    assert np.isnan(fit.bse["noise"])
    np.testing.assert_allclose(fit.bse.iloc[:3], (0.1182, 0.01431, 0.0007697), rtol=2e-3)
    assert "noise is zero" in str(fit.summary())


@pytest.mark.slow
@pytest.mark.parametrize("model", [jd.CIR, HandCIR])
def test_a_noisy_square_root_process(model):
    noisy = jd.StateSpace(model(0.25, 0.07, 0.06), jd.Noisy(0.002))
    found = jd.log_likelihood(noisy, jd.Observations(series("fedfunds_monthly")))
    assert found == pytest.approx(1639.94668, abs=0.01)


class InPercent(jd.Measurement):
    noise: float = jd.parameter(lower=0)

    def observe(self, process, x, t):
        return jnp.array([100 * x])


def test_a_measurement_of_ones_own():
    values = cir_path()[:40]
    plain = jd.log_likelihood(
        jd.StateSpace(VASICEK, jd.Noisy(0.004)), jd.Observations(values, MONTH)
    )
    scaled = jd.log_likelihood(
        jd.StateSpace(VASICEK, InPercent(0.4)), jd.Observations(100 * values, MONTH)
    )
    assert scaled == pytest.approx(float(plain) - 39 * np.log(100), abs=1e-6)


@pytest.mark.slow
def test_hidden_and_plain_models_are_ranked_together(tmp_path):
    models = jd.Vasicek, jd.StateSpace(jd.Vasicek, jd.Averaged()), jd.switching(jd.Vasicek, "sigma")
    ranking = jd.compare(models, series("fedfunds_monthly"))
    np.testing.assert_allclose(ranking.table()["llf"], (1801.82, 1601.357, 1566.467), atol=0.01)
    ranking.report(tmp_path / "report.html")
    assert "SwitchingVasicek" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_scenarios_agree_with_the_exact_forecast():
    paths, exact = averaged().simulate(1.0, paths=4000), averaged().forecast(1.0, dates=True)
    assert list(paths.index) == list(exact.index)
    assert str(paths.index[-1].date()) == "1999-12-01"
    np.testing.assert_allclose(paths.quantile(0.75, axis=1), exact["75%"], atol=1.5e-3)


@pytest.mark.slow
def test_intervals_for_the_volatility_of_averages_cover():
    truth = jd.Vasicek(0.5, 0.06, 0.02)
    found = jd.study(
        truth, {"MLE": jd.MLE()}, n=240, dt=MONTH, replications=400, observed=jd.Averaged()
    )
    assert 0.92 <= found.table().loc[("MLE", "sigma"), "coverage"] <= 0.975


@pytest.mark.slow
def test_a_posterior_integrates_the_states_out():
    data = series("fedfunds_monthly")
    draws = jd.sample(jd.Vasicek, data, observed=jd.Averaged(), draws=500, chains=2).draws
    assert draws["sigma"].mean() == pytest.approx(0.02625, abs=3e-4)


def test_what_cannot_be_filtered_is_refused():
    with pytest.raises(jd.ModelError, match="MLE"):
        jd.fit(jd.CIR, cir_path(), jd.GMM(), dt=MONTH, observed=jd.Noisy())
    with pytest.raises(jd.ModelError, match="Kalman"):
        jd.fit(jd.CIR, cir_path(), jd.MLE(jd.GridFilter()), dt=MONTH, observed=jd.Averaged())
    with pytest.raises(jd.ModelError, match="kappa, theta, sigma"):
        jd.switching(jd.CIR, "gamma")


class Tabulated(jd.Measurement):
    noise: float = jd.parameter(lower=0)

    def observe(self, process, x, t):
        knots = jnp.linspace(-1, 3, 9)
        return x + 0.1 * jnp.interp(x, knots, jnp.sin(knots))


@pytest.mark.slow
def test_a_measurement_with_kinks_has_a_maximum():
    random, x = np.random.default_rng(0), np.ones(240)
    for i in range(1, 240):
        x[i] = 1 + 0.85 * (x[i - 1] - 1) + 0.15 * random.normal()
    values = x + 0.08 * random.normal(size=240)
    values[[5, 6, 100]] = np.nan
    fit = jd.fit(jd.Vasicek, values, dt=0.1, observed=Tabulated(0.08))
    assert fit.converged
    assert fit.params["kappa"] == pytest.approx(-10 * np.log(0.85), abs=2 * fit.bse["kappa"])
    assert fit.params["noise"] == pytest.approx(0.08, abs=2 * fit.bse["noise"])
