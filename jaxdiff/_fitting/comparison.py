"""Several models on one series."""

from __future__ import annotations

import dataclasses
import functools
import math
import os
import statistics
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from jaxdiff._data.dataset import Dataset, SeriesLike
from jaxdiff._data.subjects import checked_data
from jaxdiff._estimation.estimator import Estimator
from jaxdiff._filters.covariates import require_declared
from jaxdiff._fitting import verdict
from jaxdiff._fitting.advice import steps
from jaxdiff._fitting.covariances import tic
from jaxdiff._fitting.data_checks import check_request
from jaxdiff._fitting.fit import Fit
from jaxdiff._fitting.networks import Trained
from jaxdiff._fitting.outcome import Outcome, prepare_residuals
from jaxdiff._fitting.problems import Estimable, Varying, build_problem_for
from jaxdiff._fitting.refinement import fit_as_asked, leaves_density_open, prepare_fit
from jaxdiff._model.diffusion import name_of
from jaxdiff._model.observed import Measurement
from jaxdiff._model.system import lower
from jaxdiff._report.caution import Concern, texts, warn
from jaxdiff._report.equation import what_is_seen
from jaxdiff._report.page import write_page
from jaxdiff._report.summary import Step, Summary, p_value, without, without_repeats
from jaxdiff._runtime.errors import DataError, ModelError
from jaxdiff._runtime.progress import waiting
from jaxdiff._runtime.shapes import Numbers
from jaxdiff._runtime.tracing.fingerprint import one_job

_PVALUES = {
    "kolmogorov_smirnov": "ks_p",
    "anderson_darling": "ad_p",
    "pearson": "pearson_p",
    "serial": "serial_p",
    "serial_squares": "squares_p",
}
_ROUGH = "For a quasi-likelihood AIC gives only a rough rank, and TIC a better one."
_AT_ONCE = 6  # models whose programs are prepared together: more might not all be kept


