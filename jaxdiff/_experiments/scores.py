"""The result of `backtest`."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
import pandas as pd

from jaxdiff._experiments.scoring import Scoring
from jaxdiff._inference.breaches import breach_tests
from jaxdiff._inference.significance import Test, diebold_mariano
from jaxdiff._report.summary import Summary, p_value
from jaxdiff._runtime.errors import ModelError, require_choice

RANDOM_WALK = "random walk"
_RISK = (
    "Kupiec's test is of the number of breaches, and Christoffersen's also of whether they follow "
    "each other. A small p-value rejects the value at risk."
)
_THINNED = (
    " The forecasts overlap, so these tests use only those that begin at or after the end of the "
    "last one used: at most {} of a series."
)


def _apart(rows: pd.DataFrame) -> pd.DataFrame:
    """The first forecast of a series, and each next one that begins once the last has ended."""
    origins, targets = rows.index.get_level_values("origin").to_numpy(), rows["target"].to_numpy()
    kept: list[int] = []
    for i, origin in enumerate(origins):
        if not kept or origin >= targets[kept[-1]]:
            kept.append(i)
    return rows.iloc[kept]


def _risk_of(rows: pd.DataFrame, level: float) -> dict[str, float]:
    """Of one model and one series."""
    rows = rows.dropna(subset=["loss", "value_at_risk"])
    rows = rows.assign(breach=rows["loss"] > rows["value_at_risk"])
    breaches, tested = rows[rows["breach"]], _apart(rows)["breach"].to_numpy()
    return {
        "forecasts": len(rows),
        "value_at_risk": rows["value_at_risk"].mean(),
        "expected_shortfall": rows["expected_shortfall"].mean(),
        "breaches": len(breaches),
        "breach_rate": rows["breach"].mean(),
        "shortfall_ratio": (breaches["loss"] / breaches["expected_shortfall"]).mean(),
        "tested": tested.size,
    } | breach_tests(tested, 1 - level)._asdict()


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Backtest:
    """The result of `backtest`.

    Attributes:
        forecasts: A row for each model and origin, and for each series if there are several. It
            has the `target` date, the `actual` value, the forecast's `mean`, the `lower` and
            `upper` end of its interval, its `log_score`, the log-density of the actual value, and
            its `crps`, the continuous ranked probability score. With `risk=` it also has the `loss`
            from the origin's value, and its `value_at_risk` and `expected_shortfall`.

    Example:
        >>> result = jd.backtest([jd.Vasicek], rates, start="2000", horizon=1)
        >>> round(result.test("Vasicek").pvalue, 2)
        0.83
    """

    forecasts: pd.DataFrame
    _scoring: Scoring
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
            loss: The `"squared"` or `"absolute"` error, minus the `"log_score"`, or the `"crps"`.
                With several series it is their mean.

        Returns:
            The `statistic`, which is negative where `model` is better, its `pvalue` and `df`.
        """
        require_choice("loss", loss, "squared", "absolute", "log_score", "crps")

        def losses(name: str) -> pd.Series:
            require_choice("A model's name", name, *self._scored)
            rows = self._scored[name]
            each = {"squared": rows["error"] ** 2, "absolute": rows["error"].abs()}
            each |= {"log_score": -rows["log_score"], "crps": rows["crps"]}
            return each[loss].groupby(level="origin").mean()

        return diebold_mariano((losses(model) - losses(other)).dropna().to_numpy(), self._overlap)

    def table(self) -> pd.DataFrame:
        """A row for each model, best log score first, over the origins that all of them share.

        Returns:
            The number of `forecasts`; the `rmse`, `mae` and `bias` of their means; the mean
            `log_score`; the `coverage` of their intervals; `error_p` and `score_p`, which test
            the squared error and the log score against the random walk's; and the mean `crps`,
            which is in the unit of the data and better if lower, with its test `crps_p`.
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
                "crps": own["crps"].mean(),
                "crps_p": self.test(name, loss="crps").pvalue,
            }
            for name, own in self._scored.items()
        }
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")
        return table.sort_values("log_score", ascending=False, kind="stable")

    def risk(self) -> pd.DataFrame:
        """How the value at risk held, for each model and, if there are several, each series.

        A breach is a loss above the value at risk. Where forecasts overlap, the tests use the first
        and then each that begins once the last has ended. Their p-values are exact.

        Returns:
            The number of `forecasts`; their mean `value_at_risk` and `expected_shortfall`; the
            `breaches` and the `breach_rate`; `shortfall_ratio`, the mean over the breaches of the
            loss over its expected shortfall, which should be 1; the number of forecasts `tested`;
            `kupiec_p`, of the rate; `independence_p`, of whether breaches follow each other; and
            `christoffersen_p`, of both at once.

        Example:
            >>> result = jd.backtest([jd.Vasicek], rates, start="1990", risk=0.95)
            >>> result.risk()["breaches"].to_dict()
            {'Vasicek': 0, 'random walk': 0}
        """
        if (level := self._scoring.risk) is None:
            raise ModelError("This backtest has no value at risk. Run it with risk=0.99.")
        rows = pd.concat({k: v for k, v in self._scored.items() if len(v)} or self._scored)
        rows = rows.rename_axis(self.forecasts.index.names)
        names = [name for name in rows.index.names if name != "origin"]
        groups = rows.groupby(level=names if len(names) > 1 else names[0], sort=False)
        found = {key: _risk_of(own, level) for key, own in groups}
        if not found:
            raise ModelError("The models share no origin with a forecast. Backtest them apart.")
        return pd.DataFrame.from_dict(found, orient="index").rename_axis(names)

    def _risk_summary(self) -> Summary:
        table, change = self.risk(), "rise" if self._scoring.sign > 0 else "fall"
        shown = pd.DataFrame(
            {
                "value at risk": table["value_at_risk"].map("{:.3g}".format),
                "shortfall": table["expected_shortfall"].map("{:.3g}".format),
                "breaches": table["breaches"].map(str),
                "rate": table["breach_rate"].map("{:.2%}".format),
                "Kupiec": table["kupiec_p"].map(p_value),
                "Christoffersen": table["christoffersen_p"].map(p_value),
            }
        )
        if shown.index.nlevels > 1:
            shown.index = shown.index.map(", ".join)
        fact = f"at {100 * (self._scoring.risk or 0):g}%, of a {change} from the origin's value"
        is_thinned = bool((table["tested"] < table["forecasts"]).any())
        note = _RISK + _THINNED.format(table["tested"].max()) * is_thinned
        return Summary(
            "Risk", {"Risk": f"{fact}, in the unit of the data"}, [table], [note], [shown]
        )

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
                f"inside the {100 * self._scoring.level:g}% interval": table["coverage"].map(
                    "{:.1%}".format
                ),
            }
        )[table["forecasts"] > 0]
        note = "A higher log score is better. Each p-value tests a difference from the random walk."
        facts = self._facts | {
            "Scored": f"{table['forecasts'].max()} forecast values of each model"
        }
        tables, printed, notes = [table[table["forecasts"] > 0]], [shown], [note]
        if self._scoring.risk and len(shown):
            risk = self._risk_summary()
            facts, notes = facts | risk.facts, notes + risk.notes
            tables, printed = tables + risk.tables, printed + (risk.printed or [])
        return Summary("Forecasts out of sample", facts, tables, notes + self._notes, printed)
