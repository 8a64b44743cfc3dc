"""Whether one series of forecasts is better than another."""

import math

import numpy as np

from jaxdiff._inference.significance import Test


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