def _row(fit: Outcome | str) -> dict[str, object]:
    if isinstance(fit, str):
        return {"status": "refused", "reason": fit}
    row: dict[str, object] = {
        "method": repr(fit.problem.method),
        "k": len(fit.names),
        "status": fit.status.name,
        "reason": "",
    }
    row["reason"] = "" if fit.converged else fit.failure
    if not fit.has_estimate:
        return row
    row |= zip(["llf", "aic", "bic"], verdict.criteria(fit), strict=True)
    if j := verdict.j_test(fit):
        return row | {
            "j_p": j.pvalue,
            "reason": "GMM has no likelihood to rank. Use MLE() (--method mle).",
        }
    if isinstance(fit, Trained):
        row |= {"k": None, "reason": "A network has no AIC or BIC to rank. Use backtest."}
    if fit.problem.density is None:
        return row | {"reason": "It has no likelihood to rank." * math.isnan(fit.estimate.llf)}
    return row | {_PVALUES[str(k)]: p for k, p in verdict.pvalues(fit).items()}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """The result of `compare`.

    Example:
        >>> comparison = jd.compare([jd.Vasicek, jd.CIR], rates)
        >>> comparison.table().index[0]
        'CIR'
        >>> comparison.summary().steps[0].command
        'jd.compare([jd.CIR, jd.StateSpace(jd.CIR, jd.Averaged())], data)'
        >>> comparison.report("comparison.html")
    """

    _outcomes: dict[str, Outcome | str]  # a fit, or why there is none
    _data: Dataset

    def __repr__(self) -> str:
        return repr(self.summary())

    @property
    def _criterion(self) -> str:
        return "aic"

    @property
    def _fitted(self) -> dict[str, Outcome]:
        return {name: fit for name, fit in self._outcomes.items() if isinstance(fit, Outcome)}

    @functools.cached_property
    def fits(self) -> dict[str, Fit]:
        """The fit of each model that could take the data, by name."""
        return {name: Fit(outcome) for name, outcome in self._fitted.items()}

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
        sizes = {
            k: (fit.size, fit.series.table.shape[1])
            for k, fit in self._fitted.items()
            if fit.has_estimate and fit.problem.density and not isinstance(fit, Trained)
        }
        for name, size in sizes.items():
            if size != statistics.mode(sizes.values()):
                table.loc[name, ["aic", "bic"]] = math.nan
                table.loc[name, "reason"] = (
                    "Its likelihood counts other dates or series, so it is not ranked."
                )
            elif self._fitted[name].is_quasi:
                table.loc[name, "reason"] = f"{table['reason'][name]} {_ROUGH}".strip()
        if any(self._fitted[name].is_quasi for name in sizes):
            ranked = table.index[table["aic"].notna()].intersection(list(sizes))
            table.insert(
                4, "tic", pd.Series({k: tic(self._fitted[k]) for k in ranked}, dtype=float)
            )
        table["k"] = table["k"].astype("Int64")
        for criterion in "aic", "bic":
            table.insert(
                list(table).index("ks_p"),
                f"{criterion}_rank",
                table[criterion].rank(method="min").astype("Int64"),
            )
        return table.sort_values(self._criterion, kind="stable")

    def table(self) -> pd.DataFrame:
        """A row for each model, the best first, with the p-values of `Fit.goodness_of_fit`.

        A model with no valid likelihood fit has no rank, and `reason` says why. One whose maximum
        lies on an edge is ranked, and keeps its `status`.

        Returns:
            The columns `k` (the number of parameters), `llf`, `aic`, `bic` and their ranks; the
            p-values `ks_p`, `ad_p`, `pearson_p`, `serial_p`, `squares_p` and `j_p`; `method`,
            `status` and `reason`. Beside a quasi-likelihood there is `tic` too.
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
            if "tic" in ranked and ranked["tic"].notna().any() and ranked["tic"].idxmin() != best:
                text += f" TIC prefers {ranked['tic'].idxmin()}."
        return f"{text} {verdict.adequacy(self._fitted[best])}"

    def _steps(self) -> list[Step]:
        if (ranked := self._table.dropna(subset="aic")).empty:
            return []
        best = self._fitted[str(ranked.index[0])]
        tried = {name_of(fit.model) for fit in self._fitted.values()}
        return steps(best, verdict.faults(best), tried)

    def _notes(self, *, with_cautions: bool) -> list[str]:
        """Each once, after the names of all the models that it concerns."""
        said: dict[str, list[str]] = {}
        for name, reason in self._table["reason"].items():
            fit = self._fitted.get(str(name))
            cautions = fit.cautions() if fit and fit.has_estimate and with_cautions else []
            cautions = [each for each in cautions if each.concern is not Concern.failure]
            for text in filter(None, [reason, *texts(each for each in cautions if each.warns)]):
                said.setdefault(text, []).append(str(name))
        return [f"{', '.join(names)}: {text}" for text, names in said.items()]

    def _overview(self, *, with_cautions: bool) -> Summary:
        table = self._table
        cells = {"parameters": table["k"].astype(object)}
        criteria = {"llf": "log-likelihood", "aic": "AIC", "bic": "BIC", "tic": "TIC"}
        for column in table.columns.intersection(list(criteria)):
            cells[criteria[column]] = table[column].map("{:.1f}".format, na_action="ignore")
        tests = {"dependence": table["serial_p"], "clusters": table["squares_p"]}
        tests |= {"shape": table[["ks_p", "ad_p"]].min(axis=1), "J test": table["j_p"]}
        cells |= {name: values.map(p_value, na_action="ignore") for name, values in tests.items()}
        facts = {"Data": self._data.describe()}
        seen = {what_is_seen(fit.model) for fit in self._fitted.values()}
        if len(seen) == 1 and (common := seen.pop()):
            facts["Observed"] = common
        if any(values.notna().any() for values in tests.values()):
            facts["Tests"] = "p-values against each fault; a small one rejects the model"
        shown = table[["k", "llf", "aic", "bic", "ks_p", "ad_p", "squares_p", "j_p"]]
        tables, printed = (
            [each.dropna(axis=1, how="all")] for each in (shown, pd.DataFrame(cells))
        )
        notes = self._notes(with_cautions=with_cautions)
        if edges := {name: f"{name} *" for name, fit in self._fitted.items() if fit.is_on_edge}:
            printed, facts["*"] = [printed[0].rename(edges)], "its maximum lies on an edge"
        return Summary("Models ranked by AIC", facts, tables, notes, printed)

    def summary(self) -> Summary:
        """The ranking, the verdict, and commands that address what the tests reject.

        Returns:
            A `Summary`, to print or to show in a notebook.
        """
        overview = self._overview(with_cautions=True)
        facts = overview.facts | {"Verdict": self._verdict()}
        return dataclasses.replace(overview, facts=facts, steps=self._steps())

    def _reported(self) -> dict[str, Outcome]:
        return {name: self._fitted[name] for name in self._table.index if name in self._fitted}

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page: the verdict, the tables and the figures.

        Args:
            path: The file to write.
        """
        fits = self._reported()
        valid = [verdict.summarize(fit) for fit in fits.values() if fit.has_estimate]
        summaries = without_repeats([without(each, "Data") for each in valid])
        overview, drawn = self._overview(with_cautions=False), verdict.figures_of(self._data, fits)
        write_page(
            path, "Model comparison", self._verdict(), [overview], drawn, summaries, self._steps()
        )


