"""Series under any law, on the grid and by Laplace's method."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxdiff as jd
from tests.support import assert_fit, data_file

LINE = (-math.inf, math.inf)
LEVELS = jd.Vasicek(1.0, 1.0, 0.8)


def pound():
    return pd.read_csv(data_file("hidden/pound_dollar_1981_1985.csv"))


class Volatilities(jd.VectorDiffusion):
    kappa: jax.Array = jd.parameter(lower=0, shape=3)
    sigma: jax.Array = jd.parameter(lower=0, shape=3)
    states: ClassVar = dict.fromkeys(["pound", "mark", "yen"], LINE)

    def drift(self, x, t):
        return -self.kappa * x

    def diffusion(self, x, t):
        return jnp.diag(self.sigma)


class Correlated(jd.Measurement):
    mu: jax.Array = jd.parameter(shape=3)
    below: jax.Array = jd.parameter(shape=3)

    def law(self, process, x, t):
        root = jnp.eye(3).at[np.tril_indices(3, -1)].set(self.below)
        root *= (jnp.exp((self.mu + x) / 2) / jnp.linalg.norm(root, axis=1))[:, None]
        return dist.MultivariateNormal(jnp.zeros(3), scale_tril=root)


class CountAndReading(jd.Measurement):
    def law(self, process, x, t):
        return [dist.Poisson(jnp.exp(x)), dist.Normal(x, 0.5)]


class Logistic(jd.Diffusion):
    rate: float = jd.parameter(lower=0)
    capacity: float = jd.parameter(lower=0)
    first: float = jd.parameter(lower=0)

    def drift(self, x, t):
        return self.rate * x * (1 - x / self.capacity)

    def diffusion(self, x, t):
        return 0.0

    def initial_state(self):
        return self.first


@pytest.mark.slow
def test_the_pounds_volatility_has_its_exact_maximum_by_default():
    """The values are those of a sum over a fixed grid, computed without jaxdiff."""
    fit = jd.fit(jd.Vasicek, pound()["demeaned"].to_numpy(), dt=1, observed=jd.Returns())
    assert_fit(fit, [0.026214, -0.919339, 0.173734], [0.012606, 0.218044, 0.038065], -918.650736)
    assert fit.nobs == len(fit.pit) == 945


@pytest.mark.slow
def test_laplaces_method_gives_admbs_figures_and_knows_its_error():
    data = pound()
    method, values = jd.MLE(jd.Laplace()), data["demeaned"].to_numpy()
    fit = jd.fit(jd.Vasicek, values, method, dt=1, observed=jd.Returns())
    assert fit.llf == pytest.approx(-918.791, abs=1e-3)
    assert math.exp(-fit.model.kappa) == pytest.approx(0.97432, abs=1e-5)
    assert fit.params["theta"] == pytest.approx(-0.91831, abs=1e-4)
    modes = fit.states()["state"] - fit.params["theta"]
    np.testing.assert_allclose(modes, data["admb_mode"], atol=1e-4)
    assert fit.accuracy == pytest.approx((0.173734 - fit.params["sigma"]) / 0.038065, rel=0.1)


@pytest.mark.slow
def test_three_currencies_have_tmbs_published_fit():
    data = pd.read_csv(data_file("hidden/three_currencies_1981_1985.csv"))[["V1", "V2", "V3"]]
    fit = jd.fit(Volatilities, data, dt=1, observed=Correlated)
    assert fit.llf == pytest.approx(-1771.127535, abs=1e-4)
    np.testing.assert_allclose(np.exp(-fit.model.kappa), [0.948462, 0.937607, 0.938050], atol=1e-4)
    np.testing.assert_allclose(fit.model.mu, [-0.944905, -0.876326, -1.313677], atol=1e-3)
    np.testing.assert_allclose(fit.model.below, [-1.364610, -1.161068, 0.780373], atol=1e-3)
    errors = [0.15533, 0.11229, 0.14734, 0.06236, 0.06134, 0.04733]
    np.testing.assert_allclose(fit.bse[6:], errors, rtol=0.01)
    assert 0 < fit.accuracy < 0.5


@pytest.mark.slow
def test_laplaces_method_is_exact_for_a_normal_model_and_so_is_its_gradient():
    values = np.array(jd.simulate(LEVELS, jax.random.key(0), n=30, dt=0.3))
    values[7] = np.nan

    def total(kappa, density):
        model = jd.StateSpace(jd.Vasicek(kappa, 1.0, 0.8), jd.Noisy(0.3), "diffuse")
        return jd.log_likelihood(model, jd.Observations(values, 0.3), density=density)

    found, exact = (jax.value_and_grad(total)(1.2, each) for each in (jd.Laplace(), jd.Kalman()))
    np.testing.assert_allclose(found, exact, rtol=1e-6)


@pytest.mark.slow
def test_series_may_differ_in_their_law():
    """So quick a state forgets its past, and each date is one integral."""
    model = jd.StateSpace(jd.Vasicek(40.0, 1.0, math.sqrt(80) * 0.6), CountAndReading())
    values, x = np.array([[3, 1.2], [0, np.nan], [np.nan, 0.4], [7, 2.0]]), np.linspace(-4, 6, 2001)
    each = np.stack(
        [stats.poisson.pmf(values[:, :1], np.exp(x)), stats.norm.pdf(values[:, 1:], x, 0.5)]
    )
    joint = np.nan_to_num(each, nan=1.0).prod(axis=0) * stats.norm.pdf(x, 1.0, 0.6)
    found = jd.log_likelihood(model, jd.Observations(values, 1.0))
    assert found == pytest.approx(np.log(np.trapezoid(joint, x)).sum(), abs=1e-5)


@pytest.mark.slow
def test_the_residuals_of_small_counts_are_uniform():
    truth = jd.StateSpace(jd.Vasicek(1.0, -0.3, 0.8), jd.Counts())
    counts = np.asarray(jd.simulate(truth, jax.random.key(1), n=944, dt=0.25))
    fit = jd.fit(jd.Vasicek, counts, dt=0.25, observed=jd.Counts())
    assert np.all(np.abs(fit.params - [1.0, -0.3, 0.8]) < 3 * fit.bse)
    assert stats.kstest(fit.pit, "uniform").pvalue > 0.01
    assert fit.fittedvalues.mean() == pytest.approx(counts.mean(), rel=0.03)


@pytest.mark.slow
def test_an_ordinary_differential_equation_is_fitted_as_by_least_squares():
    def curve(t, rate, capacity, first):
        return capacity / (1 + (capacity / first - 1) * np.exp(-rate * t))

    t = 0.5 * np.arange(40)
    values = curve(t, 0.6, 100, 5) + 2 * np.random.default_rng(0).normal(size=40)
    best = optimize.curve_fit(curve, t, values, [0.6, 100, 5])[0]
    noise = np.std(values - curve(t, *best), mean=0.0)
    fit = jd.fit(Logistic, values, dt=0.5, observed=jd.Noisy())
    np.testing.assert_allclose(fit.params, [*best, noise], rtol=1e-4)
    assert fit.llf == pytest.approx(
        stats.norm.logpdf(values, curve(t, *best), noise).sum(), abs=1e-3
    )


class FromFive(jd.Vasicek):
    def initial_state(self):
        return 5.0


@pytest.mark.slow
def test_a_later_window_has_forgotten_the_initial_state():
    """Years after t = 0 the state's law is the stationary one, whose first value then counts."""
    truth = jd.StateSpace(FromFive(2.0, 1.0, 1.2), jd.Noisy(0.2))
    values = np.asarray(jd.simulate(truth, jax.random.key(0), n=119, dt=1 / 12))
    series, held = pd.Series(values, pd.date_range("2000", periods=120, freq="MS")), {"kappa": 2.0}
    fits = jd.rolling(FromFive, series, window=60, step=60, fixed=held, observed=jd.Noisy(0.2))
    theta, sigma = fits.params.iloc[1]
    lags = np.abs(np.subtract.outer(*[np.arange(60) / 12] * 2))
    covariance = sigma**2 / 4 * np.exp(-2 * lags) + 0.04 * np.eye(60)
    expected = stats.multivariate_normal.logpdf(values[60:] - theta, cov=covariance)
    assert fits.llf.iloc[1] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("wrong", [2.5, -1])
