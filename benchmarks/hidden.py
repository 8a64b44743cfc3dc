"""Filters and several states, beside statsmodels, SciPy and a particle filter."""

import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy import optimize
from statsmodels.tsa import api as tsa

import jaxdiff as jd
from benchmarks import peers
from benchmarks.timing import Row, once, show, timed
from jaxdiff._runtime.tracing.store import forget_programs

_DAY, _MONTH = 1 / 252, 1 / 12
_YEARS = np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 5, 7, 8, 9, 10, 15, 20, 30])


class _NelsonSiegel(tsa.statespace.MLEModel):
    """AFNS by hand. Positive parameters are logarithms, and the means are in percent."""

    def __init__(self, panel: np.ndarray) -> None:
        super().__init__(panel, k_states=3, initialization="stationary")
        self["selection"] = np.eye(3)

    def update(self, params: Any, **settings: Any) -> None:
        params = super().update(params, **settings)
        kappa, sigma, decay = np.exp(params[:3]), np.exp(params[6:9]), np.exp(params[9])
        z, weights = np.polynomial.legendre.leggauss(24)

        def integrals(s: np.ndarray) -> np.ndarray:
            slope = (1 - np.exp(-decay * s)) / decay
            return np.stack([s + 0 * slope, slope, slope - s * np.exp(-decay * s)], axis=-1)

        self["design"] = integrals(_YEARS) / _YEARS[:, None]
        self["obs_intercept"] = (
            -(integrals(np.outer(_YEARS, (z + 1) / 2)) ** 2 @ sigma**2) @ weights / 4
        )
        self["obs_cov"] = np.diag(np.exp(2 * params[10:]))
        kept = np.exp(-kappa * _MONTH)
        self["transition"], self["state_intercept"] = np.diag(kept), (1 - kept) * params[3:6] / 100
        self["state_cov"] = np.diag(sigma**2 * (1 - kept**2) / (2 * kappa))


def _euler_heston(path: np.ndarray) -> Any:
    v, returns, moves = path[:-1, 1], np.diff(np.log(path[:, 0])), np.diff(path[:, 1])

    def objective(p: np.ndarray) -> float:
        (kappa, theta, sigma), rho = np.exp(p[1:4]), np.tanh(p[4])
        a = (returns - (p[0] - v / 2) * _DAY) / np.sqrt(v * _DAY)
        b = (moves - kappa * (theta - v) * _DAY) / (sigma * np.sqrt(v * _DAY))
        squares = (a * a - 2 * rho * a * b + b * b) / (1 - rho**2)
        return np.sum(squares / 2) + v.size * np.log(sigma * np.sqrt(1 - rho**2))

    return optimize.minimize(objective, [0.0, 1.0, -3.0, -1.0, 0.0], method="L-BFGS-B")


def _particles(
    returns: np.ndarray, mu: float, kappa: float, theta: float, sigma: float, rho: float
) -> float:
    random, total, count = np.random.default_rng(0), 0.0, 10_000
    v = random.gamma(2 * kappa * theta / sigma**2, sigma**2 / (2 * kappa), count)
    for each in returns:
        spread = np.sqrt(v * _DAY)
        z = (each - (mu - v / 2) * _DAY) / spread
        sums = np.cumsum(np.exp(-z * z / 2) / spread)
        total += np.log(sums[-1] / count)
        shock = rho * z + np.sqrt(1 - rho**2) * random.normal(size=count)
        v = np.abs(v + kappa * (theta - v) * _DAY + sigma * spread * shock)
        v = v[np.searchsorted(sums, (np.arange(count) + random.random()) * sums[-1] / count)]
    return total


