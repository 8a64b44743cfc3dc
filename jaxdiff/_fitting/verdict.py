"""What is said of a fit: its summary, whether the model is adequate, and its report."""

import functools
import math
import os
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxdiff._data.dataset import Dataset
from jaxdiff._estimators.gmm import GMM
from jaxdiff._families.family import Family, Shown
from jaxdiff._fitting import forecasts
from jaxdiff._fitting.outcome import Outcome
from jaxdiff._inference import goodness
from jaxdiff._inference.significance import Test, wald_table, within
from jaxdiff._report.caution import texts
from jaxdiff._report.page import Figure, write_page
from jaxdiff._report.summary import Summary


def j_test(fit: Outcome) -> Test | None:
    if not isinstance(fit.problem.method, GMM):
        return None
    statistic = float(fit.estimate.j_statistic) if fit.converged else math.nan
    return Test.chi_squared(statistic, fit.problem.spare_conditions)


def criteria(fit: Outcome) -> tuple[float, float, float]:
    """The log-likelihood, AIC and BIC. Where a search that failed has ended is no maximum."""
    llf, count = float(fit.estimate.llf) if fit.converged else math.nan, len(fit.names)
    return llf, 2 * count - 2 * llf, count * math.log(fit.series.nobs) - 2 * llf


def goodness_table(fit: Outcome, bins: int = 10) -> pd.DataFrame:
    values = goodness.statistics(fit.residuals, bins)
    pvalues, df = goodness.tabulated(values, fit.series.nobs, bins, len(fit.names))
    return pd.DataFrame({"statistic": values, "pvalue": pvalues, "df": df}, list(goodness.TESTS))


def summarize(fit: Outcome) -> Summary:
    title = f"{type(fit.model).__name__} by {fit.problem.method!r}"
    facts = {"Data": fit.series.describe(), "Status": fit.status.name}
    notes = texts(fit.cautions(in_full=True))
    if fit.fixed:
        facts["Fixed"] = ", ".join(f"{name} = {value:.6g}" for name, value in fit.fixed.items())
    if not fit.converged:
        table = pd.DataFrame({"where the search ended": fit.params})
        return Summary(f"{title}: NO VALID ESTIMATE", facts, [table], notes)
    llf, aic, bic = criteria(fit)
    if not math.isnan(llf):
        facts["Log-likelihood"] = f"{llf:.4f} over {fit.series.nobs} transitions"
        facts["AIC, BIC"] = f"{aic:.2f}, {bic:.2f}"
    if (j := j_test(fit)) and j.df:
        facts["J test"] = f"{j.statistic:.3f} on {j.df} degrees of freedom, p = {j.pvalue:.3g}"
    if fit.is_approximate:
        facts["Accuracy"] = f"{fit.accuracy:.2g} standard errors from the exact estimate"
    derived = fit.family.derived_table(fit.model, fit.derived)
    table = pd.concat([within(wald_table(fit.params, fit.bse), fit.coordinates.bounds), derived])
    table.columns = pd.Index(["estimate", "std. error", "95% lower", "95% upper"])
    return Summary(title, facts, [table], notes)


def adequacy(fit: Outcome) -> str:
    """Whether the model fits, in plain words."""
    if not fit.converged:
        return f"There is no valid estimate. {fit.failure}"
    if j := j_test(fit):
        if math.isnan(j.pvalue):
            return "It has as many moment conditions as parameters, so there is no J test."
        rejected = "rejects" if j.pvalue < 0.05 else "does not reject"
        return f"The J test {rejected} its moment conditions at the 5% level."
    pvalues = goodness_table(fit)["pvalue"]
    faults = {
        "the shape of its moves is wrong": pvalues.iloc[:2].min(),  # Pearson's is too strict
        "the moves depend on earlier ones": pvalues["serial"],
        "volatility comes in clusters that it misses": pvalues["serial_squares"],
    }
    if found := [fault for fault, pvalue in faults.items() if pvalue < 0.01]:
        return f"The tests reject it at the 1% level: {'; '.join(found)}."
    if np.isnan(list(faults.values())).any():
        return "Its goodness of fit could not be tested: the density gives no residuals here."
    return "No goodness-of-fit test rejects it at the 1% level."


def figures(family: Family, series: Dataset, fits: Mapping[str, Outcome]) -> list[Figure]:
    """`fits` has the best one first."""
    valid = {name: fit for name, fit in fits.items() if fit.converged}
    shown = {
        name: Shown(fit.model, fit.derived, fit.residuals[:, 0] if fit.problem.density else None)
        for name, fit in valid.items()
    }
    best = next(iter(valid.values()), None)
    fan = forecasts.for_figure(functools.partial(forecasts.of_fit, best), series) if best else None
    return family.figures(series, shown, fan)


def write_report(path: str | os.PathLike[str], fit: Outcome) -> None:
    name, after = type(fit.model).__name__, []
    if fit.converged and fit.problem.density:
        note = "These p-values ignore estimation: the first two are too high, the third too low."
        after.append(Summary("Goodness of fit", {}, [goodness_table(fit)], [note]))
    verdict = f"The fit of {name} converged. " * fit.converged + adequacy(fit)
    drawn = figures(fit.family, fit.series, {name: fit})
    write_page(path, f"{name} fit", verdict, [summarize(fit)], drawn, after)
