"""Jump models, and the corners that need a grid."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import jaxdiff as jd
from benchmarks import peers
from benchmarks.timing import Row, once, show, timed

_DAY = 1 / 252


def _scipy_merton(returns: np.ndarray, start: np.ndarray) -> float:
    count = np.arange(20)[:, None]

    def objective(v: np.ndarray) -> float:
        mu, sigma, intensity, mean, spread = v[0], *np.exp(v[1:3]), v[3] / 100, np.exp(v[4])
        centre, variance = (
            (mu - sigma**2 / 2) * _DAY + mean * count,
            sigma**2 * _DAY + spread**2 * count,
        )
        logs = stats.poisson.logpmf(count, intensity * _DAY) - np.log(2 * np.pi * variance) / 2
        return -special.logsumexp(logs - (returns - centre) ** 2 / (2 * variance), axis=0).sum()

    return -optimize.minimize(objective, start, method="L-BFGS-B").fun


def run() -> Iterator[Row | str]:
    prices = peers.index_prices()
    seconds, compiling = timed(lambda: jd.fit(jd.Merton, prices, dt=_DAY).bse, 25)
    logs, start = np.log(prices), np.array([0.1, np.log(0.12), np.log(60), 0.0, np.log(0.015)])
    theirs = _scipy_merton(np.diff(logs), start) - logs[1:].sum()
    np.testing.assert_allclose(jd.fit(jd.Merton, prices, dt=_DAY).llf, theirs, atol=0.01)
    scipy = timed(lambda: _scipy_merton(np.diff(logs), start), 3)[0]
    yield Row("Merton, 3,463 days", seconds, "SciPy", scipy, at_least=20, compiling=compiling)

    rates = pd.Series(peers.monthly_rates(), pd.date_range("1963", periods=432, freq="MS"))
    gaps, grid = rates.drop(rates.index[[20, 50, 51, 200, 300]]), jd.MLE(jd.FokkerPlanck())
    seconds = once(lambda: jd.fit(jd.CKLS, gaps, grid).llf)
    yield f"CKLS on the grid, with gaps, compiling included: {show(seconds)}"
