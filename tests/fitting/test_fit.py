import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxdiff as jd
from tests.support import MONTH, HandCIR, cir_path, compilations, series

NOISE, INDEX = np.random.default_rng(0).normal(size=100), np.arange(100)


def test_labels_and_criteria():
    fit = jd.fit(jd.CKLS, cir_path(sigma=0.08), dt=MONTH, fixed={"gamma": 0.5})
    assert list(fit.params.index) == list(fit.bse.index) == ["kappa", "theta", "sigma"]
    assert (fit.model.gamma, fit.nobs) == (0.5, 500)
    assert fit.aic == pytest.approx(6 - 2 * fit.llf)
    assert fit.bic == pytest.approx(3 * np.log(500) - 2 * fit.llf)
    np.testing.assert_allclose(fit.conf_int().upper, fit.params + 1.959964 * fit.bse)
    assert "gamma = 0.5" in str(fit.summary())


def test_units_rescale_the_estimates_and_their_errors():
    years, days = (
        jd.fit(jd.CIR, cir_path(), dt=MONTH),
        jd.fit(jd.CIR, 1e4 * cir_path(), dt=365 / 12),
    )
    factors = np.array([1 / 365, 1e4, (1e4 / 365) ** 0.5])
    np.testing.assert_allclose(
        [days.params, days.bse], [years.params * factors, years.bse * factors], rtol=1e-6
    )


@pytest.mark.parametrize("model", [jd.Vasicek, jd.CIR, jd.CKLS, HandCIR])
@pytest.mark.parametrize(
    ("values", "words"),
    [
        (0.01 * 1.02**INDEX * (1 + 0.01 * NOISE), "no mean reversion"),
        (0.05 + 0.01 * (-1.0) ** INDEX + 0.001 * NOISE, "slope.*negative.*finer step"),
    ],
    ids=["growing", "alternating"],
)
def test_a_failed_fit_never_looks_like_a_good_one(model, values, words):
    with pytest.warns(jd.FitWarning, match=words):
        fit = jd.fit(model, values, dt=MONTH)
    assert not fit.converged
    assert np.isfinite(fit.params).all()
    is_edge = fit.status is jd.Status.no_mean_reversion
    assert fit.bse.isna().tolist() == [True, True] + [not is_edge] * (len(fit.bse) - 2)
    assert ("ON AN EDGE" if is_edge else "NO VALID ESTIMATE") in str(fit.summary())


def test_redundant_parameters_are_named():
    class Redundant(jd.Diffusion):
        kappa: float = jd.parameter(lower=0)
        a: float = jd.parameter()
        b: float = jd.parameter()

        def drift(self, x, t):
            return self.kappa * (0.06 - x)

        def diffusion(self, x, t):
            return self.a * self.b

    with pytest.warns(jd.FitWarning, match="concerns a and b"):
        assert jd.fit(Redundant, cir_path(), dt=MONTH).status is jd.Status.not_identified


def test_a_diffusion_that_is_not_finite_over_the_data():
    class NoDomain(HandCIR):
        domain = (-np.inf, np.inf)

    with pytest.warns(jd.FitWarning, match="declare the model's domain"):
        fit = jd.fit(NoDomain, cir_path() - 0.06, jd.MLE(jd.Euler()), dt=MONTH)
    assert fit.status is jd.Status.not_finite


def test_a_path_that_reaches_zero_converges_with_a_caution():
    with pytest.warns(jd.FitWarning, match="Feller"):
        fit = jd.fit(jd.CIR, cir_path(0.2, 0.03, 0.4), dt=MONTH)
    truth = jd.log_likelihood(
        jd.CIR(0.2, 0.03, 0.4), jd.Observations(cir_path(0.2, 0.03, 0.4), MONTH)
    )
    assert 0 < 2 * (fit.llf - truth) < stats.chi2.ppf(0.999, 3)
    assert "Feller" in str(fit.summary())


def test_values_outside_the_domain_are_counted_dated_and_given_ways_out():
    with pytest.raises(jd.DataError, match=r"21 of the 17576.*2008-12-10.*Vasicek.*range.*shift"):
        jd.fit(jd.CIR, series("dtb3_daily"))


@pytest.mark.parametrize(
    ("data", "dt", "words"),
    [
        ([0.05] * 20, 1, "constant"),
        ([0.05, 0.06], 1, "too few"),
        ([], 1, "too few"),
        ([np.nan] * 20, 1, "20 are missing"),
        ([0.05, np.inf, 0.06, 0.04, 0.05], 1, "inf at index 1"),
        (cir_path(), 0, "positive"),
        (cir_path(), -1, "positive"),
        (cir_path(), [1, 2], "500 steps"),
        (np.ones((20, 2)), 1, r"shape \(20, 2\)"),
        (cir_path(), None, "dt=1/12"),
        (pd.Series(cir_path()), None, "dt=1/12"),
        (["a", "b", "c"], 1, "numbers"),
        ("rates.csv", None, "jaxdiff.read"),
    ],
)
def test_bad_data_is_refused_with_its_cause(data, dt, words):
    with pytest.raises(jd.DataError, match=words):
        jd.fit(jd.CIR, data, dt=dt)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"fixed": {"gama": 1}}, "no parameter 'gama'"),
        ({"fixed": {"sigma": -1}}, r"sigma must be one number in \(0, inf\)"),
        ({"fixed": {"kappa": 1, "theta": 1, "sigma": 1}}, "no free parameter"),
        ({"method": jd.Euler()}, "Expected an estimator"),
        ({"method": jd.MLE("euler")}, "Expected a density"),
    ],
)
def test_bad_requests_are_refused(arguments, words):
    with pytest.raises(jd.ModelError, match=words):
        jd.fit(jd.CIR, cir_path(), dt=MONTH, **arguments)


@pytest.mark.slow
def test_series_of_many_lengths_share_compiled_code():
    path = cir_path(kappa=3, n=5000)
    with compilations() as seen:
        fits = [jd.fit(jd.Vasicek, path[:length], dt=MONTH) for length in range(100, 5000, 49)]
    assert len(seen) <= 5
    with compilations() as seen:
        for fit in fits:
            fit.summary()
    assert len(seen) <= 6  # the profile and the scores, at each of three lengths


def test_users_text_stays_text_in_the_summary():
    summary = jd.fit(jd.CIR, pd.Series(cir_path(), name="<b>50%\x1b"), dt=MONTH).summary()
    assert "&lt;b&gt;" in summary._repr_html_()
    assert r"50\%" in summary.as_latex()
    assert "\x1b" not in str(summary)
