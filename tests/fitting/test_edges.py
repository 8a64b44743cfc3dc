"""A maximum on an edge is a model too. The limits here have closed forms."""

import functools
import math
import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import jaxdiff as jd
from tests.support import MONTH, series

GROWTH = 0.01 * 1.02 ** np.arange(100) * (1 + 0.01 * np.random.default_rng(0).normal(size=100))


def brownian(values, dt):
    """The log-likelihood and the volatility of Vasicek's model as its speed falls to zero."""
    moves = np.diff(values)
    return stats.norm.logpdf(moves, moves.mean(), moves.std()).sum(), moves.std() / dt**0.5


@functools.cache
def growing():
    with pytest.warns(jd.FitWarning, match="no standard error for kappa and theta"):
        return jd.fit(jd.Vasicek, GROWTH, dt=MONTH)


def test_the_limit_has_a_likelihood_and_errors_for_its_other_parameters():
    fit, (llf, sigma) = growing(), brownian(GROWTH, MONTH)
    assert (fit.status, fit.converged) == (jd.Status.no_mean_reversion, False)
    assert (fit.llf, fit.aic) == pytest.approx((llf, 6 - 2 * llf), abs=0.01)
    np.testing.assert_allclose(fit.bse, [np.nan, np.nan, sigma / math.sqrt(2 * 99)], rtol=1e-3)
    assert "ON AN EDGE" in fit.summary().title


def test_the_limit_forecasts():
    drift, sigma = np.diff(GROWTH).mean() / MONTH, brownian(GROWTH, MONTH)[1]
    mean, upper = growing().forecast(1, [0.95]).iloc[-1]
    assert (mean, upper - mean) == pytest.approx((GROWTH[-1] + drift, 1.645 * sigma), rel=2e-3)
    # The drift's own error adds 1/span to the variance of a year.
    paths = growing().simulate(4, paths=4000, uncertainty=True)
    assert paths.iloc[-1].std() == pytest.approx(sigma * (4 + 16 / 8.25) ** 0.5, rel=0.06)


def test_no_error_is_invented_on_an_edge():
    for kind in None, "opg", "sandwich", "hac":
        assert growing().cov_params(kind).notna().to_numpy().sum() == 1
    errors = growing().delta(lambda m: jax.numpy.stack([m.kappa, m.sigma**2]))["bse"]
    assert errors.isna().tolist() == [True, False]
    with pytest.raises(jd.ModelError, match="lr_test"):
        growing().wald_test({"kappa": 0.1})
    with pytest.raises(jd.ModelError, match="converged"):
        growing().bootstrap(8)


@pytest.mark.slow
def test_a_parameter_on_its_bound_has_a_one_sided_profile_interval():
    with pytest.warns(jd.FitWarning, match="no standard error for kappa"):
        fit = jd.fit(jd.Vasicek, GROWTH, dt=MONTH, fixed={"theta": 0.0, "sigma": 0.003})
    # For so slow a speed the log-likelihood is Euler's, a parabola in it.
    x0, moves = GROWTH[:-1], np.diff(GROWTH)
    upper = np.roots([x0 @ x0 * MONTH, 2 * x0 @ moves, -3.8415 * 0.003**2]).max()
    np.testing.assert_allclose(fit.conf_int(method="profile").iloc[0], [0, upper], rtol=0.02)


def test_an_edge_is_ranked_and_marked():
    with warnings.catch_warnings(action="ignore"):
        comparison = jd.compare([jd.Vasicek, jd.CIR], GROWTH, dt=MONTH)
    assert comparison.table()["aic_rank"].to_dict() == {"CIR": 1, "Vasicek": 2}
    assert "Vasicek *" in str(comparison)


@pytest.mark.slow
def test_every_window_of_the_bill_rate_has_a_row():
    rates = series("tbill3m_weekly")
    with pytest.warns(jd.FitWarning, match="213 of the 2015 fits end on an edge"):
        fits = jd.rolling(jd.CIR, rates, window=520)
    assert fits.llf.notna().all()
    assert fits.bse["sigma"].notna().all()
    assert fits.bse["theta"].isna().equals(~fits.converged)
    with pytest.warns(jd.FitWarning, match="edge"):
        fits = jd.rolling(jd.Vasicek, rates, window=520)
    limits = rates.rolling(520).apply(lambda window: brownian(window, 1)[0], raw=True).dropna()
    np.testing.assert_allclose(fits.llf[~fits.converged], limits[~fits.converged], atol=0.02)
    assert fits.bse[~fits.converged].notna().sum().tolist() == [0, 0, (~fits.converged).sum()]


@pytest.mark.slow
def test_regimes_on_an_edge_have_states():
    with pytest.warns(jd.FitWarning, match="edge"):
        fit = jd.fit(jd.switching(jd.CIR, "sigma"), jd.example())
    at_the_estimate = jd.log_likelihood(fit.model, jd.Observations(jd.example()))
    assert fit.llf == pytest.approx(float(at_the_estimate), abs=1e-3)
    assert fit.states().loc["1980-04-01", "regime[1]"] > 0.99
    assert fit.bse.isna().tolist() == [True] * 2 + [False] * 4


Three = jd.switching(jd.Vasicek, "sigma", regimes=3)


@pytest.mark.slow
def test_a_rate_of_switching_that_runs_to_zero():
    random = np.random.default_rng(0)
    sizes, values = np.tile(np.repeat([0.01, 0.03, 0.09], 50), 4), [0.0]  # always in this order
    for size in sizes:
        values.append(0.9 * values[-1] + size * random.normal())
    with pytest.warns(jd.FitWarning, match=r"no standard error for rates\["):
        fit = jd.fit(Three, values, dt=1 / 252)
    assert fit.status is jd.Status.on_boundary
    assert fit.bse.iloc[:5].notna().all()
    assert np.mean(fit.states().to_numpy()[1:].argmax(axis=1) == np.log(sizes / 0.009) // 1.1) > 0.9


@pytest.mark.slow
def test_a_regime_that_collapses_onto_ties_is_no_edge():
    path = jd.simulate(jd.Vasicek(0.2, 0.03, 0.002), jax.random.key(0), n=600, dt=1 / 252, x0=0.03)
    quoted = np.round(np.asarray(path), 4)  # to a basis point, so a third of the moves are zero
    with pytest.warns(jd.FitWarning, match="moves of exactly zero"):
        fit = jd.fit(Three, quoted, dt=1 / 252)
    assert fit.status is jd.Status.vanishing_diffusion
    assert math.isnan(fit.llf)
