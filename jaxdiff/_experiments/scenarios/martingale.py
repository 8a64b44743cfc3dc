"""Whether deflated prices keep their values of today."""

import dataclasses
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxdiff._report.summary import Summary, p_phrase, with_errors

LEVEL = 0.01
_VAGUE = 0.1  # an error beyond which a ratio says little


def some_dates(dates: pd.Index) -> pd.Index:
    """The last, and those nearest to a few round numbers of years."""
    years = [v for v in (1, 2, 5, 10, 20, 30, 50, 100) if v < dates[-1]]
    nearest = [max(int(np.abs(dates.to_numpy() - v).argmin()), 1) for v in years]
    return dates[np.unique([*nearest, dates.size - 1])]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class MartingaleTest:
    """The result of `Scenarios.martingale_test`.

    Attributes:
        ratios: By date, each asset's mean deflated price over its price today. `deflator` is the
            bond that pays on that date, and `bond_10` the one that pays 10 years later.
        errors: Their Monte Carlo errors, from the antithetic pairs.
        pvalue: That of the worst ratio, times the number of ratios: Bonferroni's bound.
        passed: Whether that is at least 0.01, so that the set is not rejected.
        verdict: The same in words, with the year from which the errors are too large to tell.

    Example:
        >>> found = jd.scenarios(jd.Vasicek(0.5, 0.05, 0.02), 0.03, horizon=5, maturities=[10])
        >>> list(found.martingale_test().ratios)
        ['deflator', 'bond_10']
    """

    ratios: pd.DataFrame
    errors: pd.DataFrame
    pvalue: float
    passed: bool
    verdict: str

    def __repr__(self) -> str:
        return repr(summarize(self))


def summarize(test: MartingaleTest) -> Summary:
    """At a few dates, and for few enough assets to fit a line."""
    dates, names = some_dates(test.ratios.index), list(test.ratios)
    names = list(dict.fromkeys([names[0], *names[-2:]]))
    shown = with_errors(test.ratios.loc[dates, names], test.errors.loc[dates, names])
    title = "Martingale test: mean deflated prices over today's, by year"
    return Summary(title, {"Verdict": test.verdict}, [test.ratios], [], [shown])


def sums_of(log_ratios: np.ndarray) -> np.ndarray:
    """What the test needs of one asset's paths, by date. A last path with no pair is left out."""
    one, other = log_ratios[:, :-1:2], log_ratios[:, 1::2]
    gap, centre = (np.expm1(one) + np.expm1(other)) / 2, (one + other) / 2
    squares = (np.einsum("tp,tp->t", v, v) for v in (gap, centre, one - centre))
    return np.stack([gap.sum(axis=1), centre.sum(axis=1), *squares])


def _verdict(worst: str, pvalue: float, tested: int, vague: pd.Index) -> str:
    if not tested:
        return "Not tested: the paths hold too few jumps. Draw more of them."
    allowance = f"{p_phrase(pvalue)}, allowing for {tested:,} ratios"
    if pvalue < LEVEL:
        return f"Rejected: deflated prices stray from today's ({allowance}). The worst is {worst}."
    if vague.size:
        return (
            f"Not rejected ({allowance}), but the test says little from year {vague[0]:.3g}. There "
            f"a few paths carry some of the means, whose errors may exceed {_VAGUE:.0%}. For "
            "values that far ahead use more paths, under the risk-neutral measure."
        )
    return f"Passed: deflated prices agree with today's within Monte Carlo error ({allowance})."


def martingale_test(
    chunks: Iterable[np.ndarray], pairs: int, allowed: pd.DataFrame, first_date: float
) -> MartingaleTest:
    """From each chunk's `sums_of`, with the assets on a last axis.

    `allowed` is the numerical error of each ratio. The dates before `first_date` are not judged.
    """
    from scipy.special import stdtr

    with np.errstate(over="ignore", invalid="ignore"):
        gap, centre, square, centre_square, half_square = np.asarray(sum(chunks)) / pairs
        errors = np.sqrt(np.maximum(square - gap**2, 0) / (pairs - 1))
        # A sample that has missed the long right tail falls short, and its error is too small as
        # well. The logarithms show what that error would be for a lognormal law.
        spread = np.exp(centre_square - centre**2) * np.cosh(half_square) - 1
        widest = np.fmax(errors, np.sqrt(spread.clip(0) / pairs))
        beyond = (np.abs(gap) - allowed.to_numpy()).clip(0)
        scores = np.nan_to_num(beyond / (np.where(gap < 0, widest, errors) + 1e-100), nan=1e100)
    dates, names = allowed.index, allowed.columns
    is_tested = np.asarray((dates > 0) & (dates >= first_date))
    scores[~is_tested], tested = 0.0, int(is_tested.sum()) * names.size
    row, column = divmod(int(scores.argmax()), names.size)
    pvalue = min(2 * tested * float(stdtr(pairs - 1, -scores.max())), 1.0) if tested else np.nan
    worst = (
        f"{names[column]} at year {dates[row]:.4g}, off by {gap[row, column]:.2g} with an error of "
        f"{errors[row, column]:.2g}"
    )
    verdict = _verdict(worst, pvalue, tested, dates[(widest > _VAGUE).any(axis=1)])
    tables = pd.DataFrame(1 + gap, dates, names), pd.DataFrame(errors, dates, names)
    return MartingaleTest(*tables, pvalue, pvalue >= LEVEL, verdict)
