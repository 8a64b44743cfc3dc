"""`Fit.predictions`: each date's law, given the dates some way before it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxdiff._data.inputs import checked_steps
from jaxdiff._data.subjects import Subjects
from jaxdiff._filters.base import uncounted_dates
from jaxdiff._fitting.forecasts import _levels, _table
from jaxdiff._fitting.outcome import Outcome
from jaxdiff._model.system import lower
from jaxdiff._runtime.errors import DataError, ModelError
from jaxdiff._simulation.predictions import Pairs, predicted_laws


def _pairs(fit: Outcome, horizon: float | None) -> Pairs:
    """Each date, with the latest that lies the horizon before it, to within half a step."""
    series, elapsed = fit.series, fit.series.elapsed
    if horizon is not None and np.ndim(horizon):
        raise ModelError("The horizon is one number. Call predictions once for each.")
    length = series.step if horizon is None else float(checked_steps(horizon, "The horizon"))
    steps, targets = np.round(length / series.step), np.arange(elapsed.size)
    latest = np.searchsorted(elapsed, elapsed - (steps - 0.5) * series.step, side="right") - 1
    origins = latest if steps > 1 else targets - 1
    # States that start diffusely are unknown until enough dates have settled them.
    is_known = origins >= max(uncounted_dates(fit.model, series.table.shape[1]) - 1, 0)
    if not is_known.any():
        raise DataError(
            f"No date lies {length:.6g} after another, as the data spans {series.span:.6g}. "
            "Use a shorter horizon, in the units of dt, or forecast for dates past the data."
        )
    return Pairs(origins[is_known], targets[is_known])


def of_fit(fit: Outcome, horizon: float | None, quantiles: Sequence[float]) -> pd.DataFrame:
    fit.require_estimate()
    if isinstance(fit.series, Subjects):
        raise ModelError(
            "A fit to subjects has no predictions, since a subject's effects rest on its later "
            "values too. Use fittedvalues or forecast, or fit one subject alone."
        )
    levels, pairs = _levels(quantiles), _pairs(fit, horizon)
    # A density that the user chose serves the estimates. Predictions follow the model itself.
    is_trusted = fit.density_was_open or lower(fit.model).is_hidden
    density = fit.problem.density if is_trusted else None
    found = predicted_laws(fit.coordinates, density, fit.series, pairs, levels)
    return _table(found, pairs.targets, levels, fit.series).set_axis(
        fit.series.index[pairs.targets]
    )
