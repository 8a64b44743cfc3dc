"""Tests on the probability integral transform, which is independent and uniform under the model."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff._inference.replication.chunks import Analysis
from jaxdiff._runtime.shapes import Data, Floats

TESTS = ("kolmogorov_smirnov", "anderson_darling", "pearson", "serial", "serial_squares")


def lags(n: int) -> int:
    return max(min(10, n // 5), 1)


def statistics(tails: Any, bins: int, xp: Any = np) -> Any:
    """Those of `TESTS`, in NumPy or JAX: Fergusson and Platen (2015), section 4.5; Ljung–Box."""
    n, u = len(tails), tails[:, 0]
    rank, ordered = np.arange(1, n + 1), xp.sort(u)
    distance = xp.maximum(rank / n - ordered, ordered - (rank - 1) / n).max()
    logs = xp.sort(xp.log(xp.maximum(tails, 1e-300)), axis=0).sum(1)
    counts = xp.diff(
        xp.searchsorted(ordered, np.append(-1, np.arange(1, bins + 1) / bins), "right")
    )

    def ljung_box(series: Any) -> Any:
        e = series - series.mean()
        return (
            n
            * (n + 2)
            * sum((e[k:] @ e[:-k] / (e @ e)) ** 2 / (n - k) for k in range(1, lags(n) + 1))
        )

    pearson = ((counts - n / bins) ** 2).sum() * bins / n
    anderson = -n - (2 * rank - 1) @ logs / n
    return xp.stack([distance, anderson, pearson, ljung_box(u), ljung_box((u - 0.5) ** 2)])


def _anderson_darling_tail(statistic: float) -> float:
    """The limit law is Σ χ²₁/(k(k + 1)). Smirnov's formula integrates between its poles."""
    if statistic < 0.05:
        return 1.0
    angles = (np.arange(200) + 0.5) * math.pi / 200
    k = np.arange(1, 60, 2)[:, None]
    low, high = k * (k + 1), (k + 1) * (k + 2)
    y = (low + high) / 2 - (high - low) / 2 * np.cos(angles)
    determinant = np.cos(math.pi * np.sqrt(1 + 4 * y) / 2) / (math.pi * y)
    terms = np.exp(-statistic * y / 2) * np.sqrt((y - low) * (high - y) / np.abs(determinant)) / y
    return float(terms.mean(1) @ (-1.0) ** np.arange(k.size))


def tabulated(values: np.ndarray, n: int, bins: int, free: int) -> tuple[list[float], list[float]]:
    """The p-values of the limit laws, and the degrees of freedom."""
    from scipy.special import chdtrc, kolmogorov

    df = [math.nan, math.nan, bins - 1 - free, lags(n), lags(n)]
    pvalues = [kolmogorov(math.sqrt(n) * values[0]), _anderson_darling_tail(values[1])]
    pvalues += [
        chdtrc(k, v) if k > 0 else math.nan for k, v in zip(df[2:], values[2:], strict=True)
    ]
    return pvalues, df


class FitAndTest(Analysis):
    """For the bootstrap: estimate afresh, and test that estimate."""

    bins: int

    def __call__(self, data: Data) -> dict[str, Floats]:
        result = self.problem.solve(data)
        tails = self.problem.likelihood(data).residuals(result.model)
        each = tails.reshape(len(tails), -1, 2)
        return {
            "status": result.status,
            "statistics": jax.vmap(lambda v: statistics(v, self.bins, jnp), 1)(each),
        }
