"""A series, and models against it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxdiff._data.dataset import Dataset, SeriesLike, dataset
from jaxdiff._inference.kernel import kernel_estimate
from jaxdiff._model.jumps import local_moments
from jaxdiff._runtime.shapes import Numbers
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff.plot._axes import Models, axes, labelled, with_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_rates = compiled(local_moments)


def _positions(data: Dataset) -> np.ndarray:
    """Calendar years for dated data, and else its times."""
    if not data.dated:
        return np.asarray(data.observations.times)
    return 1970 + (data.labels - np.datetime64("1970-01-01")) / np.timedelta64(1, "D") / 365.2425


def series(
    data: SeriesLike,
    *,
    dt: Numbers | None = None,
    level: float | None = None,
    forecast: pd.DataFrame | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A series, with a fitted level and the fan of a forecast.

    Args:
        data: A series, as `fit` takes it.
        dt: The time between observations, if not what the dates say.
        level: A value to draw as a line.
        forecast: A table from `Fit.forecast`.
        ax: The axes to draw on, if not a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = jd.plot.series(rates, level=fit.params["theta"], forecast=fit.forecast(5))
    """
    checked = dataset(data, dt)
    ax = axes(ax, "year" if checked.dated else "time", checked.name or "value")
    times = _positions(checked)
    ax.plot(times, checked.values, color="0.15", linewidth=1)
    if level is not None and np.isfinite(level):
        ax.axhline(level, color="C1", linestyle="--", linewidth=1, label="fitted level")
    if forecast is not None:
        ahead = times[-1] + np.append(0, forecast.index) * np.ptp(times) / checked.span
        mean, *bands = np.vstack([np.full(forecast.shape[1], checked.values[-1]), forecast]).T
        for i in range(len(bands) // 2):
            label = f"{forecast.columns[1 + i]} to {forecast.columns[-1 - i]}"
            ax.fill_between(
                ahead,
                bands[i],
                bands[-1 - i],
                color="C0",
                alpha=0.15 + 0.1 * i,
                linewidth=0,
                label=label,
            )
        ax.plot(ahead, mean, color="C0", label="forecast mean")
    return with_legend(ax)


def _against_kernel(models: Models, data: Dataset, power: int, ax: Axes) -> Axes:
    name = "drift" if power == 1 else "diffusion"
    table = kernel_estimate(data).filter(like=name)
    x, (middle, low, high) = table.index.to_numpy(), table.to_numpy().T
    ax.fill_between(x, low, high, color="0.9", linewidth=0)
    ax.plot(x, middle, color="0.3", linestyle=":", label="kernel estimate")
    times = np.quantile(np.asarray(data.observations.times), np.arange(17) * 0.618 % 1)
    for label, model in labelled(models):
        rates = np.asarray(_rates(model, np.tile(x, times.size), np.repeat(times, x.size)))
        ax.plot(x, rates[power - 1].reshape(-1, x.size).mean(0) ** (1 / power), label=label)
    return with_legend(ax)


def drift(
    models: Models, data: SeriesLike, *, dt: Numbers | None = None, ax: Axes | None = None
) -> Axes:
    """Each model's drift, averaged over the sample's times, against a kernel estimate.

    Args:
        models: A model with values or a fit; or a list of them, or a mapping from labels to them.
        data: A series, as `fit` takes it.
        dt: The time between observations, if not what the dates say.
        ax: The axes to draw on, if not a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = jd.plot.drift(fit, rates)
    """
    return _against_kernel(models, dataset(data, dt), 1, axes(ax, "state", "drift"))


def diffusion(
    models: Models, data: SeriesLike, *, dt: Numbers | None = None, ax: Axes | None = None
) -> Axes:
    """Each model's volatility, jumps included, against a kernel estimate.

    Args:
        models: A model with values or a fit; or a list of them, or a mapping from labels to them.
        data: A series, as `fit` takes it.
        dt: The time between observations, if not what the dates say.
        ax: The axes to draw on, if not a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = jd.plot.diffusion(fit, rates)
    """
    return _against_kernel(models, dataset(data, dt), 2, axes(ax, "state", "diffusion"))


def quadratic_variation(
    models: Models, data: SeriesLike, *, dt: Numbers | None = None, ax: Axes | None = None
) -> Axes:
    """The running sum of squared moves, against each model's integrated variance.

    Args:
        models: A model with values or a fit; or a list of them, or a mapping from labels to them.
        data: A series, as `fit` takes it.
        dt: The time between observations, if not what the dates say.
        ax: The axes to draw on, if not a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = jd.plot.quadratic_variation(fit, rates)
    """
    checked = dataset(data, dt)
    observed, times = checked.observations, _positions(checked)[1:]
    ax = axes(ax, "year" if checked.dated else "time", "quadratic variation")
    ax.plot(times, np.cumsum(np.diff(checked.values) ** 2), color="0.15", label="observed")
    for label, model in labelled(models):
        variance = np.asarray(_rates(model, checked.values[:-1], observed.times[:-1]))[1]
        ax.plot(times, np.cumsum(variance * observed.dt), label=label)
    return with_legend(ax)
