"""Splines against SciPy's, against exact laws and the grid, and through the routes of a class."""

import jax
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import jaxdiff as jd

Three = jd.splines(3)
KNOTS = np.array([-1.5, -0.6, 0.0, 0.7, 1.6])
BENT = jd.splines(5)([1.5, -0.3, 0.0, 0.4, -2.0], [0.9, 0.6, 0.8, 0.5, 0.7], KNOTS)
VASICEK = jd.Vasicek(1.0, 0.05, 0.02)


@pytest.fixture(scope="module")
def series():
    return np.asarray(jd.simulate(VASICEK, jax.random.key(0), n=400, dt=1 / 12))


@pytest.fixture(scope="module")
def fit(series):
    return jd.fit(Three, series, dt=1 / 12)


def test_the_coefficients_are_natural_splines_with_linear_ends():
    x = np.append(np.linspace(-3, 3, 41), KNOTS)
    inside = np.clip(x, KNOTS[0], KNOTS[-1])
    found = BENT.drift(x, 0.0), np.log(BENT.diffusion(x, 0.0))
    for ours, values in zip(found, (BENT.mu, np.log(BENT.sigma)), strict=True):
        theirs = CubicSpline(KNOTS, values, bc_type="natural")
        assert np.allclose(ours, theirs(inside) + theirs(inside, 1) * (x - inside), atol=1e-12)


@pytest.mark.parametrize("knots", [1, 21, 2.5, "6", True, [0.1], [0.2, 0.1], [0, np.nan]])
def test_bad_knots_are_refused(knots):
    with pytest.raises(jd.ModelError, match="knots"):
        jd.splines(knots)


def test_what_cannot_place_the_knots_is_refused(series):
    with pytest.raises(jd.DataError, match=r"fall on 0\.05"):
        jd.fit(jd.splines(), np.append(series, np.full(400, 0.05)), dt=1)
    with pytest.raises(jd.DataError, match="at least 30"):
        jd.fit(jd.splines(), series[:20], dt=1)
    with pytest.raises(jd.ModelError, match="not its splines' state"):
        jd.fit(Three, series, dt=1, observed=jd.Returns())
    with pytest.raises(jd.ModelError, match="no knots"):
        jd.fit(Three([0, 0, 0], [1, 1, 1]), series, dt=1)
    swaption = {"expiry": [1], "tenor": [2], "volatility": [0.2]}
    with pytest.raises(jd.ModelError, match="no knots"):
        jd.calibrate(Three, swaption, curve=jd.ZeroCurve([1], [0.03]))
    with pytest.raises(jd.ModelError, match="same knots"):
        jd.study(VASICEK, jd.MLE(), n=100, dt=1, model=Three)


@pytest.mark.slow
def test_the_density_is_the_grids_also_at_a_knot_and_with_no_move():
    x0 = np.repeat([-1.7, -0.61, 0.0, 0.3, 0.7], 3)
    x, dt = x0 + np.tile([0.0, 1e-9, -0.2], 5), 0.02
    grid = jd.log_density(BENT, x, x0, dt, density=jd.FokkerPlanck(nodes=768))
    # Euler's error is of the order dt^(1/2), and this one's at a knot of the order dt^(3/2).
    assert np.abs(jd.log_density(BENT, x, x0, dt) - grid).max() < dt**1.5


@pytest.mark.slow
def test_a_double_well_is_recovered():
    well = jd.from_formulas("a*(x - x^3)", "sigma", positive=["sigma"])(a=1.0, sigma=0.7)
    path = np.asarray(jd.simulate(well, jax.random.key(1), n=2000, dt=0.1, x0=1.0))
    fit, x = jd.fit(jd.splines(), path, dt=0.1), np.linspace(-1.2, 1.2, 7)
    band = fit.delta(lambda model: model.drift(x, 0.0))
    assert fit.converged
    assert fit.accuracy < 0.05
    assert np.all(np.abs(band["estimate"] - (x - x**3)) < 3 * band["bse"])
    assert band["estimate"].iloc[2] < 0 < band["estimate"].iloc[4]


@pytest.mark.slow
def test_a_fit_places_its_knots_rescales_and_is_saved(fit, series, tmp_path):
    assert np.allclose(fit.model.knots, np.quantile(series, [0, 0.5, 1]))
    assert np.allclose(jd.fit(Three, 100 * series, dt=1 / 12).params, 100 * fit.params, rtol=1e-4)
    assert np.array_equal(jd.fit(fit.model, series[:300], dt=1 / 12).model.knots, fit.model.knots)
    fit.save(tmp_path / "splines.fit")
    assert np.array_equal(jd.load(tmp_path / "splines.fit").model.knots, fit.model.knots)


@pytest.mark.slow
def test_each_window_places_its_own_knots(fit, series):
    longer = np.append(series, series[-1] + 0.1 + series[:20])
    first = jd.rolling(Three, longer, dt=1 / 12, window=series.size, step=100).params.iloc[0]
    assert np.allclose(first, fit.params)


@pytest.mark.slow
def test_vasicek_is_nested(fit, series):
    null = jd.fit(jd.Vasicek, series, dt=1 / 12)
    test = fit.lr_test(null)
    assert test.df == 3
    assert test.statistic == pytest.approx(2 * (fit.llf - null.llf), abs=0.05)


@pytest.mark.slow
def test_paths_survive_a_diffusion_that_grows_exponentially():
    steep = jd.splines([0.0, 0.15])([0.01, -0.01], [0.005, 0.15])
    paths = jd.simulate(steep, jax.random.key(0), n=20, dt=0.25, x0=0.12, paths=500)
    assert np.abs(paths).max() < 1


def test_splines_inside_another_model_need_their_positions(series):
    class InLogs(jd.Diffusion):
        inner: Three

        def drift(self, x, t):
            return x * self.inner.drift(jax.numpy.log(x), t)

        def diffusion(self, x, t):
            return x * self.inner.diffusion(jax.numpy.log(x), t)

    with pytest.raises(jd.ModelError, match="give their positions"):
        jd.fit(InLogs, np.exp(series), dt=1 / 12)


@pytest.mark.slow
def test_a_backtest_says_when_the_knots_have_seen_the_future(fit, series):
    with pytest.warns(jd.FitWarning, match="its future included"):
        jd.backtest([fit.model], series, dt=1 / 12, start=400)


@pytest.mark.slow
def test_a_change_is_found_if_both_sides_reach_the_knots():
    kept, sigmas, x = np.exp(-1 / 12), np.repeat([0.02, 0.04], 400), [0.05]
    for shock in sigmas * np.sqrt((1 - kept**2) / 2) * np.random.default_rng(1).normal(size=800):
        x.append(0.05 + kept * (x[-1] - 0.05) + shock)
    with pytest.raises(jd.ModelError, match="positions that both sides often reach"):
        jd.change_point(Three, x, "sigma", dt=1 / 12)
    central = Three([0, 0, 0], [0.03] * 3, [0.03, 0.045, 0.06])
    change = jd.change_point(central, x, "sigma", dt=1 / 12)
    assert change.interval[0] <= 400 <= change.interval[1]
    errors = change.params.filter(like="sigma").sub([0.02, 0.04], axis=0)
    assert np.all(errors.abs() < 4 * change.bse.filter(like="sigma"))
