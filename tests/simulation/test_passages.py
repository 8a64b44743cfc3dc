"""First passages, and paths with both ends given."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxdiff as jd
from jaxdiff._numerics import variates
from tests.support import HandCIR

BROWNIAN, KEY = jd.from_formulas("mu", "sigma"), jax.random.key(1)
CIR, JUMPING = jd.CIR(0.5, 0.06, 0.15), jd.JumpVasicek(1, 0.05, 0.01, 2, 0.005, 0.01)


def reflection(mu, sigma, distance, horizon):
    toward, far, spread = mu * np.sign(distance), np.abs(distance), sigma * np.sqrt(horizon)
    mirrored = 2 * toward * far / sigma**2 + stats.norm.logcdf((-toward * horizon - far) / spread)
    return stats.norm.cdf((toward * horizon - far) / spread) + np.exp(mirrored)


@pytest.mark.parametrize(("mu", "sigma"), [(0.3, 0.5), (-2.0, 0.2), (0.0, 1.0)])
def test_brownian_motion_with_drift(mu, sigma):
    levels, horizons = np.meshgrid([-2.1, -0.01, 1.0, 30.0], [0.01, 1.0, 50.0])
    got = jd.first_passage(BROWNIAN(mu, sigma), 0.0, levels, horizons)
    np.testing.assert_allclose(got, reflection(mu, sigma, levels, horizons), atol=1e-4)
    want = [level / mu if level * mu > 0 else np.inf for level in levels[0]]
    np.testing.assert_allclose(jd.expected_passage_time(BROWNIAN(mu, sigma), 0.0, levels[0]), want)


def test_geometric_brownian_motion_and_the_plain_cases():
    model, levels = jd.GeometricBrownian(0.08, 0.25), np.array([70.0, 130.0, 100.0, 130.0, -1.0])
    got = jd.first_passage(model, 100.0, levels, np.array([3.0, 3.0, 3.0, 0.0, 3.0]))
    want = reflection(0.08 - 0.25**2 / 2, 0.25, np.log(levels[:2] / 100), 3.0)
    np.testing.assert_allclose(got, [*want, 1, 0, np.nan], atol=1e-6)


@pytest.mark.parametrize("values", [(0.5, 0.06, 0.15), (0.2, 0.03, 0.4)])
def test_mean_times_by_the_scale_and_speed(values):
    kappa, theta, sigma = values
    law = stats.gamma(2 * kappa * theta / sigma**2, scale=sigma**2 / (2 * kappa))
    for level, beyond in (0.1, law.cdf), (0.005, law.sf):
        want = integrate.quad(
            lambda y, f=beyond: 2 * f(y) / (sigma**2 * y * law.pdf(y)), 0.05, level
        )
        got = jd.expected_passage_time(HandCIR(*values), 0.05, level)
        assert float(got) == pytest.approx(abs(want[0]), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "spread"), [(CIR, 0.15 * 0.08**0.5), (JUMPING, 0.01)])
def test_passages_against_simulated_paths(model, spread):
    paths = np.asarray(jd.simulate(model, KEY, n=200, dt=1 / 200, x0=0.05, paths=20_000))
    # Watching at dates alone is as if the level lay further by 0.5826 of a step's deviation.
    share = np.mean(paths.max(axis=1) >= 0.08 - 0.5826 * spread / 200**0.5)
    assert float(jd.first_passage(model, 0.05, 0.08, 1.0)) == pytest.approx(share, abs=0.011)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "law", "x0", "x", "dt"),
    [
        (CIR, CIR, 0.03, 0.08, 0.25),
        (CIR, CIR, 0.03, 0.0301, 1e-7),
        (jd.CIR(0.2, 0.03, 0.4), jd.CIR(0.2, 0.03, 0.4), 0.01, 0.002, 0.25),
        (jd.GeometricBrownian(0.08, 0.25), jd.GeometricBrownian(0.08, 0.25), 100.0, 140.0, 0.2),
        (HandCIR(0.5, 0.06, 0.15), CIR, 0.03, 0.08, 0.25),
        (JUMPING, JUMPING, 0.05, 0.08, 0.1),
    ],
    ids=["cir", "tiny-step", "reaches-zero", "lognormal", "users", "jumps"],
)
def test_a_bridges_midpoint_has_the_product_of_two_densities(model, law, x0, x, dt):
    paths = np.asarray(jd.bridge(model, KEY, x0, x, n=4, dt=dt, paths=20_000))
    np.testing.assert_array_equal(paths[0, [0, -1]], [x0, x])
    grid = np.geomspace(paths.min(), paths.max(), 4001)
    both = jd.log_density(law, grid, x0, 2 * dt) + jd.log_density(law, x, grid, 2 * dt)
    density = np.exp(both - jd.log_density(law, x, x0, 4 * dt))
    cdf = integrate.cumulative_trapezoid(density, grid, initial=0)
    assert stats.kstest(paths[:, 2], lambda v: np.interp(v, grid, cdf)).pvalue > 0.001


@pytest.mark.slow
def test_bridges_of_several_states_against_those_of_each_state():
    linear = jd.vector_ou(2)(np.diag([1.0, 0.3]), np.array([0.0, 1.0]), np.diag([0.5, 0.2]))
    roots = jd.from_formulas(
        {k: f"a*(0.06 - {k})" for k in "uv"}, {k: f"s*sqrt({k})" for k in "uv"}
    )
    for pair, one, x0, x in (
        (linear, jd.Vasicek(1.0, 0.0, 0.5), 1.0, -1.0),
        (roots(0.5, 0.15), CIR, 0.03, 0.08),
    ):
        got = jd.bridge(pair, KEY, [x0, x], [x, x], n=4, dt=0.25, paths=3000)[:, 2, 0]
        want = jd.bridge(one, jax.random.key(2), x0, x, n=4, dt=0.25, paths=20_000)[:, 2]
        assert stats.ks_2samp(got, want).pvalue > 0.001


@pytest.mark.parametrize("mean", [0.02, 3.7, 4e9])
def test_poisson_counts_of_any_size(mean):
    draws = np.asarray(variates.poisson(KEY, np.full(20_000, mean)))
    spread_out = stats.poisson.cdf(draws, mean) - stats.poisson.pmf(
        draws, mean
    ) * np.random.default_rng(0).random(draws.size)
    assert stats.kstest(spread_out, "uniform").pvalue > 0.001
