import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdiff as jd
from jaxdiff._runtime.tracing.dependence import dependence
from tests.reference import MOMENTS
from tests.support import MONTH, Wavy


@pytest.mark.parametrize("row", MOMENTS, ids=lambda row: row[0])
def test_the_moment_generator(row):
    name, parameters, x0, dt, moments = row
    got = jd.conditional_moments(getattr(jd, name)(*parameters), x0, dt)
    np.testing.assert_allclose(got, moments, rtol=1e-13)


def cir_law(kappa, theta, sigma, x0, dt):
    scale = sigma**2 * -np.expm1(-kappa * dt) / (4 * kappa)
    return stats.ncx2(4 * kappa * theta / sigma**2, x0 * np.exp(-kappa * dt) / scale, 0, scale)


def test_a_start_from_zero():
    mean = jd.conditional_moments(jd.CIR(0.5, 0.06, 0.15), 0.0, 1.0)[0]
    assert mean == pytest.approx(0.06 * -np.expm1(-0.5))


def test_any_order():
    got = jd.conditional_moments(jd.GeometricBrownian(0.05, 0.2), 2.0, 3.0, order=9)
    k = np.arange(1, 10)
    np.testing.assert_allclose(got, 2.0**k * np.exp(3 * k * (0.05 + 0.02 * (k - 1))), rtol=1e-12)


@pytest.mark.parametrize(
    ("model", "rtol"),
    [(jd.CIR(1e-9, 3e7, 0.004), 1e-9), (jd.CKLS(0.5, 0.06, 0.15, 0.5), 1e-4)],
    ids=["generator", "grid"],
)
@pytest.mark.parametrize("dt", [1 / 25_200, 1 / 252, 1])
def test_statistics_do_not_cancel(model, rtol, dt):
    law = cir_law(float(model.kappa), float(model.theta), float(model.sigma), 0.05, dt)
    want = np.array(law.stats("mvsk")) + np.array([0, 0, 0, 3])
    np.testing.assert_allclose(jd.conditional_statistics(model, 0.05, dt), want, rtol=rtol)


def test_a_mapped_model_has_moments_of_its_own_state_while_they_are_finite():
    law = cir_law(0.5, 15, 2.4, 20, 5)  # 1/X has moments below the order 2.6
    got = jd.conditional_moments(jd.InverseCIR(0.5, 15, 2.4), 0.05, 5.0)
    assert got[0] == pytest.approx(law.expect(lambda y: 1 / y), rel=1e-4)
    assert np.isnan(got[2:]).all()


def test_time_dependent_models_by_their_law_and_on_the_grid():
    class ByHand(jd.Diffusion):
        def drift(self, x, t):
            return Wavy(0.02).drift(x, t)

        def diffusion(self, x, t):
            return Wavy(0.02).diffusion(x, t)

    both = [jd.conditional_moments(model, 0.05, 0.5, t0=1.3) for model in (ByHand(), Wavy(0.02))]
    np.testing.assert_allclose(*both, rtol=1e-5)


@pytest.mark.parametrize(
    ("function", "want"),
    [(lambda x: 3.0 * jnp.ones_like(x), 0), (lambda x: (1 - x) / 2, 1),
     (lambda x: jnp.sqrt(x) ** 2, 1),
     (lambda x: (x**0.5 * jnp.sqrt(1 - x)) ** 2, 2), (lambda x: (x**1.5) ** 2, 3),
     (jnp.abs, np.inf), (lambda x: (jnp.sqrt(x) + 1) ** 2, np.inf), (lambda x: 1 / x, np.inf),
     (lambda x: jnp.maximum(x, 0), np.inf), (lambda x: x.astype(int) * 1.0, np.inf)],
)  # fmt: skip
def test_only_an_evident_polynomial_counts_as_one(function, want):
    assert dependence(function)[0].degree == want


def test_the_gaussian_density_is_exact_for_vasicek():
    model, x = jd.Vasicek(0.5, 0.06, 0.02), np.array([0.04, 0.06])
    got = jd.log_density(model, x, 0.05, MONTH, density=jd.Gaussian())
    np.testing.assert_allclose(got, jd.log_density(model, x, 0.05, MONTH), rtol=1e-12)
    with pytest.raises(jd.ModelError, match="positive"):
        jd.log_density(model, x, 0.05, MONTH, density=jd.Lognormal())
