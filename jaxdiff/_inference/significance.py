"""Tests and intervals from the normal and χ² laws."""

import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdiff._numerics.interval import Interval
from jaxdiff._runtime.errors import ModelError


class Test(NamedTuple):
    statistic: float
    pvalue: float
    df: float

    @classmethod
    def chi_squared(cls, statistic: Any, df: int) -> "Test":
        from scipy.special import chdtrc

        statistic = 0.0 if statistic < 0 else float(statistic)  # rounding, in a ratio of maxima
        return cls(statistic, float(chdtrc(df, statistic)) if df else float("nan"), df)


def critical_value(alpha: float) -> float:
    if not 0 < alpha < 1:
        raise ModelError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha}.")
    return statistics.NormalDist().inv_cdf(1 - alpha / 2)


def wald_table(values: pd.Series, errors: pd.Series, alpha: float = 0.05) -> pd.DataFrame:
    margin = critical_value(alpha) * errors
    return pd.DataFrame(
        {"estimate": values, "bse": errors, "lower": values - margin, "upper": values + margin}
    )


def within(table: pd.DataFrame, bounds: Sequence[Interval]) -> pd.DataFrame:
    """A `wald_table` whose intervals stop at each row's bounds."""
    return table.assign(
        lower=np.maximum(table["lower"], [each.lower for each in bounds]),
        upper=np.minimum(table["upper"], [each.upper for each in bounds]),
    )
