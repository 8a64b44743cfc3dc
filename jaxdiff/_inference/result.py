"""The outcome of a test."""

from typing import Any, NamedTuple


class Test(NamedTuple):
    statistic: float
    pvalue: float
    df: float

    @classmethod
    def chi_squared(cls, statistic: Any, df: int) -> "Test":
        from scipy.special import chdtrc

        statistic = 0.0 if statistic < 0 else float(statistic)  # rounding, in a ratio of maxima
        return cls(statistic, float(chdtrc(df, statistic)) if df else float("nan"), df)