def by_name(models: Any, job: str) -> dict[str, Estimable]:
    """From a list or a mapping of models."""
    if not isinstance(models, Iterable) or not (
        models := models if isinstance(models, Mapping) else list(models)
    ):
        raise ModelError(f"{job} needs a list of models, such as [jaxdiff.CIR, jaxdiff.CKLS].")
    if isinstance(models, Mapping):
        return {str(name): model for name, model in models.items()}
    named: dict[str, Estimable] = {}
    for model in models:
        name = stem = name_of(model)
        while name in named:
            name = f"{stem} {len(named) + 1}" if name == stem else name + "'"
        named[name] = model
    return named


@waiting("comparing the models")
def _fit_all(
    models: dict[str, Estimable],
    series: Dataset,
    method: Estimator | None,
    observed: Measurement | None,
    initial: str | None,
    varying: Varying,
) -> dict[str, Outcome | str]:
    """Each model's fit, or why it refuses the series. Their programs compile side by side."""
    outcomes: dict[str, Outcome | str] = {}
    posed = {}
    for name, model in models.items():
        try:
            seen = None if lower(model).observed else observed
            found = build_problem_for(
                series,
                model,
                method,
                None,
                seen,
                initial,
                is_alone=False,
                varying=varying,
                trains=True,
            )
            check_request(*found)
            posed[name] = found
        except DataError as error:
            outcomes[name] = str(error)
    if series.values.ndim > 1 and not posed:
        raise DataError(str(next(iter(outcomes.values()))))
    if len(posed) == len(models):
        require_declared(
            (each[0].coordinates.template for each in posed.values()), series.covariates
        )
    for batch in (list(posed)[i : i + _AT_ONCE] for i in range(0, len(posed), _AT_ONCE)):
        for problem, own in map(posed.__getitem__, batch):
            prepare_residuals(
                problem, prepare_fit(problem, own, density_is_open=leaves_density_open(method))
            )
        outcomes |= {name: fit_as_asked(*posed[name], method) for name in batch}
    return {name: outcomes[name] for name in models}


def compare(
    models: Iterable[Estimable] | Mapping[str, Estimable],
    data: SeriesLike,
    method: Estimator | None = None,
    *,
    dt: Numbers | None = None,
    observed: Measurement | None = None,
    initial: str | None = None,
    clock: str | None = None,
    covariates: Any = None,
    separate: Iterable[str] | None = None,
    random: Iterable[str] | None = None,
) -> Comparison:
    """Fit several models to one series, and rank them.

    Args:
        models: Classes or instances, in a list or by name. A `StateSpace` of a class, such as
            `StateSpace(CIR, Averaged())`, is observed in its own way.
        data: A series, as `fit` takes it.
        method: The estimator for all models, in place of each one's default. With `MLE()`, those
            with jumps are ranked too.
        dt: The time between observations, if not what the dates say.
        observed: What is seen of the state, for every model that does not say.
        initial: `"stationary"` or `"diffuse"`: how the hidden states start, as in `StateSpace`.
        clock: `"calendar"` or `"trading"`, if not the one that the dates suggest.
        covariates: A DataFrame or a mapping by name, for the fields that `covariate` declares.
        separate: With subjects, the parameters of which each has its own.
        random: With subjects, the parameters that are normal across them, on their unbounded scale.

    Returns:
        The ranking, with each model's fit and tests.

    Example:
        >>> jd.compare([jd.Vasicek, jd.CIR], rates).table()["aic"].round().to_dict()
        {'CIR': -1388.0, 'Vasicek': -1294.0}
    """
    named, checked = (
        by_name(models, "compare"),
        checked_data(data, dt, clock, covariates, varies=bool(separate or random)),
    )
    with one_job():
        outcomes = _fit_all(named, checked, method, observed, initial, Varying(separate, random))
        for name, fit in outcomes.items():
            if isinstance(fit, Outcome) and fit.converged:
                warn(fit.cautions(), f"{name}: ")
    return Comparison(outcomes, checked)
