"""The result of a calibration."""

import dataclasses
import os
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff._estimation.result import Status
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._report.page import Figure, write_page
from jaxdiff._report.summary import Summary
from jaxdiff.plot._axes import axes


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class MarketFit:
    """The result of `calibrate`.

    Attributes:
        model: Risk-neutral, with its values. A model of rates is anchored to the curve.
        x0: Its state today, to price from.
        params: The parameters that were found, and then the hidden states.
        quotes: The table of quotes, with the model's `fitted` volatility and its `error`.
        status: `converged`, or else why not: `on_boundary` and `not_identified` fit all the same.
        notes: What to know before trusting the parameters.

    Example:
        >>> quotes = {"expiry": [1, 5, 5], "tenor": [5, 1, 5], "volatility": [0.25, 0.24, 0.22]}
        >>> found = jd.calibrate(jd.HullWhite, quotes, curve=jd.ZeroCurve([10], [0.03]))
        >>> list(found.quotes)
        ['expiry', 'tenor', 'volatility', 'fitted', 'error']
    """

    model: Diffusion
    x0: Any
    params: pd.Series
    quotes: pd.DataFrame
    status: Status
    notes: list[str]
    _title: str
    _facts: dict[str, str]
    _unit: tuple[str, float]  # in which errors are shown

    @property
    def errors(self) -> pd.Series:
        """Each quote's fitted volatility less the market's, as a decimal."""
        return self.quotes["error"]

    @property
    def converged(self) -> bool:
        """Whether the best fit lies inside the bounds, and the quotes determine it."""
        return self.status is Status.converged

    def summary(self) -> Summary:
        """The parameters, and how well they fit.

        Returns:
            A `Summary`, with the five largest errors.
        """
        (unit, size), worst = self._unit, np.argsort(-self.errors.abs().fillna(np.inf).to_numpy())
        errors = self.errors.to_numpy() * size
        facts = self._facts | {
            "Status": str(self.status),
            "Errors": f"{np.sqrt(np.mean(errors**2)):.4g} {unit} (root mean square), and "
            f"{np.abs(errors).max():.4g} at most",
        }
        largest = self.quotes.iloc[worst[:5]].rename(index=lambda label: f"quote {label}")
        return Summary(self._title, facts, [self.params.to_frame("value"), largest], self.notes)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML page, with figures and every quote's error.

        Args:
            path: The file.
        """
        across = max(
            {"tenor", "strike"} & set(self.quotes), key=lambda k: (self.quotes[k].nunique(), k)
        )
        along = [
            name for name in ("expiry", "tenor", "strike") if name in self.quotes and name != across
        ]
        along = [name for name in along if self.quotes[name].nunique() > 1] or ["expiry"]
        groups = list(self.quotes.sort_values(across).groupby(along, dropna=False))
        shown = groups[:: -(-len(groups) // 6)]

        def volatilities(ax: Any) -> None:
            axes(ax, across, "volatility")
            for labels, rows in shown:
                label = ", ".join(f"{k} {v:.3g}" for k, v in zip(along, labels, strict=True))
                line = ax.plot(rows[across], rows["fitted"], label=label)[0]
                ax.plot(rows[across], rows["volatility"], ".", color=line.get_color())
            ax.legend(frameon=False, fontsize="x-small")

        def errors(ax: Any) -> None:
            axes(ax, across, f"error in {self._unit[0]}").axhline(0, color="grey", linewidth=0.5)
            rows = self.quotes
            dots = ax.scatter(rows[across], rows["error"] * self._unit[1], 9, rows["expiry"])
            ax.figure.colorbar(dots, label="expiry")

        figures = [
            Figure("The model's volatilities as lines, and the market's as points.", volatilities),
            Figure("The model's volatility less the market's, for every quote.", errors),
        ]
        summary, every = self.summary(), Summary("Every quote", {}, [self.quotes], [])
        verdict = f"The errors are {summary.facts['Errors']}."
        write_page(path, self._title, verdict, [summary], figures, [every])
