import functools

import numpy as np
import pytest
from scipy import stats

import jaxdiff as jd
from jaxdiff._inference.goodness import _anderson_darling_tail
from tests.support import MONTH, HandCIR, cir_path, series

PATH = cir_path(n=500)


@functools.cache
def fitted(model=jd.Vasicek, **fixed):
    return jd.fit(model, PATH, dt=MONTH, fixed=fixed)


def test_vasiceks_expected_information_in_closed_form():
    kappa, sigma, dt = 0.5, 0.02, 0.25
    slope = np.exp(-kappa * dt)
    rest = 1 - slope**2
    by_kappa = 2 * dt * slope**2 / rest - 1 / kappa  # of the log variance
    want = [
        [(dt * slope) ** 2 / rest + by_kappa**2 / 2, 0, by_kappa / sigma],
        [0, (1 - slope) ** 2 * 2 * kappa / (sigma**2 * rest), 0],
        [by_kappa / sigma, 0, 2 / sigma**2],
    ]
    got = jd.fisher_information(jd.Vasicek(kappa, 0.06, sigma), dt=dt)
    np.testing.assert_allclose(got, want, rtol=1e-6, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "method", "want"),
    [
        ((0.5, 0.06, 0.08), jd.MLE(), (0.00153, 0.0264, 0.00144)),  # corrected by simulation
        ((0.5, 0.06, 0.08), jd.LeastSquares(variance="regression"), (0.0016, 0.0282, 0.0016)),
        ((2.5, 0.04, 0.2), jd.LeastSquares("diffusion"), (0.0121, 0.3038, 0.0121)),
        ((0.5, 0.05, 0.25), jd.LeastSquares("quasi"), (0.0014, 0.0350, 0.0060)),
    ],
    ids=repr,
)
def test_overbeck_and_rydens_table_4(truth, method, want):
    covariance = jd.asymptotic_covariance(jd.CIR(*truth), method, n=2500, dt=1).to_numpy()
    slopes = np.array([[truth[1], truth[0], 0], [-1, 0, 0], [0, 0, 1]])
    np.testing.assert_allclose(
        np.diag(slopes @ covariance @ slopes.T) ** 0.5, want, rtol=0.005, atol=5e-5
    )


@pytest.mark.slow
def test_the_kinds_of_covariance_agree_under_a_true_model():
    fit = jd.fit(jd.CIR, cir_path(2.0, n=8000), dt=MONTH)
    for kind in "opg", "sandwich", "expected":  # to a few times √(2/n) for a fourth moment
        np.testing.assert_allclose(np.diag(fit.cov_params(kind)) ** 0.5, fit.bse, rtol=0.06)


def test_the_sandwich_is_whites_for_vasiceks_slope():
    fit, centred = fitted(), PATH[:-1] - PATH[:-1].mean()
    errors = PATH[1:] - np.polyval(np.polyfit(PATH[:-1], PATH[1:], 1), PATH[:-1])
    got = fit.delta(lambda m: 2.718281828459045 ** (-m.kappa * MONTH), kind="sandwich")
    assert got.bse[0] == pytest.approx(np.linalg.norm(centred * errors) / (centred @ centred))


def test_tests_of_fixed_values_and_nested_fits():
    fit = fitted()
    null = {"sigma": fit.params["sigma"] * 1.05}
    nested = fitted(**null)
    ratio = fit.lr_test(null)
    assert ratio == pytest.approx(fit.lr_test(nested))
    assert ratio.statistic == pytest.approx(2 * (fit.llf - nested.llf))
    assert ratio.pvalue == pytest.approx(stats.chi2.sf(ratio.statistic, 1))
    assert fit.wald_test(nested).statistic == pytest.approx(
        (0.05 * fit.params / fit.bse)["sigma"] ** 2
    )
    assert fit.score_test(null).statistic == pytest.approx(ratio.statistic, rel=0.1)  # 1 + O(5%)
    for wrong, words in [
        ({"sigma": 0}, "boundary"),
        ({"gamma": 1}, "no free"),
        (fit, "not nested"),
    ]:
        with pytest.raises(jd.ModelError, match=words):
            fit.lr_test(wrong)


