"""Networks as parameters, against known drifts and against their likelihood written out."""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxdiff as jd

STEP = 0.02


def mlp(inputs="scalar", outputs="scalar", width=8, depth=1):
    return eqx.nn.MLP(inputs, outputs, width, depth, jax.nn.tanh, key=jax.random.key(0))


class Neural(jd.Diffusion):
    net: eqx.nn.MLP = jd.parameter()
    sigma: float = jd.parameter(lower=0)

    def drift(self, x, t):
        return self.net(x)

    def diffusion(self, x, t):
        return self.sigma


class Driven(jd.VectorDiffusion):
    """It has no named parameter."""

    states: ClassVar = {"a": (-math.inf, math.inf), "b": (-math.inf, math.inf)}
    net: eqx.nn.MLP = jd.parameter()
    push: float = jd.covariate()

    def drift(self, x, t):
        return self.net(jnp.append(x, self.push))

    def diffusion(self, x, t):
        return 0.5 * jnp.eye(2)


def by_euler(drift, start, count, sigma, seed=0):
    x, random = [np.asarray(start, float)], np.random.default_rng(seed)
    for i in range(count):
        shock = sigma * STEP**0.5 * random.normal(size=np.shape(start))
        x.append(x[-1] + STEP * drift(x[-1], i) + shock)
    return np.array(x)


WELL = by_euler(lambda x, _: x - x**3, 1.0, 16_000, 0.7)


@pytest.fixture(scope="module")
def well():
    return jd.fit(Neural(mlp(), 1.0), WELL, dt=STEP)


def test_a_double_well_is_recovered_within_its_sampling_error(well):
    # The errors of a polynomial of degree 5, from the four fifths of the dates that train.
    at = np.linspace(-1.3, 1.3, 9)
    design, rows = np.vander(WELL[:-1], 6), np.vander(at, 6)
    variances = np.sum(rows @ np.linalg.inv(0.8 * STEP * design.T @ design) * rows, axis=1)
    gaps = jax.vmap(well.model.net)(at) - (at - at**3)
    assert np.all(np.abs(gaps) < 3 * 0.7 * np.sqrt(variances))
    assert abs(well.params["sigma"] - 0.7) < 3 * 0.7 / np.sqrt(2 * 0.8 * 16_000)
    means = WELL[:-1] + STEP * jax.vmap(well.model.net)(WELL[:-1])
    expected = stats.norm.logpdf(WELL[1:], means, well.params["sigma"] * STEP**0.5).sum()
    assert_allclose(well.llf, expected)


def test_it_reports_no_errors_or_criteria(well):
    summary = well.summary()
    assert (summary.facts["Weights"], list(well.params.index)) == ("25 in net", ["sigma"])
    assert "over 3200 of them" in summary.facts["Held back"]
    assert not {"AIC, BIC", "TIC", "Accuracy"} & set(summary.facts)
    assert np.isnan([well.aic, well.bic, well.tic, well.accuracy, *well.bse]).all()
    assert well.delta(lambda m: m.net(0.5))["bse"].isna().all()


@pytest.mark.parametrize(
    "job",
    [
        lambda fit: fit.bootstrap(),
        lambda fit: fit.conf_int(method="profile"),
        lambda fit: fit.cov_params("sandwich"),
        lambda fit: fit.wald_test({"sigma": 1.0}),
        lambda fit: fit.lr_test({"sigma": 1.0}),
        lambda fit: fit.forecast(uncertainty=True),
        lambda fit: jd.sample(fit.model, WELL, dt=STEP),
        lambda fit: jd.change_point(fit.model, WELL, dt=STEP),
        lambda fit: jd.study(fit.model, {"MLE": jd.MLE()}, n=100, dt=STEP),
        lambda fit: jd.fisher_information(fit.model, dt=STEP),
    ],
)
def test_what_would_take_the_weights_as_known_is_refused(well, job):
    with pytest.raises(jd.ModelError, match="weights of Neural's net"):
        job(well)


@pytest.mark.parametrize(
    ("model", "method", "words"),
    [
        (Neural, None, "Pass an instance"),
        (jd.Vasicek, jd.Training(), "no weights to train"),
        (Neural(mlp(), 1.0), jd.GMM(), "cannot estimate a network"),
        (Neural(mlp(width=320, depth=2), 1.0), None, "the limit is 100,000"),
    ],
)
def test_requests_that_cannot_be_trained(model, method, words):
    with pytest.raises(jd.ModelError, match=words):
        jd.fit(model, WELL, method, dt=STEP)


