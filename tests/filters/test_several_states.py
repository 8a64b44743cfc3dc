"""The figures are from Fourier inversion in SciPy, and from filters in NumPy."""

import itertools
import json
import math
import warnings
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxdiff as jd
from tests.support import MONTH, assert_fit, index_prices, run, series, vector

HESTON = jd.Heston(0.08, 5.0, 0.045, 0.48, -0.77)
LINEAR = jd.vector_ou(2)([[0.9, -0.3], [0.5, 0.2]], [0.05, -0.01], [[0.02, 0.0], [-0.012, 0.009]])


class Mapped(jd.VectorDiffusion):
    """(a, b) = (u + v, u·v⁻¹) for two independent square-root processes."""

    sigma: float = jd.parameter(lower=0)
    states: ClassVar = {"sum": (0, math.inf), "ratio": (0, math.inf)}

    def drift(self, x, t):
        u, v = x[0] * x[1] / (1 + x[1]), x[0] / (1 + x[1])
        return jnp.array([2 - u - v, (1 - u) / v - u * (1 - v) / v**2 + self.sigma**2 * u / v**2])

    def diffusion(self, x, t):
        u, v = x[0] * x[1] / (1 + x[1]), x[0] / (1 + x[1])
        return self.sigma * jnp.array([[u**0.5, v**0.5], [u**0.5 / v, -u / v**1.5]])


def test_a_linear_model_has_its_exact_law():
    found = jd.log_density(LINEAR, [0.04, -0.004], [0.03, 0.0], 0.25)
    assert found == pytest.approx(8.02645201976811, abs=1e-10)


def test_hestons_density():
    x = [[100.0, 0.04], [97.0, 0.052], [101.5, 0.031]]
    found = jd.log_density(HESTON, x, [100.0, 0.04], 1 / 252)
    np.testing.assert_allclose(found, [3.49642286, 0.65934791, 2.42917079], atol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2])
def test_the_expansions_error_falls_at_its_rate(order):
    def error(dt):
        start = np.array([0.9, 1.2])
        u, v = end = start + np.sqrt(dt) * np.array([0.4, -0.3])
        exact = jd.log_density(jd.CIR(1.0, 1.0, 0.5), end, start, dt).sum() - np.log((u + v) / v**2)
        ends = [u + v, u / v], [2.1, 0.75]
        return abs(jd.log_density(Mapped(0.5), *ends, dt, density=jd.Expansion(order)) - exact)

    assert np.log(error(0.01) / error(0.0025)) / np.log(4) > order + 0.35


def test_formulas_with_several_states():
    model = jd.from_formulas(
        {"s": "mu*s", "v": "kappa*(theta - v)"},
        {"s": "sqrt(v)*s", "v": ["rho*sigma*sqrt(v)", "sqrt(1 - rho^2)*sigma*sqrt(v)"]},
    )
    assert model.states == {"s": (0, math.inf), "v": (0, math.inf)}
    mine = model(mu=0.08, kappa=5.0, theta=0.045, sigma=0.48, rho=-0.77)
    x = jnp.array([90.0, 0.03])
    np.testing.assert_allclose(mine.diffusion(x, 0.0), HESTON.diffusion(x, 0.0))
    np.testing.assert_allclose(mine.drift(x, 0.0), HESTON.drift(x, 0.0))


def test_a_wrong_shape_or_a_singular_covariance_is_named():
    class Flat(Mapped):
        def diffusion(self, x, t):
            return self.sigma * x

    with pytest.raises(jd.ModelError, match=r"\(2, m\)"):
        jd.log_density(Flat(0.5), [2.0, 1.0], [2.1, 1.0], 0.1)
    one_shock = jd.from_formulas({"a": "-a^3", "b": "-b"}, {"a": ["s"], "b": ["s"]})
    with pytest.raises(jd.ModelError, match="singular"):
        jd.log_density(one_shock(0.5), [2.0, 1.0], [2.1, 1.0], 0.1)


@pytest.mark.slow
def test_moments_of_each_state():
    found = jd.conditional_moments(HESTON, [100.0, 0.04], 0.5, order=3)
    assert found[0, 0] == pytest.approx(100 * np.exp(0.04), rel=1e-10)
    variance = jd.conditional_moments(jd.CIR(5.0, 0.045, 0.48), 0.04, 0.5, order=3)
    np.testing.assert_allclose(found[1], variance, rtol=1e-10)
    np.testing.assert_allclose(
        jd.conditional_statistics(LINEAR, [0.03, 0.0], 1.0).kurtosis, 3, rtol=1e-8
    )


@pytest.mark.slow
def test_paths_keep_their_moments_where_fellers_condition_fails():
    model, start = jd.Heston(0.05, 1.0, 0.04, 0.7, -0.7), np.array([1.0, 0.04])
    ends = jd.simulate(model, jax.random.key(0), n=1, dt=1.0, x0=start, paths=40_000)[:, -1]
    assert ends.min() > 0
    powers = np.stack([ends, ends**2], axis=-1)
    gaps = powers.mean(axis=0) - jd.conditional_moments(model, start, 1.0, order=2)
    np.testing.assert_allclose(gaps / (powers.std(axis=0) / 200), 0, atol=4)


