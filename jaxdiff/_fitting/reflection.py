"""A boundary at which the likelihood and simulated paths part ways.

Where the diffusion vanishes more slowly than a square root, the likelihood reflects the process at
once. Paths and linear moments follow the equation itself, and so wait there until the drift takes
them off. That adds to the speed measure a mass of 1/drift at the boundary, in units of the scale.
"""

import math

import numpy as np
from jax import Array

from jaxdiff._data.dataset import Dataset
from jaxdiff._model.closed_forms import closed_forms
from jaxdiff._model.covariates import declared
from jaxdiff._model.diffusion import Diffusion, domain, drift, volatility
from jaxdiff._model.population import is_population
from jaxdiff._model.system import lower
from jaxdiff._report.caution import Caution, Concern
from jaxdiff._runtime.shapes import Nodes
from jaxdiff._runtime.tracing.compiled import compiled

_WAITS = (
    "The process reaches {0:g}, where the likelihood reflects it. Simulated paths wait there "
    "instead, in the long run for {1:.0%} of the time. So long forecasts, the bootstrap and the "
    "long-run mean lie too close to {0:g}. For those, use a diffusion that vanishes there at least "
    "as fast as a square root, or a model with no such bound."
)
_NOTICEABLE = 0.02  # of the time
_DEPTHS = 230 * np.linspace(1, 0, 1001) ** 4  # in e-folds of the distance to the boundary


@compiled
def _coefficients(model: Diffusion, x: Nodes) -> tuple[Array, Array]:
    return drift(model, x, 0.0), volatility(model, x, 0.0) ** 2


def _share_of_waiting(model: Diffusion, end: float, series: Dataset) -> float:
    """Of the long run's time between a boundary and the data's far end."""
    distances = np.abs(series.values - end)
    side = np.sign(series.values[0] - end)
    gaps = distances.max() * np.exp(-_DEPTHS)
    gaps = gaps[gaps > 1e3 * np.spacing(end)]
    push, variance = map(np.asarray, _coefficients(model, end + side * gaps))
    push, widths = side * push, np.gradient(gaps)
    with np.errstate(all="ignore"):
        is_rough = variance[1] / variance[0] < (gaps[1] / gaps[0]) ** 0.99
        is_near = np.sum((widths / np.sqrt(variance))[gaps < distances.min()]) ** 2 < series.span
        inside = np.sum(2 * np.exp(np.cumsum(2 * push / variance * widths)) / variance * widths)
        return 1 / (1 + inside * max(push[0], 0.0)) if is_rough and is_near else 0.0


def reflections(model: Diffusion, series: Dataset) -> list[Caution]:
    """Of a fitted process of one state that is seen exactly, and has no formula for its law."""
    if is_population(model) or not lower(model).is_plain:
        return []
    if declared(model) or closed_forms(model).law:
        return []
    ends = filter(math.isfinite, (domain(model).lower, domain(model).upper))
    shares = {end: _share_of_waiting(model, end, series) for end in ends}
    return [
        Caution(Concern.reflection, _WAITS.format(end, share))
        for end, share in shares.items()
        if share > _NOTICEABLE
    ]
