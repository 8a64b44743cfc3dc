"""The law of a later value, from draws of it."""

import numpy as np
from jax import Array

from jaxdiff._families.family import ForecastRequest

PATHS = 10_000
_DEGREES = 4  # of the kernel, whose heavy tails keep one surprise from deciding a mean score


def from_draws(draws: Array | np.ndarray, question: ForecastRequest) -> np.ndarray:
    """As `Family.predict`, from the axes (path, series). The density is a kernel's estimate."""
    from scipy.stats import t

    draws = np.asarray(draws).reshape(len(draws), -1)
    width = 0.6 * np.subtract(*np.quantile(draws, [0.75, 0.25], axis=0)) * len(draws) ** -0.2
    density = t.pdf((question.values - draws) / width, _DEGREES).mean(axis=0) / width
    quantiles = np.quantile(draws, question.levels, axis=0)
    return np.column_stack([draws.mean(axis=0), *quantiles, np.log(density)])
