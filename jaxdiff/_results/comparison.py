"""Several models on one series."""

import dataclasses
import functools
import math
import os
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from jaxdiff._data.dataset import Dataset, dataset
from jaxdiff._errors import DataError, FitWarning, ModelError
from jaxdiff._estimators.estimate import Problem
from jaxdiff._models.diffusion import Diffusion
from jaxdiff._results.checks import check_values
from jaxdiff._results.fit import Fit
from jaxdiff._results.fitting import fit_dataset
from jaxdiff._results.summary import Summary

Model = Diffusion | type[Diffusion]
_PVALUES = {
    "kolmogorov_smirnov": "ks_p",
    "anderson_darling": "ad_p",
    "pearson": "pearson_p",
    "serial": "serial_p",
    "serial_squares": "squares_p",
}


def _row(fit: Fit | str) -> dict[str, Any]:
    if isinstance(fit, str):
        return {"status": "refused", "reason": fit}
    row = {
        "reason": "",
        "method": repr(fit.method),
        "k": len(fit.params),
        "status": fit.status.name,
    }
    if not fit.converged:
        return row | {"reason": fit._cautions[0]}
    row |= {"llf": fit.llf, "aic": fit.aic, "bic": fit.bic}
    if fit.j_test:
        return row | {"j_p": fit.j_test.pvalue, "reason": "GMM has no likelihood to rank."}
    return row | {_PVALUES[str(k)]: p for k, p in fit.goodness_of_fit()["pvalue"].items()}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """The result of `compare`."""

    _outcomes: dict[str, Fit | str]  # a fit, or why there is none
    _data: Dataset

    def __repr__(self) -> str:
        return repr(self.summary())

    @property
    def fits(self) -> dict[str, Fit]:
        """The fit of each model that could take the data, by name."""
        return {name: fit for name, fit in self._outcomes.items() if isinstance(fit, Fit)}

    @functools.cached_property
    def _table(self) -> pd.DataFrame:
        table = pd.DataFrame([_row(fit) for fit in self._outcomes.values()], list(self._outcomes))
        columns = [
            "k",
            "llf",
            "aic",
            "bic",
            *_PVALUES.values(),
            "j_p",
            "method",
            "status",
            "reason",
        ]
        table = table.reindex(columns=columns).rename_axis("model")
        table["k"] = table["k"].astype("Int64")
        for position, criterion in (4, "aic"), (5, "bic"):
            table.insert(
                position, f"{criterion}_rank", table[criterion].rank(method="min").astype("Int64")
            )
        return table.sort_values("aic", kind="stable")

    def table(self) -> pd.DataFrame:
        """A row for each model, best AIC first, with the p-values of `Fit.goodness_of_fit`.

        A model with no valid likelihood fit has no rank, and `reason` says why.
        """
        return self._table.copy()

    def _verdict(self) -> str:
        ranked = self._table.dropna(subset="aic")
        if ranked.empty:
            return "No model has a valid likelihood fit to this series, so none is ranked."
        best, by_bic = str(ranked.index[0]), ranked["bic"].idxmin()
        lead = ranked["aic"].iloc[1] - ranked["aic"].iloc[0] if len(ranked) > 1 else math.nan
        text = f"{best} is the only model that can be ranked."
        if len(ranked) > 1:
            text = f"{best} fits best by AIC, {lead:.1f} points ahead of {ranked.index[1]}"
            text += ", which is too close to call." if lead < 2 else "."
            text += " BIC agrees." if by_bic == best else f" BIC prefers {by_bic}."
        return f"{text} {self.fits[best]._adequacy()}"

    def summary(self) -> Summary:
        """The verdict and the main columns."""
        table = self._table
        shown = table[["k", "llf", "aic", "bic", "ks_p", "ad_p", "squares_p", "j_p"]]
        notes = [f"{name}: {reason}" for name, reason in table["reason"].items() if reason]
        facts = {"Data": self._data.describe(), "Verdict": self._verdict()}
        notes.append(
            "The p-values are of the Kolmogorov-Smirnov and Anderson-Darling tests and of the test "
            "for volatility clustering. They ignore estimation, so the first two are too lenient."
        )
        return Summary("Models ranked by AIC", facts, [shown.dropna(axis=1, how="all")], notes)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page: the verdict, the tables and the figures."""
        from jaxdiff._results.reports import write

        fits = {name: self.fits[name] for name in self._table.index if name in self.fits}
        write(path, "Model comparison", self._verdict(), self._data, fits, self.summary())


def _names(models: Iterable[Model]) -> dict[str, Model]:
    named: dict[str, Model] = {}
    for model in models:
        name = stem = (model if isinstance(model, type) else type(model)).__name__
        while name in named:
            name = f"{stem} {len(named) + 1}" if name == stem else name + "'"
        named[name] = model
    return named


def compare(
    models: Iterable[Model] | Mapping[str, Model], data: Any, *, dt: Any = None
) -> Comparison:
    """Fit several models to one series, each by its default estimator, and rank them.

    Args:
        models: Classes or instances, in a list or by name.
        data: As in `fit`, like `dt`.
    """
    named = (
        dict(models)
        if isinstance(models, Mapping)
        else _names(models)
        if isinstance(models, Iterable)
        else {}
    )
    if not named:
        raise ModelError("compare needs a list of models, such as [jaxdiff.CIR, jaxdiff.CKLS].")
    problems = {str(name): Problem.of(model) for name, model in named.items()}
    checked = dataset(data, dt)
    outcomes: dict[str, Fit | str] = {}
    for name, problem in problems.items():
        check_values(problem.coordinates.template, jointly=not problem.automatic)
        try:
            outcomes[name] = fit = fit_dataset(problem, checked, choose_density=True)
        except DataError as error:
            outcomes[name] = str(error)
            continue
        for caution in fit._cautions if fit.converged else ():
            warnings.warn(f"{name}: {caution}", FitWarning, stacklevel=2)
    return Comparison(outcomes, checked)
