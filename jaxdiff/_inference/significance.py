"""Tests and intervals from the normal and χ² laws, also for terms that are autocorrelated."""

import math
import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdiff._numerics.interval import Interval
from jaxdiff._runtime.errors import ModelError


class Test(NamedTuple):
    statistic: float
    pvalue: float
    df: float

    @classmethod
    def chi_squared(cls, statistic: Any, df: int) -> "Test":
        from scipy.special import chdtrc

        statistic = 0.0 if statistic < 0 else float(statistic)  # rounding, in a ratio of maxima
        return cls(statistic, float(chdtrc(df, statistic)) if df else float("nan"), df)


def critical_value(alpha: float) -> float:
    if not 0 < alpha < 1:
        raise ModelError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha}.")
    return statistics.NormalDist().inv_cdf(1 - alpha / 2)


def wald_table(values: pd.Series, errors: pd.Series, alpha: float = 0.05) -> pd.DataFrame:
    margin = critical_value(alpha) * errors
    return pd.DataFrame(
        {"estimate": values, "bse": errors, "lower": values - margin, "upper": values + margin}
    )


def within(table: pd.DataFrame, bounds: Sequence[Interval]) -> pd.DataFrame:
    """A `wald_table` whose intervals stop at each row's bounds."""
    return table.assign(
        lower=np.maximum(table["lower"], [each.lower for each in bounds]),
        upper=np.minimum(table["upper"], [each.upper for each in bounds]),
    )


def bandwidth(terms: np.ndarray) -> int:
    """Andrews's (1991) rule for autoregressions, and at least 1.3√n.

    That rule sees only the first lag, and so misses spells of volatility, which are faint but long.
    """
    count = len(terms)
    squares = np.maximum(np.sum(terms**2, axis=0), 1e-300)
    rho = np.clip(np.nan_to_num(np.sum(terms[1:] * terms[:-1], axis=0) / squares), 0, 0.97)
    plug_in = 1.1447 * (np.max((2 * rho / (1 - rho**2)) ** 2, initial=0) * count) ** (1 / 3)
    return int(min(max(plug_in, 1.3 * count**0.5), count / 4))


def long_run_products(terms: np.ndarray, lags: int) -> np.ndarray:
    """With Bartlett's weights, which are those of the squares of all moving sums."""
    totals = np.cumsum(np.pad(terms, ((lags + 1, lags), (0, 0))), axis=0)
    sums = totals[lags + 1 :] - totals[: -lags - 1]
    return sums.T @ sums / (lags + 1)


def diebold_mariano(differences: np.ndarray, overlap: int) -> Test:
    """That the differences of two losses have the mean zero, where neighbours share their errors.

    It is Diebold and Mariano's (1995) test, with the correction and the t law of Harvey, Leybourne
    and Newbold (1997). Each difference may correlate with the next `overlap` ones.
    """
    from scipy.special import stdtr

    n, h = differences.size, overlap + 1
    if n < 2 * h + 1 or not np.isfinite(differences).all() or np.ptp(differences) == 0:
        return Test(math.nan, math.nan, math.nan)
    centred, lags = differences - differences.mean(), np.arange(1, h)
    covariances = np.array([centred[k:] @ centred[:-k] / n for k in lags])
    variance = centred.var() + 2 * covariances.sum()
    if variance <= 0:  # Bartlett's weights keep it positive
        variance = centred.var() + 2 * covariances @ (1 - lags / h)
    statistic = differences.mean() * math.sqrt((n + 1 - 2 * h + h * (h - 1) / n) / variance)
    return Test(float(statistic), float(2 * stdtr(n - 1, -abs(statistic))), n - 1)
