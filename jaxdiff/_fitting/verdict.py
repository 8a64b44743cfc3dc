"""What is said of a fit: its summary, whether the model is adequate, and its report."""

import functools
import math
import os
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxdiff._curves.yields import Yields
from jaxdiff._data.dataset import Dataset
from jaxdiff._densities.density import description
from jaxdiff._estimators.gmm import GMM
from jaxdiff._families.family import Shown
from jaxdiff._fitting import forecasts
from jaxdiff._fitting.curve import Curve
from jaxdiff._fitting.outcome import Outcome
from jaxdiff._inference import goodness
from jaxdiff._inference.significance import Test, wald_table, within
from jaxdiff._models.diffusion import Composite, name_of
from jaxdiff._models.observed import StateSpace
from jaxdiff._models.switching import Switching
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
    return llf, 2 * count - 2 * llf, count * math.log(len(fit.counted)) - 2 * llf


def goodness_table(fit: Outcome, bins: int = 10) -> pd.DataFrame:
    """With several series, by (series, test)."""

    def of_one(tails: np.ndarray) -> pd.DataFrame:
        tails = tails[~np.isnan(tails[:, 0])] if fit.series.values.ndim > 1 else tails
        values = goodness.statistics(tails, bins) if len(tails) > 3 else np.full(5, np.nan)
        free = len(fit.names) // fit.series.table.shape[1]
        pvalues, df = goodness.tabulated(values, len(tails), bins, free)
        return pd.DataFrame(
            {"statistic": values, "pvalue": pvalues, "df": df}, list(goodness.TESTS)
        )

    if fit.residuals.ndim == 2:
        return of_one(fit.residuals)
    return pd.concat(map(of_one, fit.residuals.swapaxes(0, 1)), keys=fit.series.names)


def pvalues(fit: Outcome) -> pd.Series:
    """By test. With several series it is the smallest, times their number."""
    found = goodness_table(fit)["pvalue"]
    if found.index.nlevels == 1:
        return found
    return (found.groupby(level=1, sort=False).min() * fit.series.table.shape[1]).clip(upper=1)


def summarize(fit: Outcome) -> Summary:
    title = f"{name_of(fit.model)} by {fit.problem.method!r}"
    facts = {"Data": fit.series.describe(), "Status": fit.status.name}
    notes = texts(fit.cautions(in_full=True))
    if fit.fixed:
        facts["Fixed"] = ", ".join(f"{name} = {value:.6g}" for name, value in fit.fixed.items())
    if not fit.converged:
        table = pd.DataFrame({"where the search ended": fit.params})
        return Summary(f"{title}: NO VALID ESTIMATE", facts, [table], notes)
    llf, aic, bic = criteria(fit)
    unit = "dates" if isinstance(fit.model, StateSpace) else "transitions"
    if not math.isnan(llf):
        facts["Log-likelihood"] = f"{llf:.4f} over {len(fit.counted)} {unit}"
        if described := fit.problem.density and description(fit.problem.density, fit.model):
            facts["Likelihood"] = described
        facts["AIC, BIC"] = f"{aic:.2f}, {bic:.2f}"
    if (j := j_test(fit)) and j.df:
        facts["J test"] = f"{j.statistic:.3f} on {j.df} degrees of freedom, p = {j.pvalue:.3g}"
    if fit.is_approximate:
        facts["Accuracy"] = f"{fit.accuracy:.2g} standard errors from the exact estimate"
    derived = fit.family.derived_table(fit.model, fit.derived)
    table = pd.concat(
        [
            within(wald_table(fit.params, fit.bse), fit.coordinates.bounds),
            *[derived] * bool(len(derived)),
        ]
    )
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
    found = pvalues(fit)
    faults = {
        "the shape of its moves is wrong": found.iloc[:2].min(),  # Pearson's is too strict
        "the moves depend on earlier ones": found["serial"],
        "volatility comes in clusters that it misses": found["serial_squares"],
    }
    if rejected := [fault for fault, pvalue in faults.items() if pvalue < 0.01]:
        return f"The tests reject it at the 1% level: {'; '.join(rejected)}."
    if np.isnan(list(faults.values())).any():
        return "Its goodness of fit could not be tested: the density gives no residuals here."
    return "No goodness-of-fit test rejects it at the 1% level."


def _shown(fit: Outcome) -> Shown:
    transform = fit.residuals[..., 0].ravel() if fit.problem.density else None
    is_hidden = isinstance(fit.model, StateSpace | Switching)
    curve = Curve(fit) if isinstance(getattr(fit.model, "observed", None), Yields) else None
    transform = None if transform is None else transform[~np.isnan(transform)]
    return Shown(
        fit.model, fit.derived, transform, fit.states(smooth=True) if is_hidden else None, curve
    )


def figures(series: Dataset, fits: Mapping[str, Outcome]) -> list[Figure]:
    """Those of the family of the best fit, which comes first, for the fits that it can draw."""
    valid = {name: fit for name, fit in fits.items() if fit.converged}
    if not fits:
        return []
    best = next(iter((valid or fits).values()))
    is_plain = not isinstance(best.model, Composite)
    shown = {
        k: _shown(fit)
        for k, fit in valid.items()
        if not (is_plain and isinstance(fit.model, Composite))
    }
    forecast = functools.partial(forecasts.of_fit, best, paths=forecasts.PATHS_IN_A_FIGURE)
    fan = forecasts.for_figure(forecast, series) if valid else None
    return best.family.figures(best.series, shown, fan)


def write_report(path: str | os.PathLike[str], fit: Outcome) -> None:
    name, after = name_of(fit.model), []
    if fit.converged and fit.problem.density:
        note = "These p-values ignore estimation: the first two are too high, the third too low."
        after.append(
            Summary(
                "Goodness of fit",
                {},
                [
                    goodness_table(fit)
                    if fit.residuals.ndim == 2
                    else goodness_table(fit)["pvalue"].unstack(sort=False)
                ],
                [note],
            )
        )
    verdict = f"The fit of {name} converged. " * fit.converged + adequacy(fit)
    drawn = figures(fit.series, {name: fit})
    write_page(path, f"{name} fit", verdict, [summarize(fit)], drawn, after)
