"""`table`: several fits in one table, as a paper has them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff._fitting import verdict
from jaxdiff._fitting.comparison import Comparison
from jaxdiff._fitting.fit import Fit
from jaxdiff._fitting.outcome import Outcome
from jaxdiff._model.diffusion import name_of
from jaxdiff._report.caution import Concern, texts
from jaxdiff._report.summary import Summary, beside_error
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.names import unclaimed

_CRITERIA = ["log-likelihood", "AIC", "BIC"]
_EDGE = "The maximum lies on an edge (*), where some parameters have no standard error."
_APPLIED = "The estimates are from another sample, so the likelihood is not at its maximum."
_QUASI = "This is a quasi-likelihood, so its AIC and BIC are rough."
_SAMPLES = (
    "Likelihoods with different letters count different values, so neither they nor their AIC and "
    "BIC can be compared."
)


def _by_name(fits: Any) -> dict[str, Outcome | str]:
    """Each fit, or why a comparison has none."""
    if isinstance(fits, Comparison):
        return dict(fits._outcomes)
    fits = fits if isinstance(fits, Iterable) else [fits]
    each = list(fits.values() if isinstance(fits, Mapping) else fits)
    if not each or not all(isinstance(fit, Fit) for fit in each):
        raise ModelError(
            "table needs the results of fit, in a list or by name, or the result of compare."
        )
    names = map(str, fits) if isinstance(fits, Mapping) else (name_of(fit.model) for fit in each)
    found: dict[str, Outcome | str] = {}
    for name, fit in zip(names, each, strict=True):
        found[unclaimed(f"{name} {len(found) + 1}" if name in found else name, found)] = (
            fit._outcome
        )
    return found


def _samples(fits: Mapping[str, Outcome]) -> dict[str, int]:
    """For each likelihood a number, which those of the same values share."""
    known: dict[Any, int] = {}
    found = {}
    for name, fit in fits.items():
        if not math.isnan(verdict.criteria(fit)[0]):
            columns = np.nan_to_num(fit.series.table.T, nan=np.inf)
            key = fit.size, *sorted(column.tobytes() for column in columns)
            found[name] = known.setdefault(key, len(known) + 1)
    return found


def _parameters(fit: Outcome) -> dict[str, tuple[float, float]]:
    """Each one's value and error. One that is fixed has the error 0."""
    free = zip(fit.names, zip(fit.params, fit.bse, strict=True), strict=True)
    return dict(free) | {name: (value, 0.0) for name, value in fit.fixed.items()}


def _cell(fit: Outcome, name: str) -> str:
    if name in fit.fixed:
        return f"{fit.fixed[name]:.6g} (fixed)"
    if name not in fit.names:
        return ""
    value, error = fit.params[name], fit.bse[name]
    return f"{beside_error(value, error)} ({beside_error(error, error)})"


def _remarks(fit: Outcome | str) -> list[str]:
    if isinstance(fit, str):
        return [f"There is no fit. {fit}"]
    if not fit.has_estimate:
        return [f"There is no valid estimate. {fit.failure}"]
    cautions = fit.estimated.cautions()
    found = texts(each for each in cautions if each.warns and each.concern is not Concern.failure)
    marks = {_EDGE: fit.is_on_edge, _APPLIED: fit.origin is not None, _QUASI: fit.is_quasi}
    return [text for text, holds in marks.items() if holds] + found


def _notes(fits: Mapping[str, Outcome | str]) -> list[str]:
    """Each once, after the names of all the fits that it concerns."""
    said: dict[str, list[str]] = {}
    for name, fit in fits.items():
        for text in _remarks(fit):
            said.setdefault(text, []).append(name)
    return [f"{', '.join(names)}: {text}" for text, names in said.items()]


def table(fits: Iterable[Fit] | Mapping[str, Fit] | Comparison) -> Summary:
    """Set fits side by side: their estimates with errors in brackets, and their criteria below.

    A fit that failed has no numbers, and a note says why. A star marks a maximum on an edge. If
    the likelihoods count different values, those that can be compared share a letter.

    Args:
        fits: The results of `fit`, in a list or by name; or the result of `compare`.

    Returns:
        A `Summary`, to print, to show in a notebook, or for `as_latex()`. Its `to_frame()` has the
        numbers unrounded, with each error in a row such as `kappa_se`, which is 0 for a fixed
        value. There `edge` is 1 for a star, and `sample` numbers the letters.

    Example:
        >>> both = jd.table([fit, jd.fit(jd.CIR, rates)])
        >>> both.to_frame().loc["AIC"].round().to_dict()
        {'Vasicek': -1294.0, 'CIR': -1388.0}
    """
    named = _by_name(fits)
    valid = {k: fit for k, fit in named.items() if isinstance(fit, Outcome) and fit.has_estimate}
    samples, values = _samples(valid), {name: _parameters(fit) for name, fit in valid.items()}
    names = list(dict.fromkeys(key for each in values.values() for key in each))
    rows = [row for name in names for row in (name, unclaimed(f"{name}_se", names))]
    below = [unclaimed(row, rows) for row in (*_CRITERIA, "observations", "edge", "sample")]
    numbers = pd.DataFrame(math.nan, rows + below, list(named))
    printed = pd.DataFrame("-", [*names, "", *below[:4]], list(named))
    printed.loc[""], is_mixed = "", len(set(samples.values())) > 1
    for name, fit in valid.items():
        criteria, sample = verdict.criteria(fit), samples.get(name, math.nan)
        pairs = [v for key in names for v in values[name].get(key, (math.nan, math.nan))]
        numbers[name] = [*pairs, *criteria, fit.size, float(fit.is_on_edge), sample]
        mark = f" [{_letters(samples[name])}]" if is_mixed and name in samples else ""
        shown = ["-" if math.isnan(value) else f"{value:.2f}{mark}" for value in criteria]
        printed[name] = [*(_cell(fit, key) for key in names), "", *shown, str(fit.size)]
    stars = {name: f"{name} *" for name, fit in valid.items() if fit.is_on_edge}
    data = {name: fit.series.describe() for name, fit in valid.items()}
    lines = set(data.values()) if len(set(data.values())) < 2 else map(": ".join, data.items())
    facts = {"Data": "\n".join(lines)} if data else {}
    notes = ["Standard errors are in brackets.", *[_SAMPLES] * is_mixed, *_notes(named)]
    return Summary("Estimates", facts, [numbers], notes, [printed.rename(columns=stars)])


def _letters(number: int) -> str:
    """a to z, then aa."""
    return _letters((number - 1) // 26) + chr(ord("a") + (number - 1) % 26) if number else ""
