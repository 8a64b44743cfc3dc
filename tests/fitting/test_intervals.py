"""Intervals that the likelihood bears out, and errors that allow for a wrong model."""

import functools
import warnings

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxdiff as jd
from tests.support import MONTH


def printed(fit):
    return fit.summary().tables[0][["95% lower", "95% upper"]]


@functools.cache
def averaged():
    return jd.fit(jd.CIR, jd.example(), observed=jd.Averaged())


def test_a_level_that_any_value_fits_is_not_given_walds_interval():
    rates = jd.example()[:"2007"]
    x0, x = rates.to_numpy()[:-1], rates.to_numpy()[1:]

    def deviance(theta):  # of a regression through that level
        def squares(*columns):
            return np.linalg.lstsq(np.column_stack(columns), x - theta)[1].item()

        return x.size * np.log(squares(x0 - theta) / squares(x0, np.ones_like(x0)))

    ends = [optimize.brentq(lambda v: deviance(v) - 3.8415, 0.055, far) for far in (-1, 1)]
    fit = jd.fit(jd.Vasicek, rates)
    np.testing.assert_allclose(printed(fit).loc[["theta", "long-run mean"]], [ends] * 2, atol=1e-3)
    assert fit.conf_int().loc["theta", "upper"] == pytest.approx(0.055 + 1.96 * 0.012, abs=2e-3)
    np.testing.assert_allclose(printed(fit).loc["sigma"], fit.conf_int().loc["sigma"])
    assert "theta is not determined" in str(jd.fit(jd.Vasicek, jd.example()).summary())


@pytest.mark.slow
def test_the_level_of_the_averaged_example_is_not_determined():
    assert printed(averaged()).loc["theta", "95% upper"] > 0.06
    assert "theta is not determined" in str(averaged().summary())


@pytest.mark.slow
def test_a_restricted_search_leaves_a_level_that_is_nearly_zero():
    held = jd.fit(jd.CIR, jd.example(), observed=jd.Averaged(), fixed={"kappa": 0.09})
    fit = averaged()
    scale = (fit.cov_params("sandwich") / fit.cov_params("hessian")).loc["kappa", "kappa"]
    expected = 2 * (fit.llf - held.llf) / scale
    assert fit.lr_test({"kappa": 0.09}).statistic == pytest.approx(expected, abs=2e-3)


@pytest.mark.slow
def test_a_quasi_likelihoods_tests_are_scaled_by_the_sandwich():
    fit = averaged()
    near = {"sigma": fit.params["sigma"] + 0.05 * fit.bse["sigma"]}  # where all three tests agree
    for test in fit.lr_test, fit.score_test:
        assert test(near).statistic == pytest.approx(0.05**2, rel=0.1)
    assert fit.llf - fit.profile("sigma", [near["sigma"]]).item() == pytest.approx(0.00125, rel=0.1)
    count = np.trace(np.linalg.solve(fit.cov_params("hessian"), fit.cov_params("sandwich")))
    assert fit.tic == pytest.approx(2 * count - 2 * fit.llf)
    assert "TIC" in fit.summary().facts


def spells(seed):
    """Six hundred months whose volatility switches between 1% and 3% in two-year spells."""
    random, values = np.random.default_rng(seed), [0.05]
    is_wild = (np.cumsum(random.random(600) < 1 / 24) + seed) % 2
    for size in np.where(is_wild, 0.03, 0.01) * MONTH**0.5:
        values.append(0.05 + 0.96 * (values[-1] - 0.05) + size * random.normal())
    return np.array(values)


@pytest.mark.slow
def test_autocorrelated_scores_get_a_caution_and_errors_that_cover():
    fits = [jd.fit(jd.Vasicek, spells(seed), dt=MONTH) for seed in range(200)]
    sigma = np.sqrt((0.01**2 + 0.03**2) / 2 * -2 * np.log(0.96) / (1 - 0.96**2))

    def coverage(kind):
        return np.mean([fit.wald_test({"sigma": sigma}, kind).pvalue > 0.05 for fit in fits])

    assert coverage("sandwich") < 0.75 < 0.82 < coverage("hac")
    assert 'cov_params("hac")' in str(fits[0].summary())
    true = jd.simulate(jd.Vasicek(0.5, 0.05, 0.02), jax.random.key(0), n=600, dt=MONTH)
    assert "hac" not in str(jd.fit(jd.Vasicek, true, dt=MONTH).summary())


@pytest.mark.slow
def test_a_noise_of_zero_has_no_error_anywhere():
    rates = jd.example()[:"2007"]
    fit = jd.fit(jd.Vasicek, rates, observed=jd.Noisy())
    assert fit.params["noise"] == 0
    for kind in None, "opg", "sandwich", "hac":
        assert np.isnan(np.diag(fit.cov_params(kind))).tolist() == [False] * 3 + [True]
    with warnings.catch_warnings(action="ignore"):
        change = jd.change_point(jd.Vasicek, rates, "sigma", observed=jd.Noisy())
    assert change.bse.isna().all().tolist() == [False] * 3 + [True]


@pytest.mark.slow
def test_a_first_value_far_from_the_stationary_law():
    model = jd.StateSpace(jd.Vasicek(1, 2, 0.1), jd.Noisy(0.05))
    values = jd.simulate(model, jax.random.key(0), n=80, dt=0.05, x0=12.0)
    with pytest.warns(jd.FitWarning, match="first value is unlikely"):
        jd.fit(jd.Vasicek, values, dt=0.05, observed=jd.Noisy())


@pytest.mark.slow
def test_a_panel_of_five_dates_and_a_premium_that_nothing_moves():
    model = jd.StateSpace(jd.Vasicek(0.5, 0.05, 0.02), jd.Yields([1, 5, 10], noise=0.001))
    panel = jd.simulate(model, jax.random.key(0), n=4, dt=MONTH)
    with pytest.warns(jd.FitWarning) as caught:
        jd.fit(model, panel, dt=MONTH)
    assert any("5 dates are too few" in str(each.message) for each in caught)
    held = {"kappa": 0.5, "theta": 0.05, "sigma": 0.02, "price_of_risk": 0.0}
    assert jd.fit(model, panel, dt=MONTH, fixed=held).curve.premium_bse.isna().all().all()
