"""Cautions on how an estimate was made, and on what it found. `remarks.py` has those of theory."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxdiff._data.dataset import Dataset
from jaxdiff._estimation.problem import Problem
from jaxdiff._filters.laplace.filter import Laplace
from jaxdiff._model import parameters
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.system import process_of
from jaxdiff._numerics.interval import Interval
from jaxdiff._report.caution import Caution, Concern

_CLOSURES = (
    "The moves over nights and weekends have {:.3g} times the variance of a bar, but each counts "
    "as one bar. The volatility is then that of whole days, and its standard error is too small. "
    'For one value a day use every="day" (--every day).'
)
_NO_NOISE = (
    "The estimate of {} is zero. The model fits a series with no noise exactly. Such a noise has "
    "no standard error, and those of the other parameters hold."
)
_MAXIMA = (
    "The likelihood has several maxima, which differ in the series that they fit best. This is the "
    "highest that was found, by {:.1f}. The standard errors describe this one alone."
)
_STRAYS = (
    "The estimate of {} lies outside its range {} on {} of the {} dates, so the model cannot "
    "have made this data. Use a Gaussian model, or a date range without them."
)
_HELD = "The fit holds {} fixed: only fields declared with jaxdiff.parameter() are estimated."
QUASI = (
    "This is a quasi-likelihood. Standard errors, tests, profiles and TIC allow for that by the "
    "sandwich, but AIC, BIC and posteriors do not, so treat those as rough."
)
_FEW = (
    "{} dates are too few for the {} parameters of the process, however many series there are. "
    "Its speeds and volatilities mean little, and their errors do not hold. Use a longer sample."
)
_J_TEST = "The J test rejects true models too often, and GMM's standard errors run small."


def of_held(model: Diffusion) -> list[Caution]:
    held = parameters.held_fixed(model)
    return [Caution(Concern.held, _HELD.format(" and ".join(held)))] if held else []


def of_strays(
    ranges: Mapping[str, Interval], means: pd.DataFrame, spreads: pd.DataFrame
) -> list[Caution]:
    found = []
    for name, ends in ranges.items():
        beyond = np.maximum(ends.lower - means[name], means[name] - ends.upper)
        is_stray = beyond > 3 * spreads[name]
        if is_stray.mean() > 0.01:  # which chance does not explain
            text = _STRAYS.format(repr(name), ends, is_stray.sum(), len(means))
            found.append(Caution(Concern.strays, text))
    return found


def of_few_dates(coordinates: Coordinates, series: Dataset, counted: int) -> list[Caution]:
    """Many series pass for many observations, but only the dates show the dynamics."""
    own = set(parameters.declarations(process_of(coordinates.template))) & set(coordinates.names)
    if series.values.ndim == 1 or counted >= 2 * len(own):
        return []
    return [Caution(Concern.few_dates, _FEW.format(counted, len(own)))]


def of_maximum(vanished: Sequence[str], lead: float | None) -> list[Caution]:
    found = []
    if vanished:
        text = _NO_NOISE.format(" and ".join(vanished))
        found.append(Caution(Concern.no_noise, text, warns=False))
    if lead:
        found.append(Caution(Concern.maxima, _MAXIMA.format(lead), warns=False))
    return found


def of_method(problem: Problem, series: Dataset, *, is_quasi: bool) -> list[Caution]:
    found = []
    if is_quasi:
        found.append(Caution(Concern.quasi, QUASI, warns=False))
    if ratio := series.closure_variance:
        found.append(Caution(Concern.closures, _CLOSURES.format(ratio)))
    if problem.spare_conditions:
        found.append(Caution(Concern.j_test, _J_TEST, warns=False))
    return found


def inaccurate(problem: Problem, accuracy: float, ideal: str, *, was_open: bool) -> Caution:
    size = f"about {accuracy:.2g} standard errors" if np.isfinite(accuracy) else "an unknown way"
    remedy = "No density on offer did better" if was_open else "Leave the density out to do better"
    text = f"This approximate estimate lies {size} from {ideal}. {remedy}."
    # Laplace's method has an error of its own, which is worth a warning only if it is large.
    is_usual = isinstance(problem.density, Laplace) and accuracy < 0.5
    return Caution(Concern.inaccurate, text, warns=was_open and not is_usual)
