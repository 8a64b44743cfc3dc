"""Iterated GMM, beside the same estimator in NumPy and SciPy."""

from collections.abc import Iterator

import jax
import numpy as np
from scipy import linalg, optimize

import jaxdiff as jd
from benchmarks import peers
from benchmarks.timing import Row, each, timed

_POWER, _INSTRUMENT = np.array([(j, i) for j in range(1, 5) for i in range(j + 1)]).T


def scipy_gmm(series: np.ndarray) -> np.ndarray:
    powers = np.vander(series, 5, increasing=True)
    instruments, k = powers[:-1, _INSTRUMENT], np.arange(5)

    def conditions(logs: np.ndarray) -> np.ndarray:
        kappa, theta, sigma = np.exp(logs)
        lower = k * kappa * theta + k * (k - 1) * sigma**2 / 2
        step = linalg.expm((np.diag(-kappa * k) + np.diag(lower[1:], -1)) * peers.DT)
        return (powers[:-1] @ step.T - powers[1:])[:, _POWER] * instruments

    def whitened(logs: np.ndarray, root: np.ndarray) -> np.ndarray:
        return linalg.solve_triangular(root, conditions(logs).sum(0), trans="T")

    logs = np.log(peers.TRUTH)
    for _ in range(100):
        root = np.linalg.qr(conditions(logs), mode="r")
        logs, before = optimize.least_squares(whitened, logs, args=(root,)).x, logs
        if np.abs(logs - before).max() < 1e-6:
            break
    return np.exp(logs)


def run() -> Iterator[Row]:
    paths = peers.cir_paths(512, 1000)
    fit_all = jax.jit(
        jax.vmap(lambda x: jd.estimate(jd.CIR, jd.Observations(x, peers.DT), jd.GMM()))
    )
    seconds, compiling = timed(lambda: fit_all(paths), 5)
    fits = fit_all(paths)
    ours = [leaf[0] for leaf in jax.tree.leaves(fits.model)]
    np.testing.assert_allclose(ours, scipy_gmm(paths[0]), rtol=1e-3)
    work = f"Iterated GMM, 512 series of 1,000 steps ({np.sum(fits.status != 0)} failed), per fit"
    theirs = each(scipy_gmm, paths[:20])
    yield Row(work, seconds / 512, "SciPy", theirs, at_least=30, compiling=compiling)
