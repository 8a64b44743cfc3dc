"""The variance of a sum whose terms may be autocorrelated: Newey and West (1987)."""

import numpy as np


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
