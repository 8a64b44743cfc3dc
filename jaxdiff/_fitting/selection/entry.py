"""`select`, and what it says of its search."""

from __future__ import annotations

import dataclasses
import math
import numbers
import time
from collections.abc import Iterator

import pandas as pd

from jaxdiff._data.dataset import SeriesLike
from jaxdiff._data.subjects import Subjects, checked_data
from jaxdiff._fitting import verdict
from jaxdiff._fitting.advice import by_fault
from jaxdiff._fitting.comparison import Comparison
from jaxdiff._fitting.fit import Fit
from jaxdiff._fitting.outcome import Outcome
from jaxdiff._fitting.problems import Candidate
from jaxdiff._fitting.selection.candidates import Choice, plain_models
from jaxdiff._fitting.selection.search import Search, Trial
from jaxdiff._model.observed import Measurement, shows_states
from jaxdiff._model.system import lower
from jaxdiff._report.caution import Concern, texts
from jaxdiff._report.equation import equation, what_is_seen
from jaxdiff._report.invocation import invocation
from jaxdiff._report.summary import Step, Summary, p_value
from jaxdiff._runtime.errors import DataError, ModelError, require_choice
from jaxdiff._runtime.progress import waiting
from jaxdiff._runtime.shapes import Numbers
from jaxdiff._runtime.tracing.fingerprint import one_job

_OPTIMISTIC = (
    "The model was chosen on this data, so its p-values and standard errors are optimistic. Check "
    "it by a backtest."
)
_FEW = 50  # steps
_SHORT = "The series is too short for the tests to find much, so passing them says little."
_QUASI = "{}: The likelihood is a normal approximation, which gives only a rough rank."


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Selection(Comparison):
    """The result of `select`: a `Comparison` of all that it tried, ranked by its criterion.

    Example:
        >>> jd.select(rates, budget=0).best.params.index.tolist()
        ['kappa', 'theta', 'sigma']
    """

    _search: Search

    @property
    def _criterion(self) -> str:
        return self._search.criterion

    @property
    def best(self) -> Fit:
        """The fit of the best model."""
        if not (best := self._search.best):
            raise ModelError("No model has a valid fit to this series. The summary says why.")
        return self.fits[best.lead.choice.name]

    def _rows(self) -> Iterator[dict[str, object]]:
        trials, record = self._search.trials, math.inf
        for each in trials:
            rivals = [v.score for v in trials if v.round == each.round and math.isfinite(v.score)]
            is_kept = each.score < record and each.score == min(rivals)
            record, fit = each.score if is_kept else record, each.outcome
            is_valid = isinstance(fit, Outcome) and fit.has_estimate
            pvalues = (
                by_fault(verdict.pvalues(fit)) if isinstance(fit, Outcome) and is_valid else {}
            )
            row = {"round": each.round, "tried for": each.lead.why, self._criterion: each.score}
            yield row | {fault.name: p for fault, p in pvalues.items()} | {"kept": is_kept}

    def path(self) -> pd.DataFrame:
        """The models in the order in which they were tried.

        Returns:
            The `round`, what each was `tried for`, its criterion, the p-values against
            `dependence`, `clusters` and `shape`, and whether it was `kept`.
        """
        columns = ["round", "tried for", self._criterion, "dependence", "clusters", "shape", "kept"]
        return pd.DataFrame(self._rows(), list(self._outcomes), columns).rename_axis("model")

    def _reported(self) -> dict[str, Outcome]:
        """The best alone, since each summary and figure compiles."""
        best = self._search.best
        return {k: v for k, v in self._fitted.items() if best and k == best.lead.choice.name}

    def _verdict(self) -> str:
        best, ending = self._search.best, f"The search ended because {self._search.ending}."
        if not (best and isinstance(best.outcome, Outcome)):
            return ending
        lead = f"{best.lead.choice.name} fits best by {self._criterion.upper()}."
        others = [v.score for v in self._search.trials if v is not best and math.isfinite(v.score)]
        if min(others, default=math.inf) < best.score + 2:
            lead += " Another is within 2 points, which is too close to call."
        return f"{lead} {verdict.adequacy(best.outcome)} {ending}"

    def _steps(self) -> list[Step]:
        if not (best := self._search.best):
            return []
        choice, given, words = best.lead.choice, self._search.observed, invocation()
        code = f", observed=jd.{choice.observed}()" if choice.observed else ""
        flag = f" --observed {choice.observed.lower()}" if choice.observed else ""
        if given is not None:
            spelt = _as_code(given)
            word = words.observed if words else spelt[3:-2].lower() * spelt.endswith("()")
            code, flag = f", observed={spelt}", f" --observed {word}" * bool(word)
        if not self._data.dated and not self._data.observations.dt.ndim:
            code += f", dt={self._data.step!r}"
            flag += "" if words else f" --dt {self._data.step!r}"
        data = words.data if words else "FILE"
        python = Step("To fit it in Python:", f"jd.fit({choice.dynamics.code}, data{code})")
        shell = Step("As a command:", f"jaxdiff fit {data} --model {choice.dynamics.word}{flag}")
        return [python, shell] if given is None or word else [python]

    def _notes(self, *, with_cautions: bool) -> list[str]:
        """Why some are not ranked, and what is still wrong with the best."""
        search, found = self._search, []
        for each in search.trials:
            found += [f"{each.lead.choice.name}: {_not_ranked(each)}"] * math.isnan(each.score)
        if quasi := [name for name, fit in self._fitted.items() if fit.is_quasi]:
            found.append(_QUASI.format("; ".join(quasi)))
        if with_cautions and search.best and isinstance(fit := search.best.outcome, Outcome):
            said = texts(v for v in fit.cautions() if v.warns and v.concern is not Concern.quasi)
            found += [f"{search.best.lead.choice.name}: {text}" for text in said]
        if not search.best:
            return found
        return found + [_SHORT] * (self._data.nobs < _FEW) + [_OPTIMISTIC]

    def _overview(self, *, with_cautions: bool) -> Summary:
        path, facts = self.path(), {"Data": self._data.describe()}
        cells = {"tried for": path["tried for"]}
        cells[self._criterion.upper()] = path[self._criterion].map("{:.1f}".format, "ignore")
        cells |= {k: path[k].map(p_value, "ignore") for k in ("dependence", "clusters", "shape")}
        cells[""] = path["kept"].map({True: "kept", False: ""})
        if (best := self._search.best) and isinstance(best.outcome, Outcome):
            facts["Best"] = equation(best.outcome.model)
            if seen := what_is_seen(best.outcome.model):
                facts["Observed"] = seen
        facts["Tests"] = "p-values against each fault; a small one rejects the model"
        notes = self._notes(with_cautions=with_cautions)
        return Summary("Models in the order tried", facts, [path], notes, [pd.DataFrame(cells)])


