"""Models written by hand, with no closed form, against their exact fits."""

import itertools
import re
import warnings

import numpy as np
import pytest
from scipy import stats

import jaxdiff as jd
from tests.support import MONTH, HandCIR, HandOU, cir_path, series

HandThreeHalves = jd.from_formulas("p*x + q*x^2", "sigma*x^1.5", positive=["p", "sigma"])


def check(fit, exact):
    distance = np.abs((fit.params - exact.params) / exact.bse).max()
    if distance > 0.001:
        assert distance / 3 < fit.accuracy < distance * 3
    return distance


@pytest.mark.slow
@pytest.mark.parametrize(
    ("written", "model"), [(HandCIR, jd.CIR), (HandThreeHalves, jd.ThreeHalves)]
)
def test_the_default_lands_near_the_exact_fit(written, model):
    for name in "fedfunds_monthly", "tbill3m_weekly", "shiller_1y_annual":
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The Feller condition")
            exact = jd.fit(model, series(name))
        fit = jd.fit(written, series(name))
        assert check(fit, exact) < 0.05
        assert repr(fit.method) in str(fit.summary())


@pytest.mark.slow
def test_a_path_that_reaches_zero_goes_to_the_grid():
    path = cir_path(0.2, 0.03, 0.4)
    with pytest.warns(jd.FitWarning, match="Feller"):
        exact = jd.fit(jd.CIR, path, dt=MONTH)
    fit = jd.fit(HandCIR, path, dt=MONTH)
    assert isinstance(fit.method.density, jd.FokkerPlanck)
    assert check(fit, exact) < 0.05


def test_a_density_that_was_asked_for_is_kept_and_its_distance_is_stated():
    exact = jd.fit(jd.CIR, series("fedfunds_monthly"))
    fit = jd.fit(jd.CIR, series("fedfunds_monthly"), jd.MLE(jd.Euler()))
    assert check(fit, exact) > 0.5
    assert exact.accuracy == 0
    assert "Leave the density out" in str(fit.summary()).replace("\n", " ")


@pytest.mark.slow
def test_a_grid_fit_counts_every_repeat_of_a_transition():
    # Quoted to a tenth of a percent, most transitions occur more than once.
    path = np.round(cir_path(sigma=0.05), 3)
    assert len(set(itertools.pairwise(path))) < 400
    exact = jd.fit(jd.CIR, path, dt=MONTH)
    fit = jd.fit(HandCIR, path, jd.MLE(jd.FokkerPlanck()), dt=MONTH)
    assert fit.llf == pytest.approx(exact.llf, abs=0.01)
    np.testing.assert_allclose(fit.bse, exact.bse, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The best fit lies on a boundary")
def test_a_step_over_an_edge_is_no_error_of_the_filter():
    """Refitting with the finer filter moves no estimate by 0.05 errors."""
    model, falling = jd.switching(jd.CKLS, "sigma"), jd.example()["1983":]
    fit = jd.fit(model, falling, jd.MLE(jd.Kalman()), observed=jd.Averaged())
    assert (fit.status.name, fit.accuracy < 0.05) == ("on_boundary", True)


@pytest.mark.slow
def test_a_fit_says_how_long_its_paths_wait_at_a_boundary_that_it_reflects():
    class Positive(HandOU):
        domain = (0, np.inf)

    random, x = np.random.default_rng(0), [0.02]
    for shock in random.normal(size=15_000):
        x.append(abs(x[-1] + (0.005 - 0.5 * x[-1]) * 0.005 + 0.03 * 0.005**0.5 * shock))
    with pytest.warns(jd.FitWarning, match="reflects it") as caught:
        a, b, sigma = jd.fit(Positive, np.array(x[::50]), dt=0.25).params
    # A sticky point has the mass 1/a, beside the speed measure of the half line.
    law = stats.norm(a / b, sigma / (2 * b) ** 0.5)
    share = 1 / (1 + 2 * a / sigma**2 * law.sf(0) / law.pdf(0))
    said = re.search(r"(\d+)% of the time", " ".join(str(each.message) for each in caught))
    assert int(said[1]) == pytest.approx(100 * share, abs=1.5)