def _one_state() -> Iterator[Row]:
    noisy, key = jd.StateSpace(jd.Vasicek(3.0, 0.06, 0.05), jd.Noisy(0.0013)), jax.random.key(0)
    long = np.asarray(jd.simulate(noisy, key, n=100_000, dt=_DAY))

    def ours(n: int) -> Any:
        return jd.fit(jd.Vasicek, long[:n], dt=_DAY, observed=jd.Noisy()).bse

    def arma() -> Any:
        return tsa.SARIMAX(100 * long[:3650], trend="c", measurement_error=True).fit(disp=False).bse

    seconds, compiling = timed(lambda: ours(3650), 19)
    yield Row(
        "Noisy Vasicek, 3,650 days", seconds, "statsmodels", timed(arma, 3)[0], 30, None, compiling
    )
    tenth, whole = (timed(lambda n=n: ours(n), 3)[0] for n in (10_000, 100_000))
    yield Row("The same, 100,000 days", whole, "10,000", tenth, at_most=12)

    rates, model = peers.monthly_rates(), jd.switching(jd.Vasicek, "sigma")
    settings = {"exog": 100 * rates[:-1], "switching_trend": False, "switching_exog": False}
    markov = tsa.MarkovRegression(100 * rates[1:], 2, switching_variance=True, **settings)
    seconds, compiling = timed(lambda: jd.fit(model, rates, dt=_MONTH).bse, 25)
    theirs = timed(lambda: markov.fit().bse, 3)[0]
    yield Row("Switching Vasicek, 432 months", seconds, "statsmodels", theirs, 30, None, compiling)


def _two_states() -> Iterator[Row]:
    values = 0.06, 4.0, 0.04, 0.35, -0.55
    truth = jd.Heston(*values)
    path = np.asarray(
        jd.simulate(truth, jax.random.key(0), n=3463, dt=_DAY, x0=np.array([100, 0.04]))
    )
    seconds, compiling = timed(lambda: jd.fit(jd.Heston, path, dt=_DAY).bse, 19)
    scipy = timed(lambda: _euler_heston(path))[0]
    yield Row("Heston, both states seen", seconds, "SciPy, by Euler", scipy, 1, None, compiling)
    prices = jd.Observations(path[:, 0], _DAY)
    seconds, compiling = timed(lambda: jd.log_likelihood(truth, prices), 5)
    theirs = once(lambda: _particles(np.diff(np.log(path[:, 0])), *values))
    yield Row(
        "Heston's hidden likelihood", seconds, "10,000 particles", theirs, 20, None, compiling
    )


def _hidden_volatility() -> Iterator[Row | str]:
    prices = peers.index_prices()
    seconds, compiling = timed(lambda: jd.fit(jd.Heston, prices, dt=_DAY).accuracy, 19)
    yield f"Hidden Heston, 3,463 days: {show(seconds)}; compiling {compiling:.1f} s"
    forget_programs()
    fit = once(lambda: jd.fit(jd.Heston, prices[:-377], dt=_DAY).bse)
    forget_programs()
    start = prices.size - 378
    test = once(lambda: jd.backtest([jd.Heston], prices, start=start, refit=377, dt=_DAY).table())
    yield Row("Its backtest from 377 days, with compiling", test, "the fit", fit, at_most=2)


def _panel() -> Iterator[Row]:
    truth = jd.AFNS([0.08, 0.21, 1.23], [0.071, -0.028, -0.009], [0.005, 0.011, 0.026], 0.6)
    seen = jd.StateSpace(truth, jd.Yields(_YEARS, noise=0.0007))
    panel = np.asarray(jd.simulate(seen, jax.random.key(0), n=191, dt=_MONTH))
    start = np.r_[np.log([0.2, 0.2, 1.0]), 6, -2, 0, np.log([0.01, 0.01, 0.02, 0.7] + [0.001] * 16)]
    theirs = once(
        lambda: _NelsonSiegel(panel).fit(start, maxiter=1000, maxfun=10**5, disp=False).bse
    )
    seconds, compiling = timed(
        lambda: jd.fit(jd.AFNS, panel, dt=_MONTH, observed=jd.Yields(_YEARS)).bse, 19
    )
    yield Row("AFNS, 192 months of 16 yields", seconds, "statsmodels", theirs, 60, None, compiling)
    yield Row("The same, compiling included", seconds + compiling, "statsmodels", theirs, 1)


def run() -> Iterator[Row | str]:
    warnings.simplefilter("ignore")
    yield from _one_state()
    yield from _two_states()
    yield from _hidden_volatility()
    yield from _panel()
