"""`.ci/run` runs this under ArviZ before 1.0 and after it."""

import numpy as np
import pytest
from scipy import stats

import jaxdiff as jd
from tests.support import MONTH, cir_path


@pytest.mark.filterwarnings("ignore")  # ArviZ announces its changes, and the chains are short
def test_the_draws_and_their_likelihoods_reach_arviz():
    import arviz

    path = cir_path()
    posterior = jd.sample(jd.Vasicek, path, dt=MONTH, density=jd.Euler(), draws=100)
    data = posterior.to_arviz()
    means = arviz.summary(data, round_to="none")["mean"].astype(float)
    np.testing.assert_allclose(means[posterior.draws.columns], posterior.draws.mean(), rtol=1e-9)
    kappa, theta, sigma = posterior.draws.iloc[0]
    want = stats.norm.logpdf(np.diff(path), kappa * (theta - path[:-1]) * MONTH, sigma * MONTH**0.5)
    np.testing.assert_allclose(data.log_likelihood["x"][0, 0], want, rtol=1e-10)
