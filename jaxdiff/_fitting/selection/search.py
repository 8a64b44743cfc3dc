"""The search of `select`: in each round, the best of what the faults point to."""

import contextlib
import dataclasses
import math
from typing import NamedTuple

from jaxdiff._data.dataset import Dataset
from jaxdiff._estimation.mle import MLE
from jaxdiff._estimation.problem import Problem
from jaxdiff._fitting import verdict
from jaxdiff._fitting.data_checks import check_request
from jaxdiff._fitting.outcome import Outcome, prepare_residuals
from jaxdiff._fitting.problems import build_problem_for
from jaxdiff._fitting.refinement import fit_series, prepare_fit
from jaxdiff._fitting.selection.candidates import Choice, Lead, leads, simpler
from jaxdiff._model.observed import Measurement
from jaxdiff._runtime.errands import OutOfTimeError, by_deadline
from jaxdiff._runtime.errors import DataError, ModelError
from jaxdiff._runtime.progress import waiting


class Trial(NamedTuple):
    round: int
    lead: Lead
    outcome: Outcome | str  # or why there is none
    score: float  # the criterion; NaN if it cannot be ranked


@dataclasses.dataclass
class Search:
    series: Dataset
    observed: Measurement | None
    criterion: str
    deadline: float
    trials: list[Trial] = dataclasses.field(default_factory=list)
    ending: str = ""

    @property
    def best(self) -> Trial | None:
        ranked = (each for each in self.trials if math.isfinite(each.score))
        return min(ranked, key=lambda each: each.score, default=None)

    @property
    def _scores(self) -> dict[Choice, float]:
        return {each.lead.choice: each.score for each in self.trials}

    def _posed(self, choice: Choice) -> tuple[Problem, Dataset]:
        found = build_problem_for(self.series, choice.model, MLE(), None, self.observed)
        check_request(*found)
        return found

    def _prepare(self, choices: list[Choice]) -> None:
        """So that their programs compile side by side. Each one's own turn reports its errors."""
        for choice in choices:
            with contextlib.suppress(DataError, ModelError):
                problem, series = self._posed(choice)
                prepare_residuals(problem, prepare_fit(problem, series, density_is_open=True))

    def _fit(self, choice: Choice) -> Outcome:
        fit = fit_series(*self._posed(choice), density_is_open=True)
        if fit.has_estimate:
            verdict.pvalues(fit), fit.cautions()  # which the summary then has at hand
        return fit

    def _score(self, fit: Outcome) -> float:
        """A likelihood that counts other dates than the first one's cannot be set beside it."""
        best = self.best
        if best and isinstance(best.outcome, Outcome) and best.outcome.size != fit.size:
            return math.nan
        return verdict.criteria(fit)[1 + (self.criterion == "bic")]

    def _attempt(self, number: int, lead: Lead, waiting_too: list[Choice]) -> None:
        def work() -> Outcome:
            self._prepare(waiting_too)
            return self._fit(lead.choice)

        try:
            with waiting(f"model {len(self.trials) + 1}, {lead.choice.name}"):
                fit = by_deadline(work, self.deadline if self.trials else math.inf)
        except (OutOfTimeError, KeyboardInterrupt):
            self.trials.append(Trial(number, lead, "It was not finished.", math.nan))
            raise
        except Exception as error:  # whatever befalls one candidate, the others go on
            self.trials.append(Trial(number, lead, str(error) or repr(error), math.nan))
        else:
            self.trials.append(Trial(number, lead, fit, self._score(fit)))

    def _improves(self, offered: list[Lead]) -> bool:
        tried, before = {each.lead.choice for each in self.trials}, self.best
        new = list({v.choice: v for v in offered if v.choice not in tried}.values())
        number = self.trials[-1].round + 1 if self.trials else 1
        # The very first fit has no deadline, so it waits for no other.
        ahead = int(not self.trials)
        for i, lead in enumerate(new):
            self._attempt(number, lead, [each.choice for each in new[i:]] * (i == ahead))
        return self.best is not before

    def _climb(self, plain: list[Lead]) -> str:
        self._improves(plain)
        while (best := self.best) and isinstance(fit := best.outcome, Outcome):
            offered = leads(choice := best.lead.choice, fit, self.observed is not None)
            if not (self._improves(offered) or self._improves(simpler(choice, self._scores))):
                return "no further part helps" if verdict.faults(fit) else "the tests pass"
        return "no plain model has a valid fit"

    def run(self, plain: list[Lead]) -> None:
        try:
            self.ending = self._climb(plain)
        except OutOfTimeError:
            self.ending = "the budget of time ran out; a larger one may find a better model"
        except KeyboardInterrupt:
            self.ending = "it was interrupted; a whole search may find a better model"
