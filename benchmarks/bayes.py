"""Effective draws per second, beside emcee on SciPy's exact likelihood. Warm-up counts for both."""

from collections.abc import Iterator

import emcee
import numpy as np

import jaxdiff as jd
from benchmarks import peers
from benchmarks.timing import Row, once, timed
from jaxdiff._bayes.sampler import convergence


def run() -> Iterator[Row]:
    values = peers.monthly_rates()
    seconds, compiling = timed(lambda: jd.sample(jd.CIR, values, dt=peers.DT), 3)
    posterior = jd.sample(jd.CIR, values, dt=peers.DT)
    speed, level, scale = posterior.priors.values()
    centres = np.array([level.loc, scale.loc], float)
    widths, kappa_scale = np.array([level.scale, scale.scale], float), float(speed.scale)

    def log_posterior(logs: np.ndarray) -> float:
        prior = logs[0] - (np.exp(logs[0]) / kappa_scale) ** 2 / 2
        prior -= np.sum(((logs[1:] - centres) / widths) ** 2) / 2
        return np.nan_to_num(prior + peers.scipy_cir_likelihood(np.exp(logs), values), nan=-np.inf)

    walkers = emcee.EnsembleSampler(16, 3, log_posterior)
    theirs = once(lambda: walkers.run_mcmc(np.log(posterior.draws.to_numpy()[::250]), 4000))
    size = min(convergence(chain)[1] for chain in walkers.get_chain(discard=300).T)
    ours = seconds / posterior.summary()["ess_bulk"].min()
    yield Row(
        "One effective draw for CIR", ours, "emcee", theirs / size, at_least=5, compiling=compiling
    )