def test_profile_intervals_invert_the_likelihood_ratio():
    fit = fitted()
    for end in fit.conf_int(method="profile").loc["kappa"]:
        assert 2 * (fit.llf - fitted(kappa=end).llf) == pytest.approx(
            stats.chi2.ppf(0.95, 1), abs=1e-4
        )
    assert fit.profile("kappa").max() == pytest.approx(fit.llf)


@pytest.mark.filterwarnings("ignore:.*Feller")
def test_an_interval_that_the_data_does_not_close_runs_to_the_bound():
    ends = jd.fit(jd.CIR, jd.example()).conf_int(method="profile")
    assert (ends.lower["kappa"], ends.upper["theta"]) == (0, np.inf)


def test_the_summary_gives_the_half_life_and_warns_of_a_short_span():
    fit = jd.fit(jd.CIR, series("fedfunds_monthly"))
    row = fit.summary().tables[0].loc["half-life"]
    np.testing.assert_allclose(
        row.iloc[:2], np.log(2) / 0.2189404 * np.array([1, 0.105 / 0.2189404]), rtol=1e-3
    )
    assert "biased upward" in " ".join(fit.summary().notes)


def test_the_bootstrap_finds_the_bias_of_the_speed():
    result = fitted().bootstrap(640)
    assert result.bias["kappa"] == pytest.approx(
        4 / (500 * MONTH), abs=4 * result.estimates.kappa.sem() + 0.01
    )
    assert result.bse["sigma"] == pytest.approx(fitted().bse["sigma"], rel=4 / 1280**0.5)
    assert result.conf_int().lower["kappa"] < result.corrected["kappa"] < result.params["kappa"]


@pytest.mark.parametrize(
    ("model", "distance", "anderson", "pearson"),
    [(jd.Vasicek, 0.08468, 1.5053, (9.461, 14.8156, 31.3404)),
     (jd.CIR, 0.04526, 0.2837, (0.7376, 1.9078, 12.9007)),
     (jd.ThreeHalves, 0.17066, 5.2042, (29.8865, 35.0993, 43.8227))],
)  # fmt: skip
def test_fergusson_and_platens_statistics(model, distance, anderson, pearson):
    fit = jd.fit(model, series("shiller_1y_annual"))
    for bins, want in zip([5, 10, 20], pearson, strict=True):
        got = fit.goodness_of_fit(bins).statistic.iloc[:3]
        np.testing.assert_allclose(got, [distance, anderson, want], rtol=2e-4)


def test_anderson_darling_at_its_published_critical_values():
    got = [_anderson_darling_tail(value) for value in (1.933, 2.492, 3.878)]
    np.testing.assert_allclose(got, [0.10, 0.05, 0.01], rtol=2e-3)


def test_the_tests_reject_a_wrong_model_and_not_a_true_one():
    assert fitted().goodness_of_fit(bootstrap=64).pvalue["serial_squares"] == 1 / 65
    assert fitted(jd.CIR).goodness_of_fit().pvalue.min() > 0.01


def test_forecasts_against_vasiceks_law():
    fit = fitted()
    kappa, theta, sigma = fit.params
    law = stats.norm(
        theta + (PATH[-1] - theta) * np.exp(-2 * kappa),
        sigma * (-np.expm1(-4 * kappa) / (2 * kappa)) ** 0.5,
    )
    got = fit.forecast(2, [0.05, 0.95])
    assert got.index[-1] == 2
    np.testing.assert_allclose(got.iloc[-1], [law.mean(), *law.ppf([0.05, 0.95])], rtol=3e-8)
    wider = fit.forecast(2, [0.05, 0.95], uncertainty=True).iloc[-1]
    assert 1 < (wider["95%"] - wider["5%"]) / np.ptp(law.ppf([0.05, 0.95])) < 1.2


@pytest.mark.slow
def test_a_users_model_is_forecast_by_simulation():
    exact, simulated = (fitted(model).forecast(1).iloc[-1] for model in (jd.CIR, HandCIR))
    np.testing.assert_allclose(simulated, exact, rtol=0.03)
