"""What is said of a fit: its summary, whether the model is adequate, and its report."""

import dataclasses
import functools
import math
import os
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxdiff._data.dataset import Dataset
from jaxdiff._estimation.gmm import GMM
from jaxdiff._fitting import covariances, forecasts, remarks
from jaxdiff._fitting.advice import LEVEL, Fault, by_fault, steps
from jaxdiff._fitting.curve import Curve, has_curve
from jaxdiff._fitting.figures import PlotData, figures
from jaxdiff._fitting.intervals import in_step_with, intervals
from jaxdiff._fitting.networks import Trained
from jaxdiff._fitting.outcome import Outcome
from jaxdiff._inference import goodness
from jaxdiff._inference.significance import Test
from jaxdiff._model.covariates import schedules_in
from jaxdiff._model.diffusion import name_of
from jaxdiff._model.knots import knots_of
from jaxdiff._model.population import is_population
from jaxdiff._model.system import lower
from jaxdiff._report.caution import texts
from jaxdiff._report.equation import equation, what_is_seen
from jaxdiff._report.page import Figure, write_page
from jaxdiff._report.summary import Summary, estimates, p_phrase, p_value
from jaxdiff._transitions.density import description

_ESTIMATORS = {
    "MLE": "maximum likelihood",
    "GMM": "the generalised method of moments",
    "LeastSquares": "conditional least squares",
    "ContinuousLeastSquares": "continuous least squares",
    "Training": "a penalised likelihood, stopped early",
    "OneStep": "one Newton step on the likelihood",
}
_TESTS = {
    "kolmogorov_smirnov": "Kolmogorov-Smirnov",
    "anderson_darling": "Anderson-Darling",
    "pearson": "Pearson",
    "serial": "dependence",
    "serial_squares": "clusters of volatility",
}


def j_test(fit: Outcome) -> Test | None:
    if not isinstance(fit.problem.method, GMM):
        return None
    statistic = float(fit.estimate.j_statistic) if fit.has_estimate else math.nan
    return Test.chi_squared(statistic, fit.problem.spare_conditions)


def criteria(fit: Outcome) -> tuple[float, float, float]:
    """The log-likelihood, AIC and BIC. Where a search that failed has ended is no maximum."""
    llf, count = float(fit.estimate.llf) if fit.has_estimate else math.nan, len(fit.names)
    if isinstance(fit, Trained):  # whose weights count for an unknown number of parameters
        return llf, math.nan, math.nan
    return llf, 2 * count - 2 * llf, count * math.log(fit.size) - 2 * llf


def goodness_table(fit: Outcome, bins: int = 10) -> pd.DataFrame:
    """With several series, by (series, test)."""

    def of_one(tails: np.ndarray) -> pd.DataFrame:
        tails = tails[~np.isnan(tails[:, 0])] if fit.series.values.ndim > 1 else tails
        values = goodness.statistics(tails, bins) if len(tails) > 3 else np.full(5, np.nan)
        free = 0 if fit.origin else len(fit.names) // fit.series.table.shape[1]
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


def _facts(fit: Outcome) -> dict[str, str]:
    facts = {"Model": equation(fit.model), "Observed": what_is_seen(fit.model) or ""}
    facts |= {"Data": fit.series.describe(), "Unit of time": fit.series.unit_of_time()}
    facts["Covariates"] = ", ".join(schedules_in(fit.model))
    if (knots := knots_of(fit.model)) is not None:
        facts["Knots"] = ", ".join(f"{knot:.4g}" for knot in knots.tolist())
    facts["Fixed"] = ", ".join(f"{name} = {value:.6g}" for name, value in fit.fixed.items())
    facts |= {"Method": repr(fit.problem.method), "Status": fit.status.name}
    llf, aic, bic = criteria(fit)
    if not math.isnan(llf):
        unit = (
            "dates"
            if lower(fit.model).observed or fit.size > fit.counted_rows.size
            else "transitions"
        )
        described = fit.problem.density and description(fit.problem.density, fit.model)
        facts["Likelihood"] = described or ""
        facts["Log-likelihood"] = f"{llf:.2f} over {fit.size} {unit}"
    if not math.isnan(aic):
        facts["AIC, BIC"] = f"{aic:.2f}, {bic:.2f}"
        facts["TIC"] = f"{covariances.tic(fit):.2f}" if fit.is_quasi else ""
    if isinstance(fit, Trained):
        facts |= {"Likelihood": ""} | fit.facts()  # its description would promise errors
    if fit.has_estimate and (j := j_test(fit)) and j.df:
        facts["J test"] = f"{j.statistic:.2f} on {j.df} degrees of freedom, {p_phrase(j.pvalue)}"
    if fit.has_estimate and fit.is_approximate:
        distance = "under 0.001" if fit.accuracy < 0.001 else f"{fit.accuracy:.2g}"
        ideal = fit.ideal.removesuffix(" one")
        facts["Accuracy"] = f"{distance} standard errors from {ideal} estimate"
    return {name: fact for name, fact in facts.items() if fact}


def _of_applied(fit: Outcome, origin: Outcome) -> Summary:
    """The estimates as their own sample gives them, with the facts of the other data."""
    found, (llf, aic, bic) = summarize(origin), criteria(fit)
    facts = {"Data": fit.series.describe(), "Estimated on": origin.series.describe()}
    if not math.isnan(llf):
        facts["Log-likelihood"] = f"{llf:.2f} over {fit.size} dates, which is not its maximum"
    if not math.isnan(aic):
        facts["AIC, BIC"] = f"{aic:.2f}, {bic:.2f}"
    merged = {"Model": "", "Observed": "", "Data": "", "Estimated on": ""} | found.facts | facts
    return dataclasses.replace(found, facts={name: fact for name, fact in merged.items() if fact})


