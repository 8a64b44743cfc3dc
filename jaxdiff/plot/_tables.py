"""Figures of tables: results, hidden states and yield curves."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdiff._runtime.errors import require_choice
from jaxdiff._runtime.names import unclaimed
from jaxdiff.plot._axes import axes, literal, with_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def quantiles(transforms: Any, *, ax: Axes | None = None) -> Axes:
    """The quantiles of the residuals, which lie on the diagonal under a true model.

    Args:
        transforms: `Fit.pit`, or a mapping from labels to several.
        ax: The axes to draw on, if not a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = jd.plot.quantiles(fit.pit)
    """
    ax = axes(ax, "uniform quantile", "observed quantile")
    ax.plot([0, 1], [0, 1], color="0.3", linestyle=":")
    for label, values in (
        transforms.items() if isinstance(transforms, Mapping) else [("fit", transforms)]
    ):
        ax.plot((np.arange(len(values)) + 0.5) / len(values), np.sort(values), label=literal(label))
    return with_legend(ax)


def profile(likelihood: pd.Series, *, ax: Axes | None = None) -> Axes:
    """A profile likelihood, with the height at which it crosses the ends of the 95% interval.

    Args:
        likelihood: The result of `Fit.profile`.
        ax: The axes to draw on, if not a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = jd.plot.profile(fit.profile("kappa"))
    """
    ax = axes(ax, likelihood.index.name, "profile log-likelihood")
    ax.plot(likelihood.index, likelihood)
    ax.axhline(likelihood.max() - 1.9207, color="0.3", linestyle=":", label="95% interval")
    return with_legend(ax)


def sampling_distribution(study: Any, name: str, *, ax: Axes | None = None) -> Axes:
    """Histograms of one column of a study's valid `estimates`, for each method.

    Args:
        study: The result of `jaxdiff.study`.
        name: A parameter, or another column of its `estimates`.
        ax: The axes to draw on, if not a new figure.

    Returns:
        The axes.

    Example:
        >>> truth = jd.Vasicek(2.0, 0.06, 0.02)
        >>> study = jd.study(truth, jd.MLE(), n=200, dt=1 / 12, replications=64)
        >>> ax = jd.plot.sampling_distribution(study, "kappa")
    """
    ax = axes(ax, name, "density")
    statuses = study.estimates[unclaimed("status", study.truth.index)]
    valid = study.estimates.loc[statuses == "converged", name].dropna()
    edges = np.linspace(valid.quantile(0.002), valid.quantile(0.995), 40)
    for method, values in valid.groupby(level="method", sort=False):
        ax.stairs(
            np.histogram(values, edges)[0] / np.diff(edges) / values.size,
            edges,
            label=literal(method),
        )
    if name in study.truth:
        ax.axvline(study.truth[name], color="0.3", linestyle=":", label="true value")
    return with_legend(ax)


def trace(draws: pd.DataFrame, name: str, *, ax: Axes | None = None) -> Axes:
    """One parameter of a posterior's `draws`, chain by chain.

    Args:
        draws: A posterior's `draws`.
        name: The parameter.
        ax: The axes to draw on, if not a new figure.

    Returns:
        The axes.

    Example:
        >>> draws = jd.sample(jd.Vasicek, rates).draws
        >>> ax = jd.plot.trace(draws, "kappa")
    """
    ax = axes(ax, "draw", name)
    for _, chain in draws[name].groupby(level="chain"):
        ax.plot(chain.to_numpy(), linewidth=0.5, alpha=0.8)
    return ax


def pairs(draws: pd.DataFrame, first: str, second: str, *, ax: Axes | None = None) -> Axes:
    """Two parameters of a posterior's `draws` against each other.

    Args:
        draws: A posterior's `draws`.
        first: The parameter on the horizontal axis.
        second: The one on the vertical axis.
        ax: The axes to draw on, if not a new figure.

    Returns:
        The axes.

    Example:
        >>> draws = jd.sample(jd.Vasicek, rates).draws
        >>> ax = jd.plot.pairs(draws, "kappa", "theta")
    """
    ax = axes(ax, first, second)
    ax.plot(draws[first], draws[second], ".", markersize=2, alpha=0.3)
    return ax


def rolling(fits: Any, name: str, *, ax: Axes | None = None) -> Axes:
    """One parameter of a rolling fit by date, with its 95% band. A failed fit leaves a gap.

    Args:
        fits: The result of `jaxdiff.rolling`.
        name: The parameter.
        ax: Where to draw, if not on a new figure.

    Returns:
        The axes.

    Example:
        >>> fits = jd.rolling(jd.Vasicek, jd.example()[:"2007"], window=120, step=36)
        >>> jd.plot.rolling(fits, "sigma").get_ylabel()
        'sigma'
    """
    require_choice("name", name, *fits.params.columns)
    ax = states(fits.params[[name]], fits.bse[[name]] * 0.98, ax=ax)
    ax.set_xlabel("end of the window")
    return ax


if TYPE_CHECKING:
    from matplotlib.axes import Axes


def states(
    means: pd.DataFrame, spreads: pd.DataFrame | None = None, *, ax: Axes | None = None
) -> Axes:
    """Hidden states by date, with a band of two standard deviations.

    Args:
        means: Such as `Fit.states()`.
        spreads: Their standard deviations.
        ax: The axes to draw on, if not a new figure.

    Returns:
        The axes.

    Example:
        >>> hidden = jd.fit(jd.Vasicek, rates, observed=jd.Averaged())
        >>> ax = jd.plot.states(hidden.states(), hidden.states(spread=True))
    """
    is_dated = isinstance(means.index, pd.DatetimeIndex)
    ax = axes(
        ax,
        "date" if is_dated else "observation",
        means.columns[0] if means.shape[1] == 1 else "value",
    )
    for name, values in means.items():
        (line,) = ax.plot(
            means.index, values, linewidth=1, label=literal(name) if means.shape[1] > 1 else None
        )
        if spreads is not None and name in spreads:
            ends = (values + sign * 2 * spreads[name] for sign in (-1, 1))
            ax.fill_between(
                means.index, next(ends), next(ends), color=line.get_color(), alpha=0.25, linewidth=0
            )
    ax.tick_params(axis="x", labelsize="small")
    return with_legend(ax)


def curves(
    rows: pd.DataFrame,
    maturities: pd.Series,
    observed: pd.DataFrame | None = None,
    *,
    label: str = "yield",
    ax: Axes | None = None,
) -> Axes:
    """Yield curves, against the maturity.

    Args:
        rows: A row for each curve, such as some of `Curve.fitted`.
        maturities: In years, by the name of each column.
        observed: Values to draw as points, by the same rows.
        label: The name of the vertical axis.
        ax: The axes to draw on, if not a new figure.

    Returns:
        The axes.

    Example:
        >>> import pandas as pd
        >>> years = pd.Series({"1Y": 1, "10Y": 10})
        >>> rows = pd.DataFrame({"1Y": [0.03], "10Y": [0.04]}, ["today"])
        >>> ax = jd.plot.curves(rows, years)
    """
    ax, years = axes(ax, "maturity in years", label), maturities.sort_values()
    for name, values in rows[years.index].iterrows():
        (line,) = ax.plot(years, values, label=literal(str(name).removesuffix(" 00:00:00")))
        if observed is not None:
            ax.plot(years, observed[years.index].loc[[name]].iloc[0], ".", color=line.get_color())
    return with_legend(ax)
