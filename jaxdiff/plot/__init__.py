"""Figures of models, series and tables, on matplotlib.

Each function draws on `ax`, or on a new figure, and returns the axes. `models` is a model with
values or a fit, a list of them, or a mapping from labels to them.
"""

from jaxdiff.plot._data import diffusion, drift, quadratic_variation, series
from jaxdiff.plot._models import conditional_moment, stationary_density, transition_density
from jaxdiff.plot._tables import (
    curves,
    pairs,
    profile,
    quantiles,
    rolling,
    sampling_distribution,
    states,
    trace,
)

__all__ = [
    "conditional_moment",
    "curves",
    "diffusion",
    "drift",
    "pairs",
    "profile",
    "quadratic_variation",
    "quantiles",
    "rolling",
    "sampling_distribution",
    "series",
    "states",
    "stationary_density",
    "trace",
    "transition_density",
]
