"""Which tables and figures go into a report."""

import functools
import itertools
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import pandas as pd

from jaxdiff import plot
from jaxdiff._data.dataset import Dataset
from jaxdiff._errors import ModelError
from jaxdiff._report.page import Figure, write_page
from jaxdiff._results.summary import Summary

if TYPE_CHECKING:
    from jaxdiff._results.fit import Fit


def _fan(forecast: Callable[[float], pd.DataFrame], data: Dataset) -> pd.DataFrame | None:
    try:
        return forecast(data.span / 6)
    except ModelError:  # the model explodes
        return None


def _figures(data: Dataset, fits: Mapping[str, "Fit"]) -> list[Figure]:
    series, dt = data.series(), data.observations.dt if data.dated else None
    if not fits:
        return [Figure("The series.", lambda ax: plot.series(series, dt=dt, ax=ax))]
    name, best = next(iter(fits.items()))
    models = {name: fit.model for name, fit in fits.items()}
    fan = _fan(best.forecast, data)
    level = float(best._extras.reversion[0])
    transforms = {name: fit._tails[:, 0] for name, fit in fits.items() if fit._density}
    figures = [
        Figure(
            f"The series, with the level and the forecast of {name}.",
            lambda ax: plot.series(series, dt=dt, level=level, forecast=fan, ax=ax),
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
            lambda ax: plot.quadratic_variation(models, series, dt=dt, ax=ax),
        ),
    ]
    caption = "Where each value falls in its predicted law. A true model follows the diagonal."
    return figures + [Figure(caption, lambda ax: plot.quantiles(transforms, ax=ax))] * bool(
        transforms
    )


def write(
    path: str | os.PathLike[str],
    title: str,
    verdict: str,
    data: Dataset,
    fits: Mapping[str, "Fit"],
    overview: Summary | None = None,
) -> None:
    """`fits` has the best one first."""
    summaries = [overview._without("Verdict")] if overview else []
    for fit in fits.values():
        summaries.append(fit.summary()._without(*["Data"] * bool(overview)))
        if fit.converged and not overview and fit._density:
            note = (
                "These p-values ignore estimation: the first two are too high, the third too low."
            )
            summaries.append(Summary("Goodness of fit", {}, [fit.goodness_of_fit()], [note]))
    valid = {name: fit for name, fit in fits.items() if fit.converged}
    sections = [summary._repr_html_() for summary in summaries]
    write_page(path, title, verdict, sections[:1], _figures(data, valid), sections[1:])


def write_posterior(
    path: str | os.PathLike[str],
    verdict: str,
    overview: Summary,
    data: Dataset,
    draws: pd.DataFrame,
    forecast: Callable[[float], pd.DataFrame],
) -> None:
    fan, names = _fan(forecast, data), list(draws.columns)
    dt = data.observations.dt if data.dated else None
    figures = [
        Figure(
            "The series and its predictive fan.",
            lambda ax: plot.series(data.series(), dt=dt, forecast=fan, ax=ax),
        )
    ]
    for first, second in itertools.pairwise(names):
        figures.append(
            Figure(
                f"Draws of {first} and {second}.",
                functools.partial(plot.pairs, draws, first, second),
            )
        )
    figures += [
        Figure(f"The chains of {name}.", functools.partial(plot.trace, draws, name))
        for name in names
    ]
    write_page(path, "Posterior", verdict, [overview._repr_html_()], figures, [])
