"""The models that a search may try, and which of them each fault points to."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxdiff._catalogue import names as catalogue
from jaxdiff._catalogue.several_states import AndersenLund, Bates, Heston
from jaxdiff._data.dataset import Dataset
from jaxdiff._fitting import verdict
from jaxdiff._fitting.advice import LEVEL, Fault, Spelling, lag_one_score
from jaxdiff._fitting.outcome import Outcome
from jaxdiff._inference.significance import critical_value
from jaxdiff._model.observed import Averaged, Noisy, StateSpace
from jaxdiff._model.switching import switching

_PRICE, _RATES = "GeometricBrownian", ("Vasicek", "CIR", "CKLS")
_HIDDEN = {each.__name__: each for each in (Heston, Bates, AndersenLund)}
_MEASUREMENTS = {"Averaged": Averaged, "Noisy": Noisy}
_HIGHEST_RATE = 40.0  # in percent
_UNIT_ROOT = -2.86  # Dickey and Fuller's critical value at 5%, with a constant
_LONGEST_STEP = 1 / 40  # years. The grid of a hidden volatility suits daily and weekly steps.
_LONG = 250  # steps, below which neither that nor a third regime can be told from two


class Choice(NamedTuple):
    """A built-in process with its parts."""

    process: str
    regimes: int = 1
    observed: str | None = None  # the measurement that the search has added

    @property
    def model(self) -> Any:
        kind: Any = _HIDDEN.get(self.process) or catalogue.by_name(self.process)
        kind = switching(kind, "sigma", regimes=self.regimes) if self.regimes > 1 else kind
        return StateSpace(kind, _MEASUREMENTS[self.observed]()) if self.observed else kind

    @property
    def dynamics(self) -> Spelling:
        own = Spelling.built_in(self.process)
        return own.switching("sigma", self.regimes) if self.regimes > 1 else own

    @property
    def name(self) -> str:
        parts = [f"{self.regimes} regimes"] * (self.regimes > 1)
        parts += [self.observed.lower()] if self.observed else []
        return self.process + f" ({', '.join(parts)})" * bool(parts)


class Lead(NamedTuple):
    choice: Choice
    why: str


def looks_like_a_price(series: Dataset) -> bool:
    """Positive, too high for a rate in percent, and with no clear pull to a level."""
    values = np.asarray(series.values)
    if values.min() <= 0 or values.max() < _HIGHEST_RATE:
        return False
    before, moves = (v - v.mean() for v in (np.log(values[:-1]), np.diff(np.log(values))))
    correlation = before @ moves / np.sqrt((before @ before) * (moves @ moves) + 1e-300)
    return bool(correlation * np.sqrt(moves.size) > _UNIT_ROOT)


def plain_models(series: Dataset, kind: str | None, shows_state: bool) -> list[Lead]:
    if not shows_state:  # counts and returns read the state's exponential
        return [Lead(Choice("Vasicek"), "a hidden state")]
    price = [Lead(Choice(_PRICE), "as a price")]
    if kind == "price" or (kind is None and looks_like_a_price(series)):
        return price
    is_positive = bool(np.min(series.values) > 0)
    rates = [Lead(Choice(name), "as a rate") for name in _RATES[: 3 if is_positive else 1]]
    return rates + price * (is_positive and kind is None)


def _for_dependence(best: Choice, fit: Outcome, is_rejected: bool) -> Iterator[Lead]:
    """The test over many lags can miss what the first lag alone shows at the same level."""
    least = 2.0 if is_rejected else critical_value(LEVEL)
    if best.observed or best.process in _HIDDEN:
        return
    if (score := lag_one_score(fit)) > least:
        yield Lead(best._replace(observed="Averaged"), "moves persist")
    elif score < -least:
        yield Lead(best._replace(observed="Noisy"), "moves reverse")


def _for_clusters(best: Choice, series: Dataset, is_price: bool, is_exact: bool) -> Iterator[Lead]:
    is_long, why = series.nobs >= _LONG, "clusters"
    if best.process in _HIDDEN:
        return
    if best.regimes < 2 + is_long:
        yield Lead(best._replace(regimes=best.regimes + 1), why)
    is_fine = series.step <= _LONGEST_STEP or (series.step == 1 and not series.dated)  # or in days
    if is_exact and is_long and is_fine and np.min(series.values) > 0:
        yield Lead(Choice("Heston" if is_price else "AndersenLund"), why)


def _for_shape(best: Choice) -> Iterator[Lead]:
    jumping = {_PRICE: "Merton", "Heston": "Bates"} | dict.fromkeys(_RATES, "JumpVasicek")
    if best.process in jumping:
        yield Lead(best._replace(process=jumping[best.process]), "shape")


def leads(best: Choice, fit: Outcome, is_measured: bool) -> list[Lead]:
    """A part for each fault that the tests find. `is_measured` if the user says what is seen."""
    found: list[Lead] = []
    is_price, faults = best.process in (_PRICE, "Merton"), verdict.faults(fit)
    if not is_measured:
        found += _for_dependence(best, fit, Fault.dependence in faults)
    if Fault.clusters in faults:
        found += _for_clusters(best, fit.series, is_price, not (is_measured or best.observed))
    return found + (list(_for_shape(best)) if Fault.shape in faults else [])


def simpler(best: Choice, scores: Mapping[Choice, float]) -> list[Lead]:
    """A plainer process with the same parts, if those gained far more than the process did."""
    bare = Choice(best.process)
    if best == bare or best.process not in _RATES:
        return []
    lesser = [Choice(name) for name in _RATES[: _RATES.index(best.process)]]
    worst = scores[bare] + (scores[bare] - scores[best]) / 2
    return [Lead(best._replace(process=v.process), "simpler") for v in lesser if scores[v] < worst]
