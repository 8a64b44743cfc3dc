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