def test_a_value_that_is_no_count_is_refused_with_its_date(wrong):
    counts = pd.Series(np.arange(12.0), pd.date_range("2001-01-01", periods=12, freq="MS"))
    counts.iloc[4] = wrong
    with pytest.raises(jd.DataError, match=f"{wrong} on 2001-05-01"):
        jd.fit(jd.Vasicek, counts, observed=jd.Counts())


class Both(CountAndReading):
    def observe(self, process, x, t):
        return x


class Neither(jd.Measurement):
    noise: float = jd.parameter(lower=0)


class NoLaw(jd.Measurement):
    def law(self, process, x, t):
        return x


@pytest.mark.parametrize(
    ("model", "settings", "words"),
    [
        (jd.Vasicek, {"observed": Both()}, "either observe or law"),
        (jd.Vasicek, {"observed": Neither}, "either observe or law"),
        (jd.Vasicek, {"observed": NoLaw()}, "NoLaw.law"),
        (jd.Vasicek, {"observed": jd.Counts(), "method": jd.MLE(jd.Kalman())}, "Laplace"),
        (jd.Vasicek, {"observed": jd.Averaged(), "method": jd.MLE(jd.Laplace())}, "Noisy"),
        (jd.Vasicek, {"observed": jd.Noisy(), "initial": "flat"}, "diffuse"),
        (jd.Vasicek, {"initial": "stationary"}, "seen exactly"),
        (jd.SeasonalVasicek, {"observed": jd.Noisy(), "initial": "stationary"}, "no stationary"),
        (Logistic, {"observed": jd.Noisy(), "initial": "diffuse"}, "initial_state"),
    ],
)
def test_what_cannot_be_served_is_refused_with_the_way_out(model, settings, words):
    with pytest.raises(jd.ModelError, match=words):
        jd.fit(model, np.arange(20.0) % 7, dt=1, **settings)


@pytest.mark.slow
def test_the_score_follows_the_point_of_rest_around_which_hidden_states_start():
    class Resting(jd.VectorDiffusion):
        push: float = jd.parameter()
        states: ClassVar = dict.fromkeys(["voltage", "recovery"], LINE)

        def drift(self, x, t):
            return jnp.array([10 * (x[0] - x[0] ** 3 - x[1]), 1.5 * x[0] - x[1] + self.push])

        def diffusion(self, x, t):
            return jnp.array([[0.0], [0.3]])

    class Voltage(jd.Measurement):
        noise: float = jd.parameter(lower=0)

        def observe(self, process, x, t):
            return x[0]

    data = jd.Observations(np.linspace(-0.3, -0.8, 6), 0.02)

    def total(push):
        model = jd.StateSpace(Resting(push), Voltage(0.1))
        return jd.log_likelihood(model, data, density=jd.Kalman())

    both = jax.jit(jax.value_and_grad(total))
    difference = (both(0.80001)[0] - both(0.79999)[0]) / 2e-5
    np.testing.assert_allclose(both(0.8)[1], difference, rtol=1e-6)
