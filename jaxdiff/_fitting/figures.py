"""The figures of a report."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdiff import plot
from jaxdiff._data.dataset import Dataset
from jaxdiff._data.subjects import Subjects
from jaxdiff._fitting import remarks
from jaxdiff._fitting.curve import has_curve
from jaxdiff._inference.delta import Derived
from jaxdiff._model.covariates import schedules_in
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.system import lower
from jaxdiff._report.page import Figure

_MOST_SUBJECTS = 40


class PlotData(NamedTuple):
    """A fit, as figures need it."""

    model: Diffusion
    derived: Derived
    transform: np.ndarray | None  # the probability integral transform, if there is a likelihood
    states: tuple[pd.DataFrame, pd.DataFrame] | None = None  # their means and spreads, if hidden
    curve: Any = None  # of a yield panel


def _transforms(fits: Mapping[str, PlotData]) -> list[Figure]:
    found = {name: fit.transform for name, fit in fits.items() if fit.transform is not None}
    caption = "Where each value falls in its predicted law. A true model follows the diagonal."
    return [Figure(caption, functools.partial(plot.quantiles, found))] * bool(found)


def _of_each_series(
    series: Dataset, fits: Mapping[str, PlotData], forecast: pd.DataFrame | None
) -> list[Figure]:
    found = []
    for i, name in enumerate(series.names[:6]):
        one = dataclasses.replace(series.with_columns([i]), name=name)
        fan = (
            forecast
            if forecast is None or series.values.ndim == 1
            else pd.DataFrame(forecast[name])
        )
        caption = f"The series {name}" + (", and its forecast." if fan is not None else ".")
        found.append(Figure(caption, functools.partial(plot.series, one, forecast=fan)))
    return found + _of_hidden_states(fits) + _transforms(fits)


def _of_hidden_states(fits: Mapping[str, PlotData]) -> list[Figure]:
    """For the best fit that has hidden states."""
    for name, fit in fits.items():
        if fit.states is None or not (fit.states[1] > 0).to_numpy().any():
            continue
        means, spreads = fit.states
        regimes = list(means)[-lower(fit.model).regimes :] * lower(fit.model).switches
        hidden = [
            k for k in means if (spreads[k] > 1e-6 * means[k].abs()).any() and k not in regimes
        ]
        chances = functools.partial(plot.states, means[regimes[1:]])
        return [Figure(f"The chance of each regime of {name}.", chances)] * bool(regimes) + [
            Figure(
                f"The hidden {k} of {name}, with two standard deviations.",
                functools.partial(plot.states, means[[k]], spreads[[k]]),
            )
            for k in hidden
        ]
    return []


def _of_curves(
    series: Dataset, fits: Mapping[str, PlotData], forecast: pd.DataFrame | None
) -> list[Figure]:
    best = next(iter(fits.values()), None)
    if best is None or best.curve is None:
        return [
            Figure(
                "The yields.",
                functools.partial(
                    plot.states, pd.DataFrame(series.table, series.labels, series.names)
                ),
            )
        ]
    curve, draw = best.curve, functools.partial
    dates = curve.fitted.index[np.linspace(0, series.nobs, 4).astype(int)]
    long = curve.maturities.sub(10).abs().idxmin()
    parts = pd.DataFrame(
        {
            "yield": curve.fitted[long],
            "expected short rates": curve.expected[long],
            "term premium": curve.premium[long],
        }
    )
    errors = curve.errors[["mean", "rmse"]].T
    found = [
        Figure(
            "Fitted curves, and the yields that were seen.",
            draw(plot.curves, curve.fitted.loc[dates], curve.maturities, curve.observed.loc[dates]),
        ),
        Figure(
            "How each factor moves the yields.",
            draw(plot.curves, curve.loadings.T, curve.maturities, label="loading"),
        ),
        Figure(
            "The factors, with two standard deviations.", draw(plot.states, *(best.states or ()))
        ),
        Figure(
            "The errors by maturity.",
            draw(plot.curves, errors, curve.maturities, label="basis points"),
        ),
        Figure(
            f"The {long} yield and its parts. The band is two standard errors of the premium.",
            draw(plot.states, parts, curve.premium_bse[[long]].set_axis(["term premium"], axis=1)),
        ),
    ]
    if forecast is not None:
        ahead = (
            forecast.iloc[-1]
            .unstack(level=0, sort=False)[curve.maturities.index]
            .loc[["5%", "mean", "95%"]]
        )
        found.append(
            Figure(
                f"The curve's forecast, {forecast.index[-1]:.2g} years ahead.",
                draw(plot.curves, ahead, curve.maturities),
            )
        )
    return found


def _of_one_state(
    data: Dataset, fits: Mapping[str, PlotData], forecast: pd.DataFrame | None
) -> list[Figure]:
    if not fits:
        caption = "The series." if forecast is None else "The series and its predictive fan."
        return [Figure(caption, lambda ax: plot.series(data, forecast=forecast, ax=ax))]
    name, best = next(iter(fits.items()))
    models = {name: fit.model for name, fit in fits.items()}
    level = float(best.derived.value[remarks.LEVEL])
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
    return found + _transforms(fits)


def _of_subjects(series: Subjects) -> Figure:
    def draw(ax: Any) -> None:
        for first, count in list(zip(series.firsts, series.dates, strict=True))[:_MOST_SUBJECTS]:
            rows = slice(first, first + count)
            ax.plot(series.labels[rows], series.table[rows, 0], linewidth=0.7)

    return Figure(f"The first {min(series.dates.size, _MOST_SUBJECTS)} subjects.", draw)


def figures(
    model: Diffusion, series: Dataset, fits: Mapping[str, PlotData], forecast: pd.DataFrame | None
) -> list[Figure]:
    """Those that suit the model. The forecast is the first fit's, or without fits a posterior's."""
    if isinstance(series, Subjects):
        return [_of_subjects(series), *_transforms(fits)]
    if has_curve(model):
        return _of_curves(series, fits, forecast)
    is_plain = lower(model).is_plain and not schedules_in(model)
    return (_of_one_state if is_plain else _of_each_series)(series, fits, forecast)
