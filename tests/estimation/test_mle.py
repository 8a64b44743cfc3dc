import jax
import numpy as np
import optax
import pytest

import jaxdiff as jd
from tests.reference import LIKELIHOOD_FITS
from tests.support import MONTH, cir_path, compilations, data_file, series, vector


@pytest.mark.parametrize("row", LIKELIHOOD_FITS, ids=lambda row: f"{row[0]}-{row[1]}-{row[2]}")
def test_published_series_from_automatic_starts(row):
    name, model, (density, *settings), fixed, estimates, errors, llf = row
    method = jd.MLE(getattr(jd, density)(*settings))
    fit = jd.fit(getattr(jd, model), series(name), method, fixed=fixed)
    assert np.abs((fit.params.to_numpy() - estimates) / errors).max() < 5e-4
    np.testing.assert_allclose(fit.bse, errors, rtol=1e-3)
    assert fit.llf == pytest.approx(llf, abs=1e-4)


def test_euler_fit_that_sim_diffproc_publishes():
    fit = jd.fit(jd.CKLS, jd.read(data_file("peers/irates_r1.csv")), jd.MLE(jd.Euler()))
    kappa, theta, sigma, gamma = fit.params
    np.testing.assert_allclose(
        [kappa * theta, kappa, sigma, gamma], [2.077, 0.2632, 0.1302, 1.451], rtol=2e-3
    )
    assert fit.llf == pytest.approx(-237.88, abs=0.005)


def test_vasicek_is_explicit():
    path = cir_path()
    result = jd.estimate(jd.Vasicek, jd.Observations(path, MONTH))
    slope, intercept = np.polyfit(path[:-1], path[1:], 1)
    kappa, variance = -np.log(slope) / MONTH, np.var(path[1:] - slope * path[:-1])
    want = [kappa, intercept / (1 - slope), np.sqrt(2 * kappa * variance / (1 - slope**2))]
    assert result.steps == 0
    np.testing.assert_allclose(vector(result.model), want, rtol=2e-12)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.1)], ids=["lbfgs", "adam"])
def test_other_optimisers_reach_the_same_maximum(optimizer):
    newton = jd.fit(jd.CIR, cir_path(), dt=MONTH)
    other = jd.fit(jd.CIR, cir_path(), jd.MLE(optimizer=optimizer), dt=MONTH)
    assert np.abs((other.params - newton.params) / newton.bse).max() < 1e-4


def test_an_optimiser_that_crawls_runs_out_of_steps():
    method = jd.MLE(jd.Euler(), optax.sgd(1e-9))
    result = jd.estimate(jd.CIR(0.3, 0.05, 0.2), jd.Observations(cir_path(n=50), MONTH), method)
    assert result.status == jd.Status.out_of_steps


def test_each_series_in_a_batch_gets_its_own_status():
    noise, i = np.random.default_rng(0).normal(size=100), np.arange(100)
    good, growing = cir_path(kappa=2, n=99), 0.01 * 1.02**i * (1 + 0.01 * noise)
    batch = {
        "converged": good,
        "no_mean_reversion": growing,
        "on_boundary": growing[::-1],  # it decays to θ = 0
        "negative_slope": 0.05 + 0.01 * (-1.0) ** i + 0.001 * noise,
        "invalid": good - 0.06,
    }
    estimate = jax.vmap(lambda x: jd.estimate(jd.CIR, jd.Observations(x, MONTH)))
    results = estimate(np.stack(list(batch.values())))
    assert [jd.Status(int(code)).name for code in results.status] == list(batch)
    assert np.isfinite(results.covariance[0]).all()
    assert np.isnan(results.covariance[1:]).all()


def test_an_estimate_is_differentiable_in_the_data():
    def sigma(scale):  # for CIR it grows as the square root of the scale
        return jd.estimate(jd.CIR, jd.Observations(scale * cir_path(), MONTH)).model.sigma

    value, slope = jax.jit(jax.value_and_grad(sigma))(1.0)
    assert slope == pytest.approx(float(value) / 2, rel=1e-6)


def test_a_second_estimate_compiles_nothing():
    jd.estimate(jd.Vasicek, jd.Observations(cir_path(), MONTH))
    with compilations() as seen:
        jd.estimate(jd.Vasicek, jd.Observations(cir_path(seed=1), 1 / 52))
    assert not seen


def test_every_status_has_a_remedy():
    assert all(len(status.remedy) > 20 and status.name.islower() for status in jd.Status)
