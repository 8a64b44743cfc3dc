"""The periods over which a series is averaged."""

import numpy as np

from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.observed import Averaged
from jaxdiff._model.system import lower
from jaxdiff._runtime.errors import DataError
from jaxdiff._runtime.shapes import Numbers
from jaxdiff._runtime.tracing.precision import is_traced
from jaxdiff._runtime.tracing.pytrees import with_fields


def _averaged(model: Diffusion) -> Averaged | None:
    is_averaged = isinstance(lower(model).observed, Averaged)
    return lower(model).observed if is_averaged else None


def period_of(model: Diffusion, dt: Numbers) -> float | None:
    """The one period of a series with these steps, if it holds averages and they have one."""
    if (observed := _averaged(model)) is None or observed.period:
        return observed.period if observed else None
    counts = np.asarray(dt) / np.min(dt)
    return float(np.min(dt)) if np.allclose(counts, counts.round(), rtol=1e-6) else None


def with_period(model: Diffusion, period: float | None) -> Diffusion:
    """So that the period no longer depends on the steps."""
    if (observed := _averaged(model)) is None or period is None:
        return model
    return with_fields(model, observed=with_fields(observed, period=period))


def overlaps(period: float | None, dt: Numbers) -> bool:
    """Whether a period is longer than a step, by more than months and weeks differ."""
    return period is not None and bool(period > min(1.1 * np.min(dt), 1.02 * np.max(dt)))


def require_period(model: Diffusion, dt: Numbers) -> None:
    observed = _averaged(model)
    if observed and not is_traced(dt) and np.min(dt) > 0 and overlaps(observed.period, dt):
        raise DataError(
            f"The period of {observed!r} is longer than the step, {np.min(dt):.6g}, so the "
            "averages overlap. Keep one value in each period, or give the period in the unit of dt."
        )
