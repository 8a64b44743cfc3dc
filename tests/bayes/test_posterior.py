import functools
import json
import warnings

import jax
import numpy as np
import numpyro
import pytest
from numpyro import distributions as d
from scipy import stats

import jaxdiff as jd
from tests.support import MONTH, cir_path, run, series

PRIORS = {
    "kappa": d.LogNormal(0.0, 0.5),
    "theta": d.LogNormal(-3.0, 0.3),
    "sigma": d.LogNormal(-2.5, 0.3),
}


@functools.cache
def posterior(model):
    return jd.sample(model, cir_path(), dt=MONTH)


@pytest.mark.slow
@pytest.mark.parametrize("model", [jd.Vasicek, jd.CIR])
def test_moments_agree_with_quadrature(model):
    result = posterior(model)
    axes = [
        np.linspace(0.004, 1.4, 40),
        np.linspace(0.002, 0.4, 120),
        result.draws.sigma.mean() * np.linspace(0.85, 1.15, 13),
    ]
    if model is jd.Vasicek:
        axes[1] -= 0.14
    grid = [v.ravel() for v in np.meshgrid(*axes)]
    logs = jd.log_likelihood(model(*grid), jd.Observations(cir_path(), MONTH))
    weights = jax.nn.softmax(
        logs + sum(p.log_prob(v) for p, v in zip(result.priors.values(), grid, strict=True))
    )
    for values, (name, row) in zip(grid, result.summary().iterrows(), strict=True):
        squares = (result.draws[name] - row["mean"]) ** 2
        mean, error = weights @ values, 4 / row.ess_bulk**0.5
        assert abs(row["mean"] - mean) < error * row.sd
        assert abs(row.sd**2 - weights @ (values - mean) ** 2) < error * squares.std()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "name"),
    [(jd.CIR, "fedfunds_monthly"), (jd.CIR, "shiller_1y_annual"), (jd.CKLS, "fedfunds_monthly")],
)
def test_default_settings_converge_on_real_series(model, name):
    result = jd.sample(model, series(name))
    assert result.summary().r_hat.max() < 1.01
    assert result.summary().ess_bulk.min() > 400
    assert result.divergences == 0


@pytest.mark.slow
def test_rescaling_the_data_rescales_the_posterior():
    base, scaled = (
        posterior(jd.CIR).summary(),
        jd.sample(jd.CIR, 1e4 * cir_path(), dt=MONTH).summary(),
    )
    gap = scaled["mean"] / np.array([1, 1e4, 1e2]) - base["mean"]
    assert np.all(gap.abs() < 4 * base.sd * (2 / base.ess_bulk) ** 0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxdiff.FitWarning")
def test_ranks_of_the_truth_are_uniform():
    ranks, random = [], np.random.default_rng(0)
    for i in range(30):
        truth = np.array([random.lognormal(p.loc, p.scale) for p in PRIORS.values()])
        path = jd.simulate(jd.Vasicek(*truth), jax.random.key(i), n=100, dt=MONTH, x0=0.05)
        draws = jd.sample(
            jd.Vasicek, path, dt=MONTH, priors=PRIORS, draws=100, chains=1, seed=i
        ).draws
        ranks.append((draws < truth).mean())
    assert all(stats.kstest(column, "uniform").pvalue > 0.003 for column in np.transpose(ranks))


@pytest.mark.slow
def test_arviz_agrees_and_prefers_the_true_model():
    with warnings.catch_warnings(action="ignore"):
        import arviz

        data = {model.__name__: posterior(model).to_arviz() for model in (jd.Vasicek, jd.CIR)}
        assert arviz.compare(data).index[0] == "CIR"
        theirs = arviz.summary(data["CIR"], round_to="none")
    ours = posterior(jd.CIR).summary()
    np.testing.assert_allclose(
        ours[["r_hat", "ess_bulk"]], theirs[["r_hat", "ess_bulk"]], rtol=0.02
    )
    assert data["CIR"].log_likelihood["x"].shape == (4, 1000, 500)


def test_functions_and_forecasts_over_the_draws():
    result = posterior(jd.Vasicek)
    means = result.apply(lambda m: jd.conditional_moments(m, cir_path()[-1], 1.0, order=1))
    kappa, theta, _ = result.draws.T.to_numpy()
    np.testing.assert_allclose(means, theta + (cir_path()[-1] - theta) * np.exp(-kappa), rtol=1e-13)
    ends = result.predictive(1.0).iloc[-1]
    assert abs(ends.mean() - means.mean()) < 4 * ends.sem()


@pytest.mark.parametrize(
    ("priors", "words"),
    [
        ({"kapa": d.HalfNormal()}, "'kapa'"),
        ({"sigma": d.Normal()}, "support"),
        ({"sigma": 1}, "NumPyro"),
    ],
)
def test_a_wrong_prior_is_named(priors, words):
    with pytest.raises(jd.ModelError, match=words):
        jd.sample(jd.CIR, cir_path(), dt=MONTH, priors=priors)


def test_too_few_draws_are_a_warning():
    with pytest.warns(jd.FitWarning, match="Take more draws"):
        jd.sample(jd.Vasicek, cir_path(), dt=MONTH, draws=20)


def test_the_transition_as_a_distribution():
    law = jd.Transition(jd.CIR(0.5, 0.06, 0.15), np.array([0.02, 0.1]), 1.0)
    draws = law.sample(jax.random.key(0), (3000,))
    assert draws.shape == (3000, 2)
    assert np.all(law.support(draws))
    assert stats.kstest(law.cdf(draws).ravel(), "uniform").pvalue > 1e-3
    np.testing.assert_array_equal(law.log_prob(0.05), jd.log_density(law.model, 0.05, law.x0, 1.0))


@pytest.mark.slow
def test_several_series_that_share_their_speed():
    def panel():
        kappa = numpyro.sample("kappa", d.HalfNormal(5.0))
        for i, observations in enumerate(data):
            with numpyro.handlers.scope(prefix=str(i)):
                jd.series_model(jd.Vasicek, observations, fixed={"kappa": kappa})

    truths = jd.Vasicek(2.0, 0.03, 0.01), jd.Vasicek(2.0, 0.08, 0.03)
    data = [
        jd.Observations(jd.simulate(m, jax.random.key(i), n=500, dt=MONTH), MONTH)
        for i, m in enumerate(truths)
    ]
    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(panel), num_warmup=300, num_samples=300, progress_bar=False
    )
    mcmc.run(jax.random.key(0))
    for name, truth in {"kappa": 2.0, "0/theta": 0.03, "1/sigma": 0.03}.items():
        assert abs(mcmc.get_samples()[name].mean() - truth) < 4 * mcmc.get_samples()[name].std()


@pytest.mark.slow
def test_the_command(capsys, tmp_path):
    arguments = (
        "sample",
        "--example",
        "--model",
        "vasicek",
        "--json",
        "--report",
        tmp_path / "p.html",
    )
    summary = json.loads(run(capsys, *arguments, "--prior", "theta=normal(0.09, 1e-4)")[1])[
        "summary"
    ]
    assert summary["theta"]["mean"] == pytest.approx(0.09, abs=1e-4)
    assert "Normal(0.09, 0.0001)" in (tmp_path / "p.html").read_text(encoding="utf-8")
    assert run(capsys, *arguments, "--prior", "theta=normal(0, -1)")[0] == 2
