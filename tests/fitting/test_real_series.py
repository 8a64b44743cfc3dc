"""Awkward real series: zeros, negative rates, spikes, and days without a move."""

import jax
import numpy as np
import pytest

import jaxdiff as jd
from benchmarks import restarts
from tests.support import data_file, series, vector


def test_negative_rates_with_vasicek():
    rates = series("estr_daily")
    slope = np.polyfit(rates[:-1], rates[1:], 1)[0]
    assert jd.fit(jd.Vasicek, rates).params["kappa"] == pytest.approx(-252 * np.log(slope))


def test_spikes_with_ckls_get_a_stated_accuracy():
    fit = jd.fit(jd.CKLS, series("dff_daily"))
    assert fit.converged
    assert fit.accuracy < 0.05


@pytest.mark.parametrize(
    "density",
    [jd.Exact(), jd.Euler(), jd.Expansion(3, "density"), jd.FokkerPlanck(), jd.Gaussian(),
     jd.Lognormal(), jd.ShojiOzaki(), jd.Kessler(), jd.Elerian()],
    ids=repr,
)  # fmt: skip
def test_every_density_and_its_gradient_where_the_rate_does_not_move(density):
    rates = jd.read(data_file("peers/cmt10y_daily.csv"), percent=True).to_numpy()
    still = np.quantile(rates[1:][np.diff(rates) == 0], [0, 0.5, 1])
    model = jd.CIR(0.05, 0.05, 0.04)

    def total(model):
        return jd.log_density(model, still, still, 1 / 252, density=density).sum()

    value, score = jax.jit(jax.value_and_grad(total))(model)
    # To the order of the step, each is the peak of a Gaussian.
    assert value == pytest.approx(-np.log(2 * np.pi * 0.0016 * still / 252).sum() / 2, abs=0.01)
    assert score.sigma == pytest.approx(-3 / 0.04, rel=0.01)
    assert np.isfinite(vector(score)).all()


@pytest.mark.slow
@pytest.mark.parametrize("model", [jd.CIR, jd.ThreeHalves, jd.CKLS])
def test_random_restarts_do_not_beat_the_automatic_start(model):
    outcome, converged, gain = restarts.check(model, series("shiller_1y_annual"))
    assert outcome.startswith("converged")
    assert converged > 10
    assert abs(gain) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "name", "status", "words"),
    [
        # Yearly values never see a season.
        (jd.SeasonalVasicek, "shiller_1y_annual", "not_identified", "theta, sine and cosine"),
        # To four moments, jumps that are frequent and small enough are a diffusion.
        (jd.JumpCIR, "fedfunds_monthly", "on_boundary", "concerns sigma"),
    ],
)
def test_a_failure_names_its_cause(model, name, status, words):
    method = jd.GMM() if model is jd.JumpCIR else None
    with pytest.warns(jd.FitWarning, match=words):
        assert jd.fit(model, series(name), method).status.name == status
