import functools
import json

import jax
import numpy as np
import pytest
from scipy import stats

import jaxdiff as jd
from tests.support import MONTH, index_prices, run, series, slow
from tests.transitions.test_fourier import DAY, WRITTEN, poisson_mixture

# By SciPy: the estimates, their standard errors, and the log-likelihood.
REFERENCE = {
    jd.Merton: (
        [0.1657676, 0.08261606, 192.5402, -0.000458286, 0.01039764],
        [0.051679, 0.0063069, 31.904, 0.00032903, 0.00069002],
        -11639.84628),
    jd.JumpVasicek: (
        [0.05685552, 0.07955899, 0.00630738, 10.94359, -0.0001245523, 0.0039179],
        [0.053293, 0.037404, 0.00019989, 1.1588, 0.00018735, 0.0002436],
        12936.29312),
}  # fmt: skip


@functools.cache
def fitted(model, is_written=False):
    data = index_prices() if model is jd.Merton else series("tbill3m_weekly")
    if not is_written:
        return jd.fit(model, data)
    drift, diffusion, size = WRITTEN[model]
    return jd.fit(jd.from_formulas(drift, diffusion, jump_size=size), data, jd.MLE())


@pytest.mark.parametrize(
    ("model", "is_written"),
    [(jd.Merton, False), slow(jd.Merton, True), slow(jd.JumpVasicek, False)],
)
def test_real_series_from_automatic_starts(model, is_written):
    fit, (params, bse, llf) = fitted(model, is_written), REFERENCE[model]
    assert np.max(np.abs(fit.params - params) / bse) < 0.002
    np.testing.assert_allclose(fit.bse, bse, rtol=0.005)
    assert fit.llf == pytest.approx(llf, abs=1e-3)


@pytest.mark.slow
def test_the_chance_of_a_jump_and_the_residuals_are_the_mixtures():
    fit, moves = fitted(jd.Merton), np.diff(np.log(index_prices()))
    mu, sigma, *jumps = fit.params
    weights, given = poisson_mixture(mu - sigma**2 / 2, sigma, *jumps, DAY)
    each = weights * given.pdf(moves)
    np.testing.assert_allclose(fit.jump_probabilities, 1 - each[0] / each.sum(0), atol=1e-9)
    np.testing.assert_allclose(fit.pit, (weights * given.cdf(moves)).sum(0), atol=1e-9)
    growth = mu + jumps[0] * np.expm1(jumps[1] + jumps[2] ** 2 / 2)
    mean = fit.forecast(1.0)["mean"].iloc[-1] / index_prices().iloc[-1]
    assert mean == pytest.approx(np.exp(growth), abs=4 * 0.19 / 20_000**0.5)


@pytest.mark.slow
def test_a_users_model_goes_on_from_gmm_to_the_likelihood_and_says_so():
    shocks = jd.from_formulas("0.05 - x", "sigma", jump_size="normal(0, spread)")
    truth = np.array([0.01, 2.0, 0.01])
    path = jd.simulate(shocks(*truth), jax.random.key(0), n=2000, dt=MONTH, x0=0.05)
    fit = jd.fit(shocks, path, dt=MONTH)
    errors = fit.params - truth
    assert errors @ np.linalg.solve(fit.cov_params(), errors) < stats.chi2.ppf(0.999, 3)
    assert "GMM gave no estimate" in str(fit.summary())


@pytest.mark.slow
def test_no_mean_reversion_and_the_spike_end_in_a_status():
    with pytest.warns(jd.FitWarning, match="no mean reversion"):
        jd.fit(jd.JumpVasicek, series("fedfunds_monthly"))
    random = np.random.default_rng(0)
    sticky = 0.05 + 0.0025 * np.cumsum(
        random.choice([-2, -1, 0, 1, 2], 400, p=[0.02, 0.08, 0.8, 0.08, 0.02])
    )
    with pytest.warns(jd.FitWarning, match="drives the diffusion to zero"):
        assert jd.fit(jd.JumpVasicek, sticky, dt=MONTH).status is jd.Status.vanishing_diffusion


@pytest.mark.slow
def test_a_study_of_a_square_root_model_with_jumps():
    truth = jd.ExponentialJumpCIR(1.5, 0.04, 0.08, 3.0, 0.02)
    table = jd.study(truth, jd.MLE(), n=500, dt=MONTH, replications=8).table()
    assert (table["valid"] == 8).all()
    assert (table["bias"].abs() < 2 * table["sd"]).all()


@pytest.mark.slow
def test_the_command_line_ranks_and_adds_jumps(capsys, tmp_path):
    index_prices().to_csv(file := tmp_path / "index.csv")
    out = run(capsys, "compare", file, "--models", "geometric-brownian,merton", "--method", "mle")[
        1
    ]
    assert "Merton fits best" in out
    formulas = (
        "--drift",
        "mu*x",
        "--diffusion",
        "sigma*x",
        "--jump-size",
        "log-normal(mean, spread)",
    )
    out = run(capsys, "fit", file, *formulas, "--method", "fourier", "--json")[1]
    assert json.loads(out)["llf"] == pytest.approx(REFERENCE[jd.Merton][2], abs=1e-3)


def test_an_unknown_law_of_jumps_lists_the_known():
    with pytest.raises(jd.ModelError, match=r"normal\(mean, spread\)"):
        jd.from_formulas("mu", "sigma", jump_size="cauchy(a)")
