"""`.ci/run` runs this under ArviZ before 1.0 and after it."""

import numpy as np
import pytest
from scipy import stats

import jaxdiff as jd
from tests.support import MONTH, cir_path


@pytest.mark.filterwarnings("ignore")  # ArviZ announces its changes, and the chains are short
def test_the_draws_and_their_likelihoods_reach_arviz():
    import arviz
    from matplotlib import pyplot

    path = cir_path()
    posterior = jd.sample(jd.Vasicek, path, dt=MONTH, density=jd.Euler(), draws=100)
    data = posterior.to_arviz(predictive=True, prior=True)
    means = arviz.summary(data, round_to="none")["mean"].astype(float)
    np.testing.assert_allclose(means[posterior.draws.columns], posterior.draws.mean(), rtol=1e-9)
    kappa, theta, sigma = posterior.draws.iloc[0]
    want = stats.norm.logpdf(np.diff(path), kappa * (theta - path[:-1]) * MONTH, sigma * MONTH**0.5)
    np.testing.assert_allclose(data.log_likelihood["x"][0, 0], want, rtol=1e-10)

    # Each series belongs to its own draw: under that, its moves are standard normal.
    for group, draws in ("posterior_predictive", data.posterior), ("prior_predictive", data.prior):
        later = np.asarray(data[group]["x"])
        before = np.concatenate([np.full((*later.shape[:2], 1), path[0]), later[..., :-1]], axis=2)
        kappa, theta, sigma = (np.asarray(draws[k])[..., None] for k in posterior.draws)
        spread = sigma * np.sqrt(-np.expm1(-2 * kappa * MONTH) / (2 * kappa))
        scores = (later - theta - (before - theta) * np.exp(-kappa * MONTH)) / spread
        assert stats.kstest(scores.ravel(), "norm").pvalue > 0.001
        if arviz.__version__.startswith("0."):
            arviz.plot_ppc(data, group=group.split("_")[0], num_pp_samples=3)
        else:
            arviz.plot_ppc_dist(data, group=group, num_samples=3, backend="matplotlib")
        pyplot.close("all")
