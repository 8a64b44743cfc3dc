"""Distribution functions, stationary laws, and the local approximations."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxdiff as jd
from tests.support import MONTH, HandCIR, around_the_mean


@pytest.mark.parametrize(
    ("parameters", "x0", "dt"),
    [((0.5, 0.06, 0.15), 0.05, MONTH), ((0.2, 0.03, 0.4), 0.03, MONTH),
     ((0.2, 0.003, 0.4), 1e-6, 1), ((0.5, 0.06, 0.002), 0.06, 1 / 252)],
)  # fmt: skip
def test_cir_cdf_in_both_tails_and_at_huge_noncentrality(parameters, x0, dt):
    kappa, theta, sigma = parameters
    scale = sigma**2 * -np.expm1(-kappa * dt) / (4 * kappa)
    law = stats.ncx2(4 * kappa * theta / sigma**2, x0 * np.exp(-kappa * dt) / scale, 0, scale)
    levels = np.geomspace(1e-30, 0.499, 30)
    x = np.maximum(np.append(law.ppf(levels), law.isf(levels[::-1])), 1e-200)
    x = x[~np.isnan(x)]  # SciPy finds no quantile in some far tails
    got = jd.cdf(jd.CIR(*parameters), x, x0, dt)
    np.testing.assert_allclose(got, law.cdf(x), rtol=1e-8)
    assert np.all(np.diff(got) >= 0)
    # The reciprocal's lower tail is this law's upper one.
    upper = jd.cdf(jd.InverseCIR(*parameters), 1 / x, 1 / x0, dt)
    np.testing.assert_allclose(upper, law.sf(x), rtol=1e-8)


@pytest.mark.parametrize(
    "density",
    [jd.Exact(), jd.Euler(), jd.ShojiOzaki(), jd.Kessler(), jd.Elerian(), jd.Expansion(3)],
    ids=repr,
)
def test_each_cdf_is_the_integral_of_its_density(density):
    model = jd.CIR(0.5, 0.06, 0.1)
    x = np.linspace(0.02, 0.09, 201)
    mass = integrate.cumulative_simpson(
        np.exp(jd.log_density(model, x, 0.05, MONTH, density=density)), x=x
    )
    got = jd.cdf(model, np.append(x[::50], [-1, np.inf]), 0.05, MONTH, density=density)
    np.testing.assert_allclose(got[1:5] - got[0], mass[49::50], atol=1e-6)
    assert list(got[5:]) == [0, 1]


def test_elerian_is_the_law_of_a_milstein_step():
    z = np.random.default_rng(0).normal(size=20_000)
    draws = 1 + 0.1 + 0.9 * z + 0.81 * (z**2 - 1) / 2
    model = jd.GeometricBrownian(0.1, 0.9)
    test = stats.kstest(draws, lambda x: jd.cdf(model, x, 1.0, 1.0, density=jd.Elerian()))
    assert test.pvalue > 0.001


def test_shoji_ozaki_is_exact_for_a_linear_drift_and_kessler_nearly():
    model = jd.Vasicek(0.5, 0.06, 0.02)
    x = around_the_mean(model, 0.05, MONTH)
    want = jd.log_density(model, x, 0.05, MONTH)
    np.testing.assert_allclose(jd.log_density(model, x, 0.05, MONTH, density=jd.ShojiOzaki()), want)
    # Its variance is off by the fraction (2κ·dt)²/6, which counts z²/2 = 8 times at the ends.
    got = jd.log_density(model, x, 0.05, MONTH, density=jd.Kessler())
    np.testing.assert_allclose(got, want, atol=1.5 * 8 * MONTH**2 / 6)


@pytest.mark.parametrize(
    ("model", "law"),
    [
        (jd.Vasicek(0.5, 0.06, 0.02), stats.norm(0.06, 0.02)),
        (jd.CIR(0.2, 0.03, 0.4), stats.gamma(0.075, scale=0.4)),
        (jd.InverseCIR(0.5, 15, 1), stats.invgamma(15)),
        (HandCIR(0.2, 0.03, 0.4), stats.gamma(0.075, scale=0.4)),
        (HandCIR(0.5, 600, 1), stats.gamma(600)),
        (jd.BrennanSchwartz(0.5, 0.06, 1), stats.invgamma(2, scale=0.06)),
        (jd.Jacobi(0.5, 0.4, 1), stats.beta(0.4, 0.6)),
        (jd.from_formulas("-k*x", "sqrt(1+x^2)")(0.5), stats.t(2, scale=0.5**0.5)),
    ],
    ids=lambda v: type(v).__name__,
)
def test_stationary_laws(model, law):
    x = law.ppf([0.001, 0.3, 0.999])
    np.testing.assert_allclose(jd.stationary_log_density(model, x), law.logpdf(x), atol=1e-10)


def test_a_stationary_law_with_two_modes_and_its_gradient():
    def log_density(sigma):
        mass = integrate.quad(lambda x: np.exp((x**2 - x**4 / 2) / sigma**2), -4, 4)[0]
        return (0.25 - 0.25**2 / 2) / sigma**2 - np.log(mass)

    value, gradient = jax.value_and_grad(jd.stationary_log_density)(jd.DoubleWell(1, 1, 0.4), 0.5)
    slope = (log_density(0.40001) - log_density(0.39999)) / 2e-5
    np.testing.assert_allclose([value, gradient.sigma], [log_density(0.4), slope], rtol=1e-6)


def test_no_stationary_law():
    assert np.isnan(jd.stationary_log_density(jd.GeometricBrownian(0.1, 0.2), 1.0))
    # A peak, but tails too heavy to normalise.
    assert np.isnan(jd.stationary_log_density(jd.from_formulas("-k*x", "sqrt(1+x^2)")(-0.7), 1.0))
    with pytest.raises(jd.ModelError, match="depends on time"):
        jd.stationary_log_density(jd.SeasonalVasicek(1, 0, 0, 1, 0, 1), 0.0)
