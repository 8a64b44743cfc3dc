"""Predictive draws, draws of hidden states and variational inference, against exact laws."""

import itertools
import warnings

import jax
import numpy as np
import pytest
from numpyro import distributions as d
from numpyro import infer, optim
from scipy import linalg, stats

import jaxdiff as jd
from jaxdiff._bayes.sampler import Draws
from jaxdiff._data.subjects import checked_data
from jaxdiff._filters.choice import choose_density
from jaxdiff._fitting.problems import Varying, build_problem_for
from tests.support import MONTH, cir_path

pytestmark = pytest.mark.slow
COUNT = 4000
NOISY = jd.StateSpace(jd.Vasicek(2.0, 0.05, 0.04), jd.Noisy(0.01))
VALUES = np.array([0.07, 0.05, 0.065, 0.03, 0.04, 0.06])


def certain(model, data, density=None, random=None, **changed):
    """A posterior whose draws are all the model's values, so that its laws are known."""
    series = checked_data(data, MONTH, None, None, varies=bool(random))
    problem, series = build_problem_for(series, model, varying=Varying(None, random))
    free = problem.coordinates
    values = dict(zip(free.names, free.vector(free.template), strict=True)) | changed
    flags = np.zeros((1, 8), bool)
    draws = Draws(np.tile(list(values.values()), (1, 8, 1)), flags, ~flags)
    density = choose_density(free.template, density)
    return jd.Posterior(draws.table(list(values)), {}, density, draws, free, series)