def test_too_few_dates_to_hold_back():
    with pytest.raises(jd.DataError, match="at least 401"):
        jd.fit(Neural(mlp(), 1.0), WELL[:90], jd.Training(held_back=0.01), dt=STEP)


def test_named_parameters_do_not_become_weights():
    with pytest.raises(jd.ModelError, match="parameters of its own"):
        jd.fit(Neural(jd.CIR(0.5, 0.05, 0.1), 1.0), WELL, dt=STEP)


def test_a_file_holds_the_network(well, tmp_path):
    well.save(tmp_path / "well.jaxdiff")
    loaded = jd.load(tmp_path / "well.jaxdiff", model=Neural)
    assert eqx.tree_equal(loaded.model, well.model)
    assert str(loaded.summary()) == str(well.summary())


@pytest.mark.slow
def test_a_forecast_follows_the_trained_drift(well):
    drift = jax.jit(jax.vmap(well.model.net))
    starts, sigma = np.full(20_000, WELL[-1]), well.params["sigma"]
    ends = by_euler(lambda x, _: np.asarray(drift(x)), starts, 20, sigma, seed=1)[-1]
    found = well.forecast(quantiles=[0.1, 0.5, 0.9]).iloc[-1]
    assert_allclose([np.mean(ends < q) for q in found.iloc[1:]], [0.1, 0.5, 0.9], atol=0.02)


@pytest.mark.slow
def test_a_backtest_trains_on_the_past_and_forecasts_with_those_weights():
    start, data = Neural(mlp(), 1.0), WELL[:2003]
    found = jd.backtest([start], data, dt=STEP, start=2000, refit=3).forecasts.loc["Neural"]
    trained = jd.fit(start, data[:2000], dt=STEP).model
    before = data[1999:-1]
    assert_allclose(found["mean"], before + STEP * jax.vmap(trained.net)(before), atol=1e-5)


@pytest.mark.slow
def test_each_series_of_many_gets_its_own_network(well):
    fits = jd.fit_each(Neural(mlp(), 1.0), {"whole": WELL, "half": WELL[:8000] / 2}, dt=STEP)
    assert_allclose(fits.params["sigma"], [well.params["sigma"], 0.35], rtol=0.03)


@pytest.mark.slow
def test_several_states_with_a_covariate_and_no_named_parameter():
    push = np.sin(np.arange(12_001) / 50)
    truth = np.array([[-1.0, 1, 0], [-1, -1, 1]])
    x = by_euler(lambda x, i: truth @ np.append(x, push[i]), [0, 0], 12_000, 0.5)
    frame = pd.DataFrame(x, columns=["a", "b"])
    fit = jd.fit(Driven(mlp(3, 2, depth=0)), frame, dt=STEP, covariates={"push": push})
    design = np.column_stack([x, push])[:-1]
    errors = 0.5 * np.sqrt(np.diag(np.linalg.inv(0.8 * STEP * design.T @ design)))
    assert np.all(np.abs(np.asarray(fit.model.net.layers[0].weight) - truth) < 3.5 * errors)
    assert fit.params.empty
    assert fit.forecast(2 * STEP, covariates={"push": [0.0, 0.0]}).notna().all(axis=None)


@pytest.mark.slow
def test_long_steps_get_a_better_density_than_eulers():
    # Euler's likelihood would give the volatility 0.795 here.
    x = np.asarray(jd.simulate(jd.Vasicek(1.0, 0.0, 1.0), jax.random.key(0), n=4000, dt=0.5))
    fit = jd.fit(Neural(mlp(depth=0), 2.0), x, dt=0.5)
    assert abs(fit.params["sigma"] - 1) < 0.05  # three standard errors


@pytest.mark.slow
def test_decay_shrinks_the_weights_under_any_optimiser():
    method = jd.Training(optimizer=optax.adam(0.02), decay=1e6, patience=300)
    fit = jd.fit(Neural(mlp(), 1.0), WELL[:2000], method, dt=STEP)
    assert np.abs(jax.vmap(fit.model.net)(np.linspace(-1, 1, 5))).max() < 0.01


def test_a_wide_network_does_not_pass_for_a_linear_drift():
    model = Neural(mlp(width=200, depth=2), 1.0)
    with pytest.raises(jd.ModelError):
        jd.log_density(model, 0.1, 0.0, 1.0, density=jd.Exact())