@pytest.mark.slow
def test_heston_on_the_index_and_its_vix():
    both = pd.DataFrame({"variance": (index_prices("vix") / 100) ** 2, "price": index_prices()})
    fit = jd.fit(jd.Heston, both)
    estimates = -0.03020531, 4.517282, 0.05588172, 0.4749308, -0.7709242
    assert_fit(fit, estimates, (0.04742, 0.68328, 0.0062626, 0.0058522, 0.0070317), 2978.618)
    assert list(fit.pit.columns) == ["price", "variance"]


@pytest.mark.slow
def test_heston_with_its_variance_hidden():
    found = jd.log_likelihood(
        jd.Heston(0.06, 4.0, 0.028, 0.35, -0.55), jd.Observations(index_prices())
    )
    assert found == pytest.approx(-11315.9745, abs=0.05)


def test_a_filter_that_cannot_see_a_volatility_says_so():
    with pytest.raises(jd.ModelError, match="cannot find variance"):
        jd.fit(jd.Heston, 100 + np.sin(np.arange(50)), jd.MLE(jd.Kalman()), dt=MONTH)


@pytest.mark.slow
def test_the_command_fits_what_it_has_simulated(capsys, tmp_path):
    values = "speed[0,0]=2,speed[0,1]=0,speed[1,0]=1,speed[1,1]=3,level[0]=1,level[1]=2"
    values += ",root[0,0]=0.1,root[1,0]=-0.2,root[1,1]=0.3"
    model, file = ("--model", "vector-ou:2"), tmp_path / "path.csv"
    assert run(capsys, "simulate", *model, "--param", values, "--output", file)[0] == 0
    status, out, _ = run(capsys, "fit", file, *model, "--columns", "x0,x1", "--json")
    found = json.loads(out)
    assert status == 0
    assert abs(found["params"]["root[1,0]"] + 0.2) < 4 * found["bse"]["root[1,0]"] < 0.06


@pytest.mark.slow
def test_heston_is_recovered_where_its_variance_comes_close_to_zero():
    truth, start = jd.Heston(0.05, 3.0, 0.04, 0.4, -0.6), np.array([100, 0.04])
    paths = jd.simulate(truth, jax.random.key(0), n=2000, dt=1 / 252, x0=start, paths=8)
    assert paths[..., 1].min() < 1e-5
    for path in paths:
        found = jd.estimate(jd.Heston, jd.Observations(path, 1 / 252))
        errors = (vector(found.model) - vector(truth)) / np.sqrt(np.diag(found.covariance))
        assert np.abs(errors).max() < 3.5


AT_A_POINT = -11315.9745  # Heston's exact log-likelihood of the index, near its maximum


@pytest.mark.slow
def test_a_hidden_volatility_is_fitted_to_the_index():
    fit = jd.fit(jd.Heston, index_prices())
    assert 0 < 2 * (fit.llf - AT_A_POINT) < stats.chi2.ppf(0.99, 5)
    assert fit.accuracy < 0.05
    assert fit.params["rho"] < -5 * fit.bse["rho"]  # the leverage effect


@pytest.mark.slow
def test_a_free_power_of_the_variance_does_better_and_needs_no_pull():
    with pytest.warns(jd.FitWarning, match="no standard error for kappa and theta"):
        fit = jd.fit(jd.CEVVolatility, index_prices())
    assert 2 * (fit.llf - AT_A_POINT) > stats.chi2.ppf(0.99, 6)  # it nests Heston's model
    assert fit.params["gamma"] > 0.5 + 3 * fit.bse["gamma"]


@pytest.mark.slow
def test_andersen_and_lunds_model_of_the_weekly_bill_has_the_likelihood_of_particles():
    rates = series("tbill3m_weekly")[-500:]
    with warnings.catch_warnings(action="ignore", category=jd.FitWarning):
        fit, plain = jd.fit(jd.AndersenLund, rates), jd.fit(jd.CKLS, rates)
    kappa, theta, gamma, speed, level, sigma = fit.params
    random, dt, count, total = np.random.default_rng(0), 1 / 52, 20_000, 0.0
    spread, decay = sigma / np.sqrt(2 * speed), np.exp(-speed * dt)
    h = random.normal(level, spread, count)
    for x0, x in itertools.pairwise(rates):
        later = (
            level + decay * (h - level) + random.normal(0, spread * (1 - decay**2) ** 0.5, count)
        )
        variance = (np.exp(h) + np.exp(later)) / 2 * (x0 * x) ** gamma * dt
        sums = np.cumsum(stats.norm.pdf(x, x0 + kappa * (theta - x0) * dt, np.sqrt(variance)))
        total += np.log(sums[-1] / count)
        h = later[np.searchsorted(sums, (np.arange(count) + random.random()) * sums[-1] / count)]
    assert fit.llf == pytest.approx(total, abs=2)
    assert 2 * (fit.llf - plain.llf) > stats.chi2.ppf(0.999, 2)  # it nests CKLS
    assert fit.accuracy < 0.05