def assert_normal(table, mean, covariance):
    """The columns are draws. Each limit is 4.5 errors of Monte Carlo."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), np.asarray(table) - mean[:, None])
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=4.5 / COUNT**0.5)
    np.testing.assert_allclose(np.cov(white), np.eye(len(mean)), atol=4.5 * (2 / COUNT) ** 0.5)


def noisy_covariances():
    states = 0.04**2 / 4 * linalg.toeplitz(np.exp(-2 * MONTH * np.arange(VALUES.size)))
    return states, states + 0.01**2 * np.eye(VALUES.size)


def test_paths_of_a_hidden_state_have_the_joint_law_of_a_dense_gaussian():
    states, seen = noisy_covariances()
    gain = states @ np.linalg.inv(seen)
    paths = certain(NOISY, VALUES).states(COUNT)["state"]
    assert_normal(paths, 0.05 + gain @ (VALUES - 0.05), states - gain @ states)


def test_histories_of_regimes_have_the_chances_that_bayes_rule_gives():
    sigmas, rates = np.array([0.04, 0.1]), np.array([[-1.0, 1.0], [3.0, -3.0]])
    model = jd.switching(jd.Vasicek, "sigma")(2.0, 0.05, sigmas, rates=rates.clip(0))
    decay, moves = np.exp(-2 * MONTH), linalg.expm(rates * MONTH)
    errors = VALUES[1:4] - 0.05 - decay * (VALUES[:3] - 0.05)
    histories = np.array(list(itertools.product([0, 1], repeat=3)))
    chances = stats.norm.pdf(errors, 0, sigmas[histories] * (1 - decay**2) ** 0.5 / 2).prod(axis=1)
    chances *= np.array([0.75, 0.25])[histories[:, 0]]
    chances *= moves[histories[:, :-1], histories[:, 1:]].prod(axis=1)
    paths = certain(model, VALUES[:4]).states(COUNT)["regime[1]"].to_numpy(int)
    counts = np.bincount([4, 2, 1] @ paths[1:], minlength=8)
    assert stats.chisquare(counts, COUNT * chances / chances.sum()).pvalue > 0.001


def test_marginal_draws_must_be_asked_for():
    states, seen = noisy_covariances()
    gain = states @ np.linalg.inv(seen)
    dates = certain(NOISY, VALUES).states(COUNT, joint=False)["state"]
    assert_normal(dates, 0.05 + gain @ (VALUES - 0.05), np.diag(np.diag(states - gain @ states)))
    with pytest.raises(jd.ModelError, match="joint=False"):
        certain(NOISY, VALUES, jd.Laplace()).states()
    with pytest.raises(jd.ModelError, match="no hidden states"):
        certain(NOISY.process, VALUES).states()


def test_each_subject_has_its_own_paths():
    states, seen = noisy_covariances()
    gain, data = states @ np.linalg.inv(seen), {"a": VALUES, "b": VALUES[::-1]}
    paths = certain(NOISY, data).states(COUNT)["state"]
    for name, values in data.items():
        assert_normal(paths.loc[name], 0.05 + gain @ (values - 0.05), states - gain @ states)


def test_replicates_of_a_noisy_series_are_given_its_first_value():
    seen, table = noisy_covariances()[1], certain(NOISY, VALUES).replicate(COUNT)
    gain = seen[1:, 0] / seen[0, 0]
    assert (table.iloc[0] == VALUES[0]).all()
    rest = seen[1:, 1:] - np.outer(gain, seen[0, 1:])
    assert_normal(table[1:], 0.05 + gain * (VALUES[0] - 0.05), rest)


def test_replicated_subjects_have_new_effects():
    data = {"a": VALUES[:3], "b": VALUES[3:]}
    table = certain(NOISY.process, data, random=["theta"], **{"sd(theta)": 0.05}).replicate(COUNT)
    decay = np.exp(-2 * MONTH * np.arange(1, 3))
    own = 0.04**2 / 4 * (linalg.toeplitz([1, decay[0]]) - np.outer(decay, decay))
    own += 0.05**2 * np.outer(1 - decay, 1 - decay)
    means = np.concatenate([0.05 + (v[0] - 0.05) * decay for v in data.values()])
    assert_normal(table.iloc[[1, 2, 4, 5]], means, linalg.block_diag(own, own))


def test_arviz_cannot_take_one_step_terms_for_leaving_one_out():
    with warnings.catch_warnings(action="ignore"):
        import arviz

        data = certain(NOISY, VALUES).to_arviz()
        with pytest.raises(TypeError, match=r"log.likelihood"):
            arviz.loo(data)
    seen = noisy_covariances()[1]
    totals = [
        stats.multivariate_normal(cov=seen[:k, :k]).logpdf(VALUES[:k] - 0.05) for k in range(1, 7)
    ]
    terms = data.sample_stats["one_step_log_density"][0, 0]
    np.testing.assert_allclose(terms, np.diff(totals), rtol=1e-6)


class Pushed(jd.Diffusion):
    effect: float = jd.parameter()
    sigma: float = jd.parameter(lower=0)
    push: float = jd.covariate()

    def drift(self, x, t):
        return self.effect * self.push

    def diffusion(self, x, t):
        return self.sigma


def test_the_prior_predictive_follows_the_priors_and_the_covariates():
    push = np.array([1.0, -2, 0, 3, 1, 0])
    how = {"dt": 1.0, "covariates": {"push": push}, "fixed": {"sigma": 0.3}, "draws": COUNT}
    table = jd.prior_predictive(Pushed, VALUES, priors={"effect": d.Normal(0.5, 0.2)}, **how)
    covariance = 0.2**2 * np.outer(push[:-1], push[:-1]) + 0.3**2 * np.eye(5)
    assert_normal(table.diff()[1:], 0.5 * push[:-1], covariance)
    flat = d.ImproperUniform(d.constraints.real, (), ())
    with pytest.raises(jd.ModelError, match="proper"):
        jd.prior_predictive(Pushed, VALUES, priors={"effect": flat}, **how)


def test_an_autoguide_finds_a_posterior_that_is_normal():
    """Given the speed and the volatility, the level is the mean of normal values."""
    path, decay = cir_path(), np.exp(-0.5 * MONTH)
    levels = (path[1:] - decay * path[:-1]) / (1 - decay)
    weight = levels.size * (1 - decay) ** 2 / (0.04**2 * (1 - decay**2))
    precision = weight + 0.02**-2
    mean = (weight * levels.mean() + 0.03 / 0.02**2) / precision
    observations = jd.Observations(path, MONTH)

    def model():
        fixed, priors = {"kappa": 0.5, "sigma": 0.04}, {"theta": d.Normal(0.03, 0.02)}
        jd.series_model(jd.Vasicek, observations, priors=priors, fixed=fixed)

    guide = infer.autoguide.AutoNormal(model, init_loc_fn=infer.init_to_median, init_scale=0.02)
    svi = infer.SVI(model, guide, optim.Adam(lambda i: 0.02 / (1 + i / 20)), infer.Trace_ELBO(16))
    params = svi.run(jax.random.key(0), 2000, progress_bar=False).params
    assert float(params["theta_auto_loc"]) == pytest.approx(mean, abs=0.1 * precision**-0.5)
    assert float(params["theta_auto_scale"]) == pytest.approx(precision**-0.5, rel=0.1)
