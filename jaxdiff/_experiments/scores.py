"""The result of `backtest`."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
import pandas as pd

from jaxdiff._inference.significance import Test, diebold_mariano
from jaxdiff._report.summary import Summary, p_value
from jaxdiff._runtime.errors import require_choice

RANDOM_WALK = "random walk"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Backtest:
    """The result of `backtest`.

    Attributes:
        forecasts: A row for each model and origin, and for each series if there are several. It
            has the `target` date, the `actual` value, the forecast's `mean`, the `lower` and
            `upper` end of its interval, and its `log_score`, the log-density of the actual value.

    Example:
        >>> result = jd.backtest([jd.Vasicek], rates, start="2000", horizon=1)
        >>> round(result.test("Vasicek").pvalue, 2)
        0.83
    """

    forecasts: pd.DataFrame
    _level: float
    _overlap: int
    _facts: dict[str, str]
    _notes: list[str]

    def __repr__(self) -> str:
        return repr(self.summary())

    @functools.cached_property
    def _scored(self) -> dict[str, pd.DataFrame]:
        """By model, at the origins where every model with any forecasts has one."""
        rows = self.forecasts.assign(error=self.forecasts["actual"] - self.forecasts["mean"])
        each = {
            str(name): own.droplevel("model").dropna(subset=["error", "log_score"])
            for name, own in rows.groupby(level="model", sort=False)
        }
        shared = functools.reduce(pd.Index.intersection, (v.index for v in each.values() if len(v)))
        return {name: own[own.index.isin(shared)] for name, own in each.items()}

    def test(self, model: str, other: str = RANDOM_WALK, loss: str = "squared") -> Test:
        """Diebold and Mariano's test that two models forecast equally well, allowing for overlap.

        Args:
            model: The name of one.
            other: The name of the other.
            loss: The `"squared"` or `"absolute"` error, or minus the `"log_score"`. With several
                series it is their mean.

        Returns:
            The `statistic`, which is negative where `model` is better, its `pvalue` and `df`.
        """
        require_choice("loss", loss, "squared", "absolute", "log_score")

        def losses(name: str) -> pd.Series:
            require_choice("A model's name", name, *self._scored)
            rows = self._scored[name]
            each = -rows[loss] if loss == "log_score" else rows["error"].abs()
            return (each**2 if loss == "squared" else each).groupby(level="origin").mean()

        return diebold_mariano((losses(model) - losses(other)).dropna().to_numpy(), self._overlap)

    def table(self) -> pd.DataFrame:
        """A row for each model, best log score first, over the origins that all of them share.

        Returns:
            The number of `forecasts`; the `rmse`, `mae` and `bias` of their means; the mean
            `log_score`; the `coverage` of their intervals; and `error_p` and `score_p`, which test
            the squared error and the log score against the random walk's.
        """
        rows = {
            name: {
                "forecasts": len(own),
                "rmse": np.sqrt((own["error"] ** 2).mean()),
                "mae": own["error"].abs().mean(),
                "bias": -own["error"].mean(),
                "log_score": own["log_score"].mean(),
                "coverage": own["actual"].between(own["lower"], own["upper"]).mean(),
                "error_p": self.test(name).pvalue,
                "score_p": self.test(name, loss="log_score").pvalue,
            }
            for name, own in self._scored.items()
        }
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")
        return table.sort_values("log_score", ascending=False, kind="stable")

    def summary(self) -> Summary:
        """The scores, and the tests against the random walk.

        Returns:
            A `Summary`, to print or to show in a notebook.
        """
        table = self.table()
        shown = pd.DataFrame(
            {
                "RMS error": table["rmse"].map("{:.3g}".format),
                "p-value": table["error_p"].map(p_value),
                "log score": table["log_score"].map("{:.3f}".format),
                "p-value ": table["score_p"].map(p_value),
                f"inside the {100 * self._level:g}% interval": table["coverage"].map(
                    "{:.1%}".format
                ),
            }
        )[table["forecasts"] > 0]
        note = "A higher log score is better. Each p-value tests a difference from the random walk."
        facts = self._facts | {
            "Scored": f"{table['forecasts'].max()} forecast values of each model"
        }
        return Summary("Forecasts out of sample", facts, [shown], [note, *self._notes])
