"""Hidden states, and yield curves."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from jaxdiff.plot._axes import axes, literal, with_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def states(
    means: pd.DataFrame, spreads: pd.DataFrame | None = None, *, ax: Axes | None = None
) -> Axes:
    """Each column by date, such as `Fit.states()`, with a band of twice its `spreads`."""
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
    """Each row against the maturities, such as of `Curve.fitted`, with `observed` as points."""
    ax, years = axes(ax, "maturity in years", label), maturities.sort_values()
    for name, values in rows[years.index].iterrows():
        (line,) = ax.plot(years, values, label=literal(str(name).removesuffix(" 00:00:00")))
        if observed is not None:
            ax.plot(years, observed[years.index].loc[[name]].iloc[0], ".", color=line.get_color())
    return with_legend(ax)
