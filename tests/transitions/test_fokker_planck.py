import jax
import numpy as np
import pytest

import jaxdiff as jd
from tests.support import MONTH, Wavy, around_the_mean, cir_path, vector

pytestmark = pytest.mark.slow

GRID = jd.FokkerPlanck()


@pytest.mark.parametrize("dt", [1 / 252, MONTH, 1.0])
@pytest.mark.parametrize(
    ("model", "x0"),
    [(jd.Vasicek(0.26, 0.07, 0.022), 0.1), (jd.CIR(0.22, 0.072, 0.067), 0.06),
     (jd.CIR(0.2, 0.03, 0.4), 0.03), (jd.CIR(0.2, 0.03, 0.4), 1e-6)],
)  # fmt: skip
def test_against_the_exact_law(model, x0, dt):
    x = around_the_mean(model, x0, dt)
    for function, atol in (jd.log_density, 1e-4), (jd.cdf, 1e-5):
        got = function(model, x, x0, dt, density=GRID)
        np.testing.assert_allclose(got, function(model, x, x0, dt), atol=atol, rtol=0)


@pytest.mark.parametrize("parameters", [(0.5, 0.06, 0.15), (0.2, 0.03, 0.4)])
def test_a_likelihood_and_its_score_on_one_grid_with_an_outlier(parameters):
    path = cir_path(*parameters).copy()
    path[100] = (path[99] ** 0.5 + 14 * parameters[2] / 2 * MONTH**0.5) ** 2  # 14 sd away
    model, data = jd.CIR(*parameters), jd.Observations(path, MONTH)
    value, score = jax.value_and_grad(jd.log_likelihood)(model, data, density=GRID)
    want, want_score = jax.value_and_grad(jd.log_likelihood)(model, data)
    assert value == pytest.approx(float(want), abs=500 * 1e-4)
    # An error of 0.05 in the score of a log-parameter moves it by a hundredth of its error.
    np.testing.assert_allclose(
        vector(score) * parameters, vector(want_score) * parameters, atol=0.05
    )


def test_coefficients_that_change_with_time():
    x = np.linspace(0.01, 0.09, 9)
    for function in jd.log_density, jd.cdf:
        got = function(Wavy(0.02), x, 0.05, 1.0, t0=1.3, density=GRID)
        np.testing.assert_allclose(got, function(Wavy(0.02), x, 0.05, 1.0, t0=1.3), atol=2e-4)
