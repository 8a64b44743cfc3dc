"""A diffusion that ends at a parameter, against the CIR process that it is a shift of."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxdiff as jd
from jaxdiff._data.dataset import dataset
from jaxdiff._estimation.starts.automatic import automatic_starts
from jaxdiff._filters.columns import padded
from jaxdiff._fitting.problems import build_problem
from jaxdiff._model.structure.facts import may_end
from tests.support import MONTH, HandCIR, cir_path, series

Floored = jd.from_formulas(
    "kappa*(theta - x)", "sigma*sqrt(x - floor)", positive=["kappa", "sigma"]
)
GRID = jd.FokkerPlanck(nodes=96)
FLOOR = -0.01
# Twice κθ/σ² is the Feller ratio: at 0.7 the process reaches its floor, and at 1.5 it comes close.
REACHING, NEARING = (math.sqrt(2 * 0.5 * 0.04 / ratio) for ratio in (0.7, 1.5))


def floored(sigma, floor=FLOOR):
    return Floored(0.5, 0.03, sigma, floor)


def exact_log_densities(values, x):
    kappa, theta, sigma, floor = values
    scale = sigma**2 * -np.expm1(-kappa * MONTH) / (4 * kappa)
    centrality = (x[:-1] - floor) * np.exp(-kappa * MONTH) / scale
    degrees = 4 * kappa * (theta - floor) / sigma**2
    return stats.ncx2.logpdf(x[1:], degrees, centrality, loc=floor, scale=scale)


def test_only_a_diffusion_that_can_end_pays_for_the_search():
    assert may_end(floored(0.1))
    assert may_end(jd.QuadraticVariance(0.5, 0.06, 4e-4, -0.005, 0.05))
    assert may_end(jd.from_formulas("-x", "sqrt(x*(cap - x))")(2.0))
    assert not may_end(jd.from_formulas("-x", "sqrt(x - rise*t)")(2.0))
    for model in HandCIR(0.5, 0.06, 0.1), jd.CKLS(1, 1, 1, 1), jd.DoubleWell(1, 1, 1):
        assert not may_end(model)


def test_densities_next_to_the_floor_and_past_it():
    x = cir_path(0.5, 0.04, REACHING) + FLOOR
    rows = np.argsort(x[1:] + x[:-1])[:8]
    ends = np.append(x[1:][rows], FLOOR - 1e-3)
    found = jd.log_density(floored(REACHING), ends, np.append(x[rows], 0.0), MONTH, density=GRID)
    exact = exact_log_densities((0.5, 0.03, REACHING, FLOOR), x)[rows]
    np.testing.assert_allclose(found, [*exact, -np.inf], atol=1e-4)


@pytest.mark.slow
def test_the_floor_is_estimated_with_its_standard_error():
    x = cir_path(0.5, 0.04, NEARING, seed=1) + FLOOR

    def cost(values):
        return -np.nan_to_num(exact_log_densities(values, x).sum(), nan=-np.inf)

    settings = {"xatol": 1e-9, "fatol": 1e-9, "maxfev": 5000}
    start = [0.5, 0.03, NEARING, FLOOR]
    best = optimize.minimize(cost, start, method="Nelder-Mead", options=settings).x

    def exact(v):
        shifted = jd.Observations(x - v[3], MONTH)
        return jd.log_likelihood(jd.CIR(v[0], v[1] - v[3], v[2]), shifted)

    errors = np.sqrt(np.diag(np.linalg.inv(-jax.jit(jax.hessian(exact))(best))))
    fit = jd.fit(floored(0.2, FLOOR - 0.005), x, jd.MLE(GRID), dt=MONTH)
    assert np.abs((fit.params - best) / errors).max() < 0.01
    np.testing.assert_allclose(fit.bse, errors, rtol=0.01)


@pytest.mark.slow
def test_a_likelihood_that_grows_without_limit_says_so():
    # Below a Feller ratio of 1 the density is infinite at the floor, which then runs to the data.
    x = cir_path(0.5, 0.04, REACHING) + FLOOR
    with pytest.warns(jd.FitWarning, match="diffusion to zero at the edge of the data"):
        fit = jd.fit(floored(REACHING), x, jd.MLE(GRID), dt=MONTH)
    assert fit.status is jd.Status.vanishing_diffusion
    assert fit.bse.isna().all()


@pytest.mark.slow
def test_a_bond_and_its_slope_in_the_floor():
    def exact(floor):
        shifted = jd.CIR(0.5, 0.03 - floor, REACHING)
        return jd.bond_price(shifted, 0.02 - floor, 10.0) * jnp.exp(-10 * floor)

    def on_grid(floor):
        return jd.bond_price(floored(REACHING, floor), 0.02, 10.0)

    found, expected = (jax.jvp(price, (FLOOR,), (1.0,)) for price in (on_grid, exact))
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_a_ceiling_and_a_floor_at_once():
    # Jacobi's process, stretched over (−0.02, 0.08): its stationary law is a beta.
    kappa, mean, sigma, low, high = 0.5, 0.3, 0.7, -0.02, 0.08
    variance = sigma**2 * np.array([-low * high, low + high, -1])
    model = jd.QuadraticVariance(kappa, low + mean * (high - low), *variance)
    shapes = 2 * kappa / sigma**2 * np.array([mean, 1 - mean])
    x = np.array([-0.03, -0.0199, 0.0, 0.05, 0.0799, 0.09])
    expected = stats.beta.logpdf(x, *shapes, loc=low, scale=high - low)
    np.testing.assert_allclose(jd.stationary_log_density(model, x), expected, atol=1e-6)


@pytest.mark.slow
def test_paths_stay_above_the_floor_with_the_stationary_mean():
    paths = jd.simulate(floored(REACHING), jax.random.key(0), n=24, dt=MONTH, paths=4000)
    assert FLOOR <= paths.min() < FLOOR + 1e-5
    deviation = math.sqrt(0.04 * REACHING**2 / (2 * 0.5))
    assert np.abs(paths[:, ::24].mean(0) - 0.03).max() < 4 * deviation / math.sqrt(4000)
    assert np.isnan(jd.simulate(floored(REACHING), jax.random.key(0), n=1, dt=MONTH, x0=-0.02)[1])


def test_the_automatic_start_has_a_variance_at_every_observation():
    # Once a year, the start's regression sits well above the smallest values.
    rates = dataset(series("shiller_1y_annual"), None)
    coordinates = build_problem(jd.QuadraticVariance, fixed={"v0": 0.0}).coordinates
    (start,) = jax.jit(automatic_starts)(
        coordinates, padded(coordinates.template, rates.observations)
    )
    assert np.all(start.diffusion(rates.values, 0.0) > 0)


@pytest.mark.slow
def test_a_start_below_the_floor_has_no_law():
    found = jd.cdf(floored(REACHING), -0.03, np.array([-0.02, 0.0]), MONTH, density=GRID)
    np.testing.assert_array_equal(found, [np.nan, 0.0])
