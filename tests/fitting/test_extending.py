"""A density and an estimator that a user wrote, through the library's own `fit`."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jax_stats
from scipy import stats

import jaxdiff as jd
from tests.support import MONTH, cir_path


class MyEuler(jd.Density):
    def log_density(self, model, x, x0, dt, t0):
        mean, scale = x0 + model.drift(x0, t0) * dt, model.diffusion(x0, t0) * jnp.sqrt(dt)
        return jax_stats.norm.logpdf(x, mean, scale)


class Student(jd.Density):
    df: float = 3.0

    def log_density(self, model, x, x0, dt, t0):
        return jax_stats.t.logpdf(x, self.df, x0, model.diffusion(x0, t0) * jnp.sqrt(dt))


def test_a_users_density_gets_all_that_follows_a_fit():
    fit = jd.fit(jd.Vasicek, cir_path(), jd.MLE(MyEuler()), dt=MONTH)
    x0, moves = cir_path()[:-1], np.diff(cir_path())
    slope, intercept = np.polyfit(x0, moves, 1)
    errors = moves - intercept - slope * x0
    want = [-slope / MONTH, -intercept / slope, errors.std() / MONTH**0.5]
    np.testing.assert_allclose(fit.params, want, rtol=1e-12)
    np.testing.assert_allclose(fit.pit, stats.norm.cdf(errors / errors.std()), atol=1e-10)
    ratio = 1.1**-2 - 1 + 2 * np.log(1.1)
    assert fit.lr_test({"sigma": 1.1 * want[2]}).statistic == pytest.approx(500 * ratio)
    exact = jd.fit(jd.Vasicek, cir_path(), dt=MONTH)
    assert fit.accuracy == pytest.approx(
        ((fit.params - exact.params) / exact.bse).abs().max(), rel=0.2
    )
    assert "MyEuler" in str(fit.summary())


def test_the_default_cdf_holds_heavy_tails():
    x = np.array([-5.0, -0.3, 0.05, 0.07, 2.0])
    got = jd.cdf(jd.Vasicek(0.5, 0.06, 0.02), x, 0.05, 1.0, density=Student())
    np.testing.assert_allclose(got, stats.t.cdf(x, 3, 0.05, 0.02), rtol=1e-7)


class QuadraticVariation(jd.Estimator):
    def run(self, task, data):
        n = data.weight.sum()
        sigma = jnp.sqrt(data.weight @ ((data.x - data.x0) ** 2 / data.dt) / n)
        model = eqx.tree_at(lambda m: m.sigma, task.start, sigma)
        return jd.Estimate(model, jnp.full((1, 1), sigma**2 / (2 * n)))


def test_a_users_estimator():
    fixed = {"kappa": 0.5, "theta": 0.06}
    fit = jd.fit(jd.Vasicek, cir_path(), QuadraticVariation(), dt=MONTH, fixed=fixed)
    sigma = np.sqrt(np.mean(np.diff(cir_path()) ** 2) / MONTH)
    np.testing.assert_allclose([*fit.params, *fit.bse], [sigma, sigma / 1000**0.5], rtol=1e-12)
    assert isinstance(fit, jd.Fit)
    assert "converged" in str(fit.summary())