def summarize(fit: Outcome) -> Summary:
    if fit.origin:
        return _of_applied(fit, fit.origin)
    kind = type(fit.problem.method).__name__
    title = f"{name_of(fit.model)} by {_ESTIMATORS.get(kind, kind)}"
    if not fit.has_estimate:
        table = pd.DataFrame({"where the search ended": fit.params})
        return Summary(f"{title}: NO VALID ESTIMATE", _facts(fit), [table], texts(fit.cautions()))
    if isinstance(fit, Trained):
        tables = [pd.DataFrame({"estimate": fit.params})] * bool(fit.names)
        return Summary(title, _facts(fit), tables, texts(fit.cautions()))
    if fit.problem.density:
        covariances.prepare_scores(fit)
    table, profiled, cautions = intervals(fit)
    cautions += covariances.dependent_scores(fit) if fit.problem.density else []
    notes = texts(fit.cautions(in_full=True) + cautions)
    if fit.is_on_edge:
        title += ": ON AN EDGE"
    elif len(derived := remarks.derived_table(fit.model, fit.derived)):
        table = pd.concat([table, in_step_with(fit, derived, table, profiled)])
    table.columns = pd.Index(["estimate", "std. error", "95% lower", "95% upper"])
    printed = estimates(table, table["std. error"], ("95% lower", "95% upper"))
    if len(noises := lower(fit.model).noises) == len(fit.series.names) > 1:
        pairs = zip(noises, fit.series.names, strict=True)
        printed = printed.rename({noise: f"{noise}, {name}" for noise, name in pairs})
    return Summary(title, _facts(fit), [table], notes, [printed])


def faults(fit: Outcome) -> list[Fault]:
    """Those for which a test rejects the model."""
    if not fit.has_estimate or fit.problem.density is None:
        return []
    return [fault for fault, pvalue in by_fault(pvalues(fit)).items() if pvalue < LEVEL]


def adequacy(fit: Outcome) -> str:
    """Whether the model fits, in plain words."""
    if not fit.has_estimate:
        return f"There is no valid estimate. {fit.failure}"
    if j := j_test(fit):
        if math.isnan(j.pvalue):
            return "It has as many moment conditions as parameters, so there is no J test."
        rejected = "rejects" if j.pvalue < 0.05 else "does not reject"
        return f"The J test {rejected} its moment conditions at the 5% level."
    found = by_fault(pvalues(fit))
    if causes := [fault.value for fault, pvalue in found.items() if pvalue < LEVEL]:
        return f"The tests reject it at the {LEVEL:.0%} level: {'; '.join(causes)}."
    if np.isnan(list(found.values())).any():
        return "Its goodness of fit could not be tested: the density gives no residuals here."
    return f"No goodness-of-fit test rejects it at the {LEVEL:.0%} level."


def _goodness_summary(fit: Outcome) -> Summary:
    table = goodness_table(fit)
    if table.index.nlevels == 1:
        cells = {
            "statistic": table["statistic"].map("{:.3g}".format),
            "p-value": table["pvalue"].map(p_value),
        }
        printed = pd.DataFrame(cells).rename(_TESTS)
    else:
        printed = table["pvalue"].map(p_value).unstack(sort=False).rename(columns=_TESTS)
    note = "These p-values ignore estimation: the first two are too high, the third too low."
    return Summary("Goodness of fit", {}, [table], [note], [printed])


def _shown(fit: Outcome) -> PlotData:
    transform = fit.residuals[..., 0].ravel() if fit.problem.density else None
    is_hidden = lower(fit.model).is_hidden and not is_population(fit.model)
    curve = Curve(fit) if has_curve(fit.model) else None
    transform = None if transform is None else transform[~np.isnan(transform)]
    return PlotData(
        fit.model, fit.derived, transform, fit.states(smooth=True) if is_hidden else None, curve
    )


def _is_plain(fit: Outcome) -> bool:
    return lower(fit.model).is_plain and not (schedules_in(fit.model) or is_population(fit.model))


def figures_of(series: Dataset, fits: Mapping[str, Outcome]) -> list[Figure]:
    """Those that suit the best fit, which comes first, with the other fits that they can show."""
    valid = {name: fit for name, fit in fits.items() if fit.has_estimate}
    if not fits:
        return []
    best = next(iter((valid or fits).values()))
    is_plain = _is_plain(best)
    shown = {k: _shown(fit) for k, fit in valid.items() if not (is_plain and not _is_plain(fit))}
    forecast = functools.partial(forecasts.of_fit, best, paths=forecasts.PATHS_IN_A_FIGURE)
    fan = (
        forecasts.for_figure(forecast, series) if valid and not is_population(best.model) else None
    )
    return figures(best.model, best.series, shown, fan)


def write_report(path: str | os.PathLike[str], fit: Outcome) -> None:
    name, before = name_of(fit.model), [summarize(fit)]
    if fit.has_estimate and has_curve(fit.model):
        before.append(Curve(fit).summary())
    after = [_goodness_summary(fit)] if fit.has_estimate and fit.problem.density else []
    verdict = (
        f"The fit of {name} {'converged' if fit.converged else 'ends on an edge'}. {adequacy(fit)}"
        if fit.has_estimate
        else "There is no valid estimate."
    )
    drawn = figures_of(fit.series, {name: fit})
    write_page(path, f"{name} fit", verdict, before, drawn, after, steps(fit, faults(fit)))