def _as_code(observed: Measurement) -> str:
    kind = observed if isinstance(observed, type) else type(observed)
    is_ours = kind.__module__.partition(".")[0] == "jaxdiff" and not isinstance(observed, type)
    return f"jd.{observed!r}" if is_ours else "observed"


def _not_ranked(trial: Trial) -> str:
    if isinstance(fit := trial.outcome, str):
        return fit
    return "Its likelihood counts other dates." if fit.has_estimate else fit.failure


def select(
    data: SeriesLike,
    *,
    observed: Measurement | None = None,
    criterion: str = "bic",
    kind: str | None = None,
    budget: float = 300.0,
    dt: Numbers | None = None,
    clock: str | None = None,
) -> Selection:
    """Search for a model that fits a series.

    It starts from the plain models that suit the data. In each round it tries the parts that the
    tests point to: averages, noise, regimes, jumps or a hidden volatility. It keeps the best if
    that improves the criterion, and stops when the tests pass or nothing helps. At Ctrl-C it
    returns what is done.

    Args:
        data: One series, as `fit` takes it.
        observed: What is seen of the state, if you know. Then the search does not try others.
        criterion: `"bic"` or `"aic"`.
        kind: `"rate"` or `"price"`. By default positive data is tried as both, or as a price alone
            if it goes above 40 and shows no mean reversion.
        budget: The seconds after which it returns what is done. The first fit always finishes.
        dt: The time between observations, if not what the dates say.
        clock: `"calendar"` or `"trading"`, if not the one that the dates suggest.

    Returns:
        A `Comparison` of all that it tried, with the `best` fit and the `path` to it.

    Example:
        >>> jd.select(rates, budget=0).path()["kept"].to_dict()
        {'Vasicek': True, 'CIR': False}
    """
    began = time.monotonic()
    require_choice("criterion", criterion, "bic", "aic")
    if kind is not None:
        require_choice("kind", kind, "rate", "price")
    if not (isinstance(budget, numbers.Real) and budget >= 0):
        raise ModelError(f"budget must be a number of seconds, not {budget!r:.40}.")
    series = checked_data(data, dt, clock, None)
    if isinstance(series, Subjects) or series.table.shape[1] > 1:
        raise DataError("select takes one series. Choose a column, or rank models by compare.")
    series = series.with_columns([0]) if series.values.ndim > 1 else series
    seen = lower(Candidate.of(Choice("Vasicek").model, observed).template).observed
    plain = plain_models(series, kind, seen is None or shows_states(seen))
    search = Search(series, observed, criterion, began + budget)
    with one_job(), waiting("selecting a model"):
        search.run(plain)
    return Selection({v.lead.choice.name: v.outcome for v in search.trials}, series, search)
