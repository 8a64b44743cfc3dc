import jax
import numpy as np
import pytest
from scipy import stats

import jaxdiff as jd
from tests.reference import CIR_DENSITIES
from tests.support import MONTH, HandOU, cir_path, vector

value_and_score = jax.jit(jax.value_and_grad(jd.log_density))


@pytest.mark.parametrize("row", CIR_DENSITIES)
def test_cir_in_hard_corners(row):
    parameters, x0, x, dt, log_density, score = row
    value, gradient = value_and_score(jd.CIR(*parameters), x, x0, dt)
    assert value == pytest.approx(log_density, rel=1e-11)
    np.testing.assert_allclose(vector(gradient), score, rtol=1e-7)


def test_cir_forgets_its_start_after_a_very_long_step():
    value, gradient = value_and_score(jd.CIR(5.0, 0.06, 0.3), 0.05, 0.01, 1e4)
    assert value == pytest.approx(stats.gamma.logpdf(0.05, 0.6 / 0.09, scale=0.009), rel=1e-10)
    assert np.isfinite(vector(gradient)).all()


@pytest.mark.parametrize("density", [jd.Exact(), jd.Euler(), jd.Expansion()], ids=repr)
def test_what_cannot_happen_is_minus_infinity(density):
    x, x0, dt = np.array([[-0.01, 0.05, 1], [0, 0.05, 1], [0.05, -1, 1], [0.05, 0.05, 0]]).T
    assert np.all(jd.log_density(jd.CIR(0.5, 0.06, 0.1), x, x0, dt, density=density) == -np.inf)
    assert np.all(
        jd.log_density(jd.CIR(0.5, 0.06, -1), x + 2, x0 + 2, dt + 1, density=density) < -1e300
    )


def test_arguments_and_parameters_broadcast():
    sigma, x = np.array([[0.01], [0.02]]), np.array([0.04, 0.05, 0.06])
    want = stats.norm.logpdf(x, 0.06 - 0.01 * np.exp(-1), sigma * np.sqrt(-np.expm1(-2) / 2))
    np.testing.assert_allclose(
        jd.log_density(jd.Vasicek(1, 0.06, sigma), x, 0.05, 1), want, rtol=1e-13
    )


@pytest.mark.parametrize(
    ("parameters", "dt"),
    [((0.5, 0.06, 0.15), MONTH), ((0.2, 0.03, 0.4), MONTH), ((0.5, 0.06, 0.3), 1 / 252)],
)
def test_weighted_nodes_give_scipys_likelihood_even_where_zero_is_reached(parameters, dt):
    kappa, theta, sigma = parameters
    path = cir_path(*parameters, dt=dt)
    scale = sigma**2 * -np.expm1(-kappa * dt) / (4 * kappa)
    law = stats.ncx2(
        4 * kappa * theta / sigma**2, path[:-1] * np.exp(-kappa * dt) / scale, 0, scale
    )
    got = jd.log_likelihood(jd.CIR(*parameters), jd.Observations(path, dt))
    assert got == pytest.approx(law.logpdf(path[1:]).sum(), rel=1e-10)


@pytest.mark.parametrize("dt", [1 / 252, 0.7])
def test_the_seasonal_law_is_that_of_the_quadrature(dt):
    class Written(jd.SeasonalVasicek):
        def speed(self, t):
            return self.kappa

    values, x = (0.5, 0.06, 0.001, 0.02, -0.01, 0.02), np.array([0.048, 0.05, 0.053])
    each = (jd.log_density(m(*values), x, 0.05, dt, t0=3.3) for m in (jd.SeasonalVasicek, Written))
    np.testing.assert_allclose(*each, rtol=1e-10)


@pytest.mark.parametrize("dt", [4.0, np.array([0.01, 1.0, 30.0])])
def test_a_users_linear_class_has_the_normal_law_by_default_at_any_step(dt):
    x, x0, kept = np.array([0.02, 0.05, 0.09]), np.array([0.021, 0.1, -0.03]), np.exp(-2 * dt)
    law = stats.norm(0.05 + kept * (x0 - 0.05), 0.03 * np.sqrt((1 - kept**2) / 4))
    found = jd.log_density(HandOU(0.1, 2, 0.03), x, x0, dt)
    np.testing.assert_allclose(found, law.logpdf(x), rtol=1e-12)
