"""What the tests hold against a fit, and which model or option addresses each fault."""

import enum
from collections.abc import Container
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdiff._catalogue import names as catalogue
from jaxdiff._catalogue import several_states
from jaxdiff._catalogue.gaussian import Vasicek
from jaxdiff._catalogue.square_root import CIR
from jaxdiff._fitting.outcome import Outcome
from jaxdiff._model import parameters
from jaxdiff._model.covariates import declared
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.jumps import has_jumps
from jaxdiff._model.observed import Averaged, Noisy, has_normal_errors
from jaxdiff._model.structure.facts import dependences
from jaxdiff._model.system import lower, process_of
from jaxdiff._model.vector import has_several_states
from jaxdiff._report.invocation import invocation
from jaxdiff._report.summary import Step

LEVEL = 0.01


class Fault(enum.Enum):
    dependence = "the moves depend on earlier ones"
    clusters = "volatility comes in clusters that it misses"
    shape = "the shape of its moves is wrong"


def by_fault(pvalues: pd.Series) -> dict[Fault, float]:
    return {
        Fault.dependence: pvalues["serial"],
        Fault.clusters: pvalues["serial_squares"],
        Fault.shape: pvalues.iloc[:2].min(),  # Pearson's test is too strict
    }


class Spelling(NamedTuple):
    """A model as Python writes it, as the command line does, and as a comparison names it."""

    code: str
    word: str
    name: str

    @classmethod
    def built_in(cls, name: str) -> "Spelling":
        return cls(f"jd.{name}", _SPELT.get(name) or catalogue.kebab(name), name)

    def seen_as(self, kind: str) -> "Spelling":
        code, how = f"jd.StateSpace({self.code}, jd.{kind}())", kind.lower()
        return Spelling(code, self.word and f"{self.word}+{how}", f"{self.name} ({how})")

    def switching(self, parameter: str, regimes: int = 2) -> "Spelling":
        more = f", regimes={regimes}" * (regimes > 2)
        setting = f":{parameter}" * (parameter != "sigma")
        word = self.word and f"switching-{self.word}{setting}{f':{regimes}' * (regimes > 2)}"
        return Spelling(
            f'jd.switching({self.code}, "{parameter}"{more})', word, f"Switching{self.name}"
        )


_SPELT = {"CEVVolatility": "cev-volatility"}


def _described(model: Diffusion) -> tuple[Spelling, Spelling]:
    """The model, and its process. Only a built-in one has a word."""
    kind = type(process_of(model))
    is_ours = kind in catalogue.built_in().values() or kind.__module__ == several_states.__name__
    name = kind.__name__
    base = (
        Spelling.built_in(name)
        if is_ours
        else Spelling("model" if name == "Formula" else name, "", name)
    )
    dynamics, regimes, observed = lower(model)
    own = base.switching(dynamics.switched[0], regimes) if regimes > 1 else base
    is_spelt = isinstance(observed, Averaged | Noisy)
    return own.seen_as(type(observed).__name__) if is_spelt else own, base


def lag_one_score(fit: Outcome) -> float:
    """The correlation of neighbouring residuals, in standard errors. Averages raise it."""
    centred = fit.residuals[:, 0] - fit.residuals[:, 0].mean()
    return float(centred[1:] @ centred[:-1] / (centred @ centred) * np.sqrt(centred.size))


def _leads(fit: Outcome, fault: Fault) -> list[tuple[str, list[Spelling]]]:
    model, process, ours = fit.model, process_of(fit.model), Spelling.built_in
    base, values = _described(model)[1], fit.series.values
    is_plain, is_positive = not lower(model).is_hidden, np.all(values > 0)
    is_price = "mu" in parameters.declarations(process) and is_positive
    if has_several_states(process):
        is_heston = base.name == "Heston" and fault is not Fault.dependence
        leads = [("Let the volatility's own volatility grow with it", [ours("CEVVolatility")])]
        leads += [("For heavy tails, add jumps", [ours("Bates")])] * (fault is Fault.shape)
        return leads * is_heston
    if fault is Fault.dependence:
        if is_price or not is_plain:  # a price's errors would grow with it, and ours do not
            return []
        lag_one = lag_one_score(fit)
        if lag_one > 2:
            return [
                ("If each value is the average of a period, say so", [base.seen_as("Averaged")])
            ]
        if lag_one < -2:
            return [
                (
                    "If the values carry errors of measurement, allow for them",
                    [base.seen_as("Noisy")],
                )
            ]
        return []
    if fault is Fault.shape:
        leads = []
        if type(process) in (Vasicek, CIR) and is_positive and is_plain:
            leads.append(
                ("For the shape, let volatility follow any power of the level", [ours("CKLS")])
            )
        if not has_jumps(process):
            leads.append(
                ("For heavy tails, add jumps", [ours("Merton" if is_price else "JumpVasicek")])
            )
        return leads
    leads = []
    if not lower(model).switches:
        scales = [
            k
            for k in parameters.declarations(process)
            if k not in dependences(process).drift_parameters
        ]
        # Where a rate nears zero, regimes that follow its level may find no pull. Vasicek's do.
        can_switch = scales and not has_jumps(process) and (base.word or not invocation())
        regimes = (
            [base.switching("sigma" if "sigma" in scales else scales[0])] if can_switch else []
        )
        regimes.append(ours("GeometricBrownian" if is_price else "Vasicek").switching("sigma"))
        leads.append(
            (
                "For the clusters, let volatility switch between regimes",
                list(dict.fromkeys(regimes)),
            )
        )
    if is_positive and (is_price or lower(model).switches):
        hidden = ours("Heston" if is_price else "AndersenLund")
        leads.append(("For the clusters, give volatility a hidden process", [hidden]))
    return leads


def _command(own: Spelling, others: list[Spelling]) -> str:
    if not (words := invocation()):
        return f"jd.compare([{', '.join(each.code for each in [own, *others])}], data)"
    if not others[0].word:  # a formula, seen in another way
        how = "averaged" if "Averaged" in others[0].code else "noisy"
        return f"jaxdiff fit {words.data} {words.formulas} --observed {how}"
    listed = ",".join(each.word for each in [own, *others] if each.word)
    return f"jaxdiff compare {words.data} --models {listed}"


def steps(fit: Outcome, faults: list[Fault], tried: Container[str] = ()) -> list[Step]:
    """Commands that compare the fit with models that address its faults, unless already tried."""
    if fit.series.values.ndim > 1 or not has_normal_errors(lower(fit.model).observed):
        return []
    if declared(fit.model) or fit.series.lasts.size > 1:  # the commands on offer have neither
        return []
    own, found = _described(fit.model)[0], []
    for purpose, models in (lead for fault in faults for lead in _leads(fit, fault)):
        if new := [each for each in models if each.name not in tried]:
            found.append(Step(f"{purpose}:", _command(own, new)))
    return found
