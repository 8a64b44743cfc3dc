"""Coefficients that move within a step, against integrals by SciPy and one large normal law."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import jaxdiff as jd
from tests.support import data_file

Seasonal = jd.from_formulas("kappa*(theta + size*sin(2*pi*t) - x)", "sigma")
Dose = jd.from_formulas("4.02*ka/V*exp(-ka*t) - ke*x", "sigma")


class Heated(jd.Diffusion):
    kappa: float = jd.parameter(lower=0)
    sigma: float = jd.parameter(lower=0)
    on: float = 0.37

    def drift(self, x, t):
        return self.kappa * (jnp.where(t % 1 < self.on, 20.0, 10.0) - x)

    def diffusion(self, x, t):
        return self.sigma


def heated_moves(values, times):
    """The log-density of each move of `Heated(2, 0.5)`."""
    starts = np.arange(math.ceil(times[-1]))[None]
    low, high = (np.clip(starts + v, times[:-1, None], times[1:, None]) for v in (0, 0.37))
    heat = np.sum(np.exp(2 * (high - times[1:, None])) - np.exp(2 * (low - times[1:, None])), 1)
    decay = np.exp(-2 * np.diff(times))
    mean = 10 + (values[:-1] - 10) * decay + 10 * heat
    return stats.norm.logpdf(values[1:], mean, np.sqrt((1 - decay**2) / 16))


def given_the_first(values, mean, loading, covariance):
    """With a flat prior on the start, on which the values have these loadings."""
    contrasts = np.column_stack([-loading[1:] / loading[0], np.eye(values.size - 1)])
    law = stats.multivariate_normal(cov=contrasts @ covariance @ contrasts.T)
    return law.logpdf(contrasts @ (values - mean))


def test_a_seasonal_formula_has_the_built_in_likelihood():
    built_in = jd.SeasonalVasicek(4, 10, 0, 8, 0, 1)
    data = jd.Observations(jd.simulate(built_in, jax.random.key(0), n=200, dt=0.25, x0=10.0), 0.25)
    found = jd.log_likelihood(
        jd.StateSpace(Seasonal(4, 10, 8, 1), jd.Noisy(1e-6)), data, density=jd.Kalman()
    )
    assert found == pytest.approx(float(jd.log_likelihood(built_in, data)), abs=1e-3)


@pytest.mark.parametrize("observed", [None, jd.Noisy(1e-6)])
def test_a_heater_that_switches_within_a_step(observed):
    times = np.cumsum(np.random.default_rng(0).uniform(0.1, 1.7, 40))
    values = 14 + np.sin(times)
    model = Heated(2.0, 0.5) if observed is None else jd.StateSpace(Heated(2.0, 0.5), observed)
    found = jd.log_likelihood(model, jd.Observations(values, times=times))
    assert found == pytest.approx(heated_moves(values, times).sum(), abs=1e-3)


@pytest.mark.slow
def test_the_grid_steps_over_a_switch():
    times, values = np.array([0.1, 0.8, 1.2, 1.5]), np.array([12.0, 12.4, 14.1, 14.5])
    found = jd.log_density(
        Heated(2.0, 0.5),
        values[1:],
        values[:-1],
        np.diff(times),
        t0=times[:-1],
        density=jd.FokkerPlanck(nodes=768),
    )
    np.testing.assert_allclose(found, heated_moves(values, times), atol=0.01)


def test_averages_of_a_seasonal_process_are_exact():
    kappa, turn, times = 4.0, 2 * math.pi, np.arange(40) / 4

    def path(t):  # that the process follows once it has forgotten its start
        wave = kappa * np.sin(turn * t) - turn * np.cos(turn * t)
        return 0.05 + 0.03 * kappa * wave / (kappa**2 + turn**2)

    mean = np.array([4 * integrate.quad(path, t - 0.25, t)[0] for t in times])
    lags = np.abs(np.subtract.outer(*[np.arange(40)] * 2))
    covariance = 0.01**2 / 8 * np.where(lags, np.exp(1 - lags) * np.expm1(-1) ** 2, 2 / math.e)
    values = np.random.default_rng(1).multivariate_normal(mean, covariance)
    model = jd.StateSpace(jd.SeasonalVasicek(4, 0.05, 0, 0.03, 0, 0.01), jd.Averaged())
    expected = given_the_first(values, mean, np.exp(-kappa * times), covariance)
    found = jd.log_likelihood(model, jd.Observations(values, 0.25))
    assert found == pytest.approx(expected, abs=1e-4)


def theophylline():
    table = pd.read_csv(data_file("subjects/theophylline.csv"))
    rows = table[table.iloc[:, 0] == 1]
    return jd.Observations(rows["conc"].to_numpy(), times=rows["Time"].to_numpy())


def test_a_dose_that_is_absorbed_within_the_first_steps():
    model = jd.StateSpace(Dose(1.5, 0.47, 0.08, 0.2), jd.Noisy(0.6))
    assert jd.log_likelihood(model, theophylline()) == pytest.approx(-23.78, abs=0.005)


@pytest.mark.slow
def test_a_grid_that_has_lost_the_state_gives_nan():
    model = jd.StateSpace(Dose(1.5, 0.47, 0.08, 0.2), jd.Noisy(0.6))
    lost = jd.log_likelihood(model, theophylline(), density=jd.GridFilter(jd.Expansion()))
    assert np.isnan(lost)


@pytest.mark.slow
def test_a_fit_refines_the_substeps_of_a_nonlinear_model():
    # The data is the model's path with no noise, which is a logistic curve in the square of time.
    model = jd.from_formulas("rate*t*x*(1 - x)", "sigma", domain=(-math.inf, math.inf))
    areas = [integrate.quad(lambda t: special.expit(0.1 * t * t - 2), k - 1, k) for k in range(10)]
    values = np.array(areas)[:, 0]

    def fit(method):
        held = {"sigma": 0.02}
        return jd.fit(model(0.15, 0.02), values, method, dt=1.0, fixed=held, observed=jd.Averaged())

    crude, refined = fit(jd.MLE(jd.Kalman(substeps=1))), fit(None)
    distance = abs(crude.params["rate"] - refined.params["rate"]) / crude.bse["rate"]
    assert 0.5 < crude.accuracy / distance < 2  # it is one Newton step, with the crude curvature
    assert refined.accuracy < 0.05 < crude.accuracy
    assert refined.params["rate"] == pytest.approx(0.2, rel=0.01)


class Pulsed(jd.Diffusion):
    sigma: float = jd.parameter(lower=0)

    def drift(self, x, t):
        return jnp.where((t > 0.3) & (t < 0.32), 50.0, 0.0) - x

    def diffusion(self, x, t):
        return self.sigma * jnp.where((t > 0.6) & (t < 0.62), 10.0, 1.0)


@pytest.mark.slow
def test_moments_and_paths_see_short_pulses():
    mean = 50 * (math.exp(-0.68) - math.exp(-0.7))
    variance = 0.005 * -math.expm1(-2) + 0.495 * (math.exp(-0.76) - math.exp(-0.8))
    found = jd.conditional_statistics(Pulsed(0.1), 0.0, 1.0)
    np.testing.assert_allclose(found[:2], (mean, variance), rtol=1e-6)
    ends = jd.simulate(Pulsed(0.1), jax.random.key(0), n=1, dt=1.0, x0=0.0, paths=4000)[:, 1]
    assert stats.kstest(ends, stats.norm(mean, variance**0.5).cdf).pvalue > 1e-3


@pytest.mark.slow
def test_a_forecast_sees_a_short_pulse():
    past = jd.Observations(0.1 * np.sin(np.arange(-8, 1)), times=np.arange(-8.0, 1))
    fit = jd.fit(Pulsed(0.1), past)
    assert fit.forecast(1)["mean"].item() == pytest.approx(50 * (math.exp(-0.68) - math.exp(-0.7)))


def growth(t):
    return jnp.where(t < 0.8, 1.0, -0.4)


class Stock(jd.Diffusion):
    sigma: float = jd.parameter(lower=0)
    domain = (0, math.inf)

    def drift(self, x, t):
        return growth(t) * x

    def diffusion(self, x, t):
        return self.sigma * x


class Stocks(jd.VectorDiffusion):
    sigma: float = jd.parameter(lower=0)
    states: ClassVar[Any] = {"one": (0, math.inf), "other": (0, math.inf)}

    def drift(self, x, t):
        return growth(t) * x

    def diffusion(self, x, t):
        return self.sigma * jnp.diag(x)


@pytest.mark.slow
def test_an_expansion_does_not_miss_a_switch():
    shocks = np.random.default_rng(0).normal(size=(8, 2)) * 0.1 * 0.5**0.5
    means = np.array([0.5, 0.22, *[-0.2] * 6])[:, None] - 0.1**2 / 4
    prices = np.exp(np.vstack([[0, 0], np.cumsum(means + shocks, axis=0)]))
    terms = stats.norm.logpdf(shocks, scale=0.1 * 0.5**0.5) - np.log(prices[1:])
    found = jd.log_likelihood(Stock(0.1), jd.Observations(prices[:, 0], 0.5))
    assert found == pytest.approx(terms[:, 0].sum(), abs=0.02)
    assert np.isnan(jd.log_likelihood(Stocks(0.1), jd.Observations(prices, 0.5)))
    fit = jd.fit(Stocks(0.2), prices, dt=0.5)
    assert fit.params["sigma"] == pytest.approx((2 * np.mean(shocks**2)) ** 0.5, rel=0.05)


class Walks(jd.VectorDiffusion):
    sigma: Any = jd.parameter(lower=0, shape=2)
    states: ClassVar[Any] = {"one": (-math.inf, math.inf), "other": (-math.inf, math.inf)}

    def drift(self, x, t):
        return jnp.zeros(2)

    def diffusion(self, x, t):
        return jnp.diag(self.sigma)


def noisy_walk(values, sigma):
    moves, count = np.diff(values), values.size - 1
    covariance = (sigma**2 + 0.18) * np.eye(count) - 0.09 * (
        np.eye(count, k=1) + np.eye(count, k=-1)
    )
    return stats.multivariate_normal(cov=covariance).logpdf(moves)


@pytest.mark.parametrize(
    "walks", [Walks, lambda s: jd.vector_ou(2)(np.zeros((2, 2)), np.zeros(2), jnp.diag(s))]
)
def test_each_series_settles_its_own_diffuse_start(walks):
    values = 1e4 + np.random.default_rng(0).normal(size=(30, 2)).cumsum(axis=0)
    values[:5, 1] = np.nan
    sigma, data = np.array([1.0, 0.7]), jd.Observations(values, 1.0)

    def expected(sigma):
        return noisy_walk(values[:, 0], sigma[0]) + noisy_walk(values[5:, 1], sigma[1])

    value, gradient = jax.value_and_grad(
        lambda s: jd.log_likelihood(jd.StateSpace(walks(s), jd.Noisy(0.3)), data)
    )(sigma)
    assert value == pytest.approx(expected(sigma), abs=1e-6)
    slopes = [(expected(sigma + h) - expected(sigma - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-5)
