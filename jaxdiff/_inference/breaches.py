"""Tests of the dates at which a loss exceeded its value at risk.

Breaches are too rare for the χ² law to hold, so the p-values are exact.
"""

import math
from typing import Any, NamedTuple

import numpy as np

_TIE = 1e-9  # statistics that differ by less are equal but for rounding


class BreachTests(NamedTuple):
    """The p-values of three likelihood ratios."""

    kupiec_p: float  # that breaches have the right chance (Kupiec, 1995)
    independence_p: float  # that one makes the next no more or less likely, given their number
    christoffersen_p: float  # both at once: conditional coverage (Christoffersen, 1998)


def _best(hits: Any, misses: Any) -> Any:
    """The highest log-likelihood of so many independent hits and misses."""
    from scipy.special import xlogy

    return xlogy(hits, hits) + xlogy(misses, misses) - xlogy(hits + misses, hits + misses)


def _coverage(hits: Any, dates: int, chance: float) -> Any:
    misses = dates - hits
    return 2 * (_best(hits, misses) - hits * math.log(chance) - misses * math.log1p(-chance))


def _dependence(n00: Any, n01: Any, n10: Any, n11: Any) -> Any:
    """From the numbers of moves between a miss, 0, and a hit, 1."""
    return 2 * (_best(n01, n00) + _best(n11, n10) - _best(n01 + n11, n00 + n10))


def _law_of_dependence(hits: int, dates: int) -> tuple[np.ndarray, np.ndarray]:
    """The statistic's values and their chances, over all orders of so many hits."""
    from scipy.special import gammaln, softmax

    if hits in (0, dates):
        return np.zeros(1), np.ones(1)
    # An order's moves follow from its number of runs of hits, and from whether its ends are hits.
    runs, first, last = (v.ravel() for v in np.meshgrid(np.arange(1, hits + 1), [0, 1], [0, 1]))
    misses, gaps = dates - hits, runs + 1 - first - last
    runs, first, last, gaps = (v[(gaps > 0) & (gaps <= misses)] for v in (runs, first, last, gaps))
    ways = gammaln([runs, hits - runs + 1, gaps, misses - gaps + 1]).sum(axis=0)
    return _dependence(misses - gaps, runs - first, runs - last, hits - runs), softmax(-ways)


def breach_tests(breaches: np.ndarray, chance: float) -> BreachTests:
    """Of forecasts in order that do not overlap, each of which claims this chance of a breach."""
    from scipy.stats import binom

    dates, hits = breaches.size, int(breaches.sum())
    if dates < 2:
        return BreachTests(math.nan, math.nan, math.nan)
    counts = np.arange(dates + 1)
    chances, coverage = binom.pmf(counts, dates, chance), _coverage(counts, dates, chance)
    dependence = _dependence(*np.bincount(2 * breaches[:-1] + breaches[1:], minlength=4))

    def beyond(count: int, statistic: float) -> float:
        values, shares = _law_of_dependence(count, dates)
        return float(shares[values >= statistic - _TIE].sum())

    both = sum(
        chances[k] * beyond(int(k), coverage[hits] + dependence - coverage[k])
        for k in counts[chances > 1e-18]
    )
    kupiec = chances[coverage >= coverage[hits] - _TIE].sum()
    independence = beyond(hits, dependence) if 0 < hits < dates else math.nan
    return BreachTests(*np.minimum([kupiec, independence, both], 1.0).tolist())
