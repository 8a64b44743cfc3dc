"""The figures of a report on one series."""

from collections.abc import Mapping

import pandas as pd

from jaxdiff import plot
from jaxdiff._data.dataset import Dataset
from jaxdiff._families.family import PlotData
from jaxdiff._families.scalar.remarks import LEVEL
from jaxdiff._report.page import Figure


def figures(
    data: Dataset, fits: Mapping[str, PlotData], forecast: pd.DataFrame | None
) -> list[Figure]:
    if not fits:
        caption = "The series." if forecast is None else "The series and its predictive fan."
        return [Figure(caption, lambda ax: plot.series(data, forecast=forecast, ax=ax))]
    name, best = next(iter(fits.items()))
    models, level = (
        {name: fit.model for name, fit in fits.items()},
        float(best.derived.value[LEVEL]),
    )
    found = [
        Figure(
            f"The series, with the level and the forecast of {name}.",
            lambda ax: plot.series(data, level=level, forecast=forecast, ax=ax),
        ),
        Figure(
            "The drift, against a kernel estimate with two standard errors.",
            lambda ax: plot.drift(models, data.observations, ax=ax),
        ),
        Figure(
            "The diffusion, against a kernel estimate with two standard errors.",
            lambda ax: plot.diffusion(models, data.observations, ax=ax),
        ),
        Figure(
            "The sum of squared moves, and what each model expects of it.",
            lambda ax: plot.quadratic_variation(models, data, ax=ax),
        ),
    ]
    if transforms := {k: fit.transform for k, fit in fits.items() if fit.transform is not None}:
        caption = "Where each value falls in its predicted law. A true model follows the diagonal."
        found.append(Figure(caption, lambda ax: plot.quantiles(transforms, ax=ax)))
    return found
