"""The same work in other software. The peers start from the true values, and give no errors."""

import contextlib
import io
import os
import warnings
from pathlib import Path

import numpy as np
from pymle.core.TransitionDensity import AitSahaliaDensity, ExactDensity
from pymle.fit.AnalyticalMLE import AnalyticalMLE
from pymle.models.CEV import CEV
from pymle.models.CIR import CIR
from scipy import optimize, special

TRUTH = (0.5, 0.06, 0.15)
DT = 1 / 12
_BOUNDS = [(0.001, 10.0), (0.001, 1.0), (0.001, 3.0)]


def cir_paths(paths: int, n: int, seed: int = 0) -> np.ndarray:
    kappa, theta, sigma = TRUTH
    random = np.random.default_rng(seed)
    decay = np.exp(-kappa * DT)
    scale = sigma**2 * (1 - decay) / (4 * kappa)
    x = np.full((n + 1, paths), theta)
    for i in range(n):
        draws = random.noncentral_chisquare(4 * kappa * theta / sigma**2, x[i] * decay / scale)
        x[i + 1] = scale * draws
    return x.T.copy()


def _pymle(
    series: np.ndarray, density: object, bounds: list, start: tuple, dt: float
) -> np.ndarray:
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        return AnalyticalMLE(series, bounds, dt, density).estimate_params(np.array(start)).params


def pymle_cir(series: np.ndarray, dt: float = DT) -> np.ndarray:
    return _pymle(series, ExactDensity(CIR()), _BOUNDS, TRUTH, dt)


def pymle_ckls(series: np.ndarray, start: tuple = (*TRUTH, 0.5)) -> np.ndarray:
    return _pymle(series, AitSahaliaDensity(CEV()), [*_BOUNDS, (0.1, 2.0)], start, DT)


def scipy_cir_likelihood(parameters: np.ndarray, series: np.ndarray) -> float:
    kappa, theta, sigma = parameters
    c = 2 * kappa / (sigma**2 * -np.expm1(-kappa * DT))
    q = 2 * kappa * theta / sigma**2 - 1
    u, v = c * series[:-1] * np.exp(-kappa * DT), c * series[1:]
    with np.errstate(all="ignore"):
        bessel = np.log(special.ive(q, 2 * np.sqrt(u * v)))
    return np.sum(np.log(c) - (np.sqrt(u) - np.sqrt(v)) ** 2 + q / 2 * np.log(v / u) + bessel)


def scipy_cir(series: np.ndarray, start: np.ndarray) -> np.ndarray:
    def objective(logs: np.ndarray) -> float:
        return -scipy_cir_likelihood(np.exp(logs), series)

    return np.exp(optimize.minimize(objective, np.log(start), method="L-BFGS-B").x)


def _rates(name: str, steps: int) -> np.ndarray:
    file = Path(os.environ.get("JAXDIFF_TEST_DATA", ""), "series", f"{name}.csv")
    if not file.exists():
        return cir_paths(1, steps)[0]
    return np.loadtxt(file, delimiter=",", skiprows=1, usecols=1) / 100


def monthly_rates() -> np.ndarray:
    """The federal funds rate of 1963 to 1998 if JAXDIFF_TEST_DATA has it, or a series like it."""
    return _rates("fedfunds_monthly", 431)


def weekly_rates() -> np.ndarray:
    """Likewise the Treasury bill rate of 1954 to 2002."""
    return _rates("tbill3m_weekly", 2533)


def index_prices() -> np.ndarray:
    """The S&P 500 from 1990 to September 2003 if JAXDIFF_TEST_DATA has it, or a series like it."""
    file = Path(os.environ.get("JAXDIFF_TEST_DATA", ""), "markets", "sp500_vix_1990_2022.csv")
    if file.exists():
        return np.loadtxt(file, delimiter=",", skiprows=1, usecols=1, max_rows=3464)
    random = np.random.default_rng(0)
    return 360 * np.exp(
        np.cumsum(random.normal(3e-4, 0.005 * (1 + 4 * random.poisson(0.75, 3464)) ** 0.5))
    )
