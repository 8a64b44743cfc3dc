"""What models imply."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxdiff._data.dataset import SeriesLike
from jaxdiff._filters.functions import log_density, stationary_log_density
from jaxdiff._runtime.errors import ModelError, require_choice
from jaxdiff._runtime.shapes import Numbers
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._transitions import stationary
from jaxdiff._transitions.density import Density
from jaxdiff._transitions.moments.conditional import Statistics, conditional_statistics
from jaxdiff.plot._axes import Models, axes, labelled, with_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_stationary_quadrature = compiled(stationary.quadrature)


def transition_density(
    models: Models,
    x0: float,
    dt: float,
    *,
    t0: float = 0.0,
    density: Density | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The density of the next value, over four standard deviations each side of its mean.

    Args:
        models: A model with values or a fit; or a list of them, or a mapping from labels to them.
        x0: The value at the start of the step.
        dt: The length of the step.
        t0: The time at the start, for a model that depends on time.
        density: The transition density, if not the model's default.
        ax: The axes to draw on, if not a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = jd.plot.transition_density(fit, 0.05, 1.0)
    """
    ax = axes(ax, "next value", "density")
    for label, model in labelled(models):
        mean, variance = map(float, conditional_statistics(model, x0, dt, t0=t0)[:2])
        if not np.isfinite(variance):
            mean, variance = x0, float(model.diffusion(x0, t0)) ** 2 * dt
        x = mean + variance**0.5 * np.linspace(-4, 4, 200)
        ax.plot(x, np.exp(log_density(model, x, x0, dt, t0=t0, density=density)), label=label)
    return with_legend(ax)


def stationary_density(
    models: Models, data: SeriesLike | None = None, *, ax: Axes | None = None
) -> Axes:
    """Each model's stationary density, over a histogram of the data if that is given.

    Args:
        models: A model with values or a fit; or a list of them, or a mapping from labels to them.
        data: A series, for the histogram.
        ax: The axes to draw on, if not a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = jd.plot.stationary_density(fit, rates)
    """
    ax = axes(ax, "state", "density")
    if data is not None:
        ax.hist(np.asarray(data), bins=30, density=True, color="0.85", label="observed")
    for label, model in labelled(models):
        points, masses = _stationary_quadrature(model)
        if np.isnan(masses).any():
            raise ModelError(f"{model!r} has no stationary law to draw.")
        low, high = np.interp([1e-3, 0.99], np.cumsum(masses) - masses / 2, points)
        x = np.linspace(low, high, 200)
        ax.plot(x, np.exp(stationary_log_density(model, x)), label=label)
    return with_legend(ax)


def conditional_moment(
    models: Models,
    x0: Numbers,
    dt: float,
    statistic: str = "variance",
    *,
    t0: float = 0.0,
    ax: Axes | None = None,
) -> Axes:
    """A moment of the next value, against the value that it starts from.

    Args:
        models: A model with values or a fit; or a list of them, or a mapping from labels to them.
        x0: The values to start from.
        dt: The length of the step.
        statistic: `"mean"`, `"variance"`, `"skewness"` or `"kurtosis"`.
        t0: The time at the start, for a model that depends on time.
        ax: The axes to draw on, if not a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = jd.plot.conditional_moment(fit, jnp.linspace(0.01, 0.1, 20), 1.0, "mean")
    """
    require_choice("statistic", statistic, *Statistics._fields)
    ax = axes(ax, "state", f"conditional {statistic}")
    for label, model in labelled(models):
        ax.plot(x0, getattr(conditional_statistics(model, x0, dt, t0=t0), statistic), label=label)
    return with_legend(ax)
