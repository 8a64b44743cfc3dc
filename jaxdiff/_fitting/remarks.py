"""What a summary says beyond the parameters: the level, the half-life, and where theory fails."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from jaxdiff._catalogue.curves.models import AFNS
from jaxdiff._catalogue.curves.shadow import unfloored
from jaxdiff._data.dataset import Dataset
from jaxdiff._estimation.problem import Problem
from jaxdiff._estimation.result import Status
from jaxdiff._estimation.reversion import level_and_half_life
from jaxdiff._estimation.search import ratio_at_the_pinch
from jaxdiff._filters.columns import as_states
from jaxdiff._filters.kalman.start import first_surprise, typical_state
from jaxdiff._inference.delta import Derived
from jaxdiff._inference.significance import wald_table, within
from jaxdiff._model.closed_forms import closed_forms, underlying
from jaxdiff._model.diffusion import Diffusion, domain
from jaxdiff._model.population import is_population
from jaxdiff._model.structure.facts import is_polynomial, uses_time
from jaxdiff._model.switching import generator
from jaxdiff._model.system import lower, process_of
from jaxdiff._model.vector import drift_vector, has_several_states
from jaxdiff._numerics.interval import Interval
from jaxdiff._report.caution import Caution, Concern
from jaxdiff._runtime.shapes import Data
from jaxdiff._runtime.tracing.precision import stop_gradient

# The places of the derived quantities, which are NaN where they do not apply.
LEVEL, _HALF_LIFE, _FELLER_RATIO, _PINCH_RATIO, _SURPRISE, _FORGETTING, _STAYS = range(7)
_FIRST = (
    "The first value is unlikely under the stationary law, from which the hidden state starts: it "
    "lies {:.3g} standard deviations out. That distorts the estimates, the volatility above all. "
    "Leave out the first dates, in which the series settles. Or let it start anywhere, with "
    'initial="diffuse".'
)
_NO_MEMORY = (
    "A factor forgets its past within one step, so it acts as a further noise. Its speed and its "
    "volatility then only bend the curve, and say nothing of its dynamics or of term premia. A "
    "short sample invites that. Use a longer one, shorter steps or fewer factors."
)
_PREMIUM = (
    "A term premium rests on the speeds of mean reversion under the physical measure. The data "
    "tells little of them, and overstates them by about 4/span = {:.2g}, which puts too much of "
    "the curve's movement into the premium. Its standard error leaves that bias out."
)
_INDEPENDENT = (
    "The factors of AFNS move independently, which can shift a long term premium by a percentage "
    "point or more. Compare it with the richer jaxdiff.gaussian_factors(3) "
    "(--model gaussian-factors:3)."
)


def quantities(model: Any, data: Data) -> Float[Array, " derived"]:
    """All that the functions below need, as a pure function of the model."""
    system, still = lower(model), stop_gradient(model)
    found: list[Any] = [jnp.nan] * _STAYS
    if is_population(model):
        return jnp.array(found)
    process, is_curve = system.process, system.is_curve
    is_shown = not system.observed or system.shows_all_states
    if is_shown and not (system.switches or has_several_states(process)):
        moves = as_states(model, data) if system.observed else data
        found[LEVEL], found[_HALF_LIFE] = level_and_half_life(process, moves.mean(moves.x0))
    if system.is_plain:
        ratio = closed_forms(underlying(model)).feller_ratio
        found[_FELLER_RATIO] = ratio(underlying(model)) if ratio else jnp.nan
        found[_PINCH_RATIO] = ratio_at_the_pinch(model, data)
    elif is_curve:  # the quickest factor's speed, times the step
        typical = typical_state(still, data, is_linear=True)
        slopes = jax.jacfwd(drift_vector, 1)(process_of(still), typical, data.times[0])
        found[_FORGETTING] = jnp.max(-jnp.diagonal(slopes)) * jnp.min(data.dt)
    elif system.observed:
        found[_SURPRISE] = first_surprise(still, data)
    stays = -1 / jnp.diagonal(generator(system.dynamics)) if system.switches else jnp.zeros(0)
    return jnp.append(jnp.array(found), stays)


def nothing_derived(free: int) -> Derived:
    return Derived._make(np.full(shape, np.nan) for shape in (_STAYS, _STAYS, (_STAYS, free)))


def hopeless(derived: Derived) -> Status | None:
    """Why no better density would help, if the end of a search that failed shows that."""
    # Well under 1, the likelihood rises all the way into the zero, whatever the density.
    return Status.vanishing_diffusion if derived.value[_PINCH_RATIO] < 0.5 else None


def derived_table(model: Diffusion, derived: Derived) -> pd.DataFrame:
    """The rows that a summary adds below the parameters."""
    process, stays = process_of(model), range(derived.value.size - _STAYS)
    rows = {f"mean stay in regime {i}": (_STAYS + i, Interval(0)) for i in stays}
    if not np.isnan(derived.value[:2]).all():
        linear = is_polynomial(process, 1)
        rows["long-run mean" if linear else "zero of drift"] = LEVEL, domain(process)
        rows["half-life" if linear else "half-life there"] = _HALF_LIFE, Interval(0)
    places = [place for place, _ in rows.values()]
    values, errors = (pd.Series(v[places], list(rows)) for v in (derived.value, derived.error))
    return within(wald_table(values, errors), [ends for _, ends in rows.values()]).dropna()


def _feller(problem: Problem, derived: Derived) -> list[Caution]:
    """Where the theory of Overbeck and Rydén (1997) fails for a square-root process."""
    ratio, least = derived.value[_FELLER_RATIO], problem.least_feller_ratio
    if not ratio <= least:
        return []
    stated = f"2*kappa*theta/sigma^2 is {ratio:.3g} for the square-root process"
    text = (
        f"{stated}. The diffusion's weights need it above 2 for their standard errors, "
        'and above 1 (the Feller condition) to be consistent. Use weights="quasi".'
        if least > 1
        else f"The Feller condition fails: {stated}, not above 1, so it reaches zero. Treat the "
        "standard errors as rough."
    )
    return [Caution(Concern.feller, text)]


def _short_span(derived: Derived, span: float) -> list[Caution]:
    """Least squares and likelihood alike overstate a slow speed by about 4 over the span."""
    share = 4 / span * derived.value[_HALF_LIFE] / math.log(2)
    if not (share > 0.2 and derived.variance[_HALF_LIFE] > 0):  # a fixed speed has no bias
        return []
    text = (
        f"The sample is short for so slow a process: the speed of mean reversion is biased upward "
        f"by about 4/span = {4 / span:.2g}, which is {share:.0%} of its estimate. Use bootstrap() "
        'to correct it, and conf_int(method="profile") for intervals.'
    )
    return [Caution(Concern.short_span, text, warns=False)]


def _looks_averaged(values: np.ndarray) -> list[Caution]:
    """Averaging makes neighbouring moves correlate by 0.25, and no others (Working, 1960)."""
    if values.size < 30 or np.ptp(values[:-1]) == 0:
        return []
    before, moves = values[:-1] - values[:-1].mean(), np.diff(values) - np.diff(values).mean()
    errors = moves - before * (before @ moves) / (before @ before)
    errors = np.clip(errors, -3 * errors.std(), 3 * errors.std())  # or a few moves would decide
    total = errors @ errors + 1e-300
    first, second = (errors[lag:] @ errors[:-lag] / total for lag in (1, 2))
    if not (max(0.12, 3 / math.sqrt(errors.size)) < first < 0.6 and second < 0.6 * first):
        return []
    text = (
        f"Neighbouring residuals correlate by {first:.2f}, as those of period averages do. If the "
        "values are averages, the volatility here is too low. Then fit with "
        "observed=jaxdiff.Averaged() (--observed averaged)."
    )
    return [Caution(Concern.averages, text, warns=False)]


def richer_curve(model: Diffusion) -> list[str]:
    """For a fit to yields. A subclass of `AFNS` may have tied its factors together."""
    return [_INDEPENDENT] * (type(unfloored(process_of(model))[0]) is AFNS)


def cautions(problem: Problem, derived: Derived, series: Dataset) -> list[Caution]:
    """Where the theory behind an estimate that converged does not hold."""
    model, surprise = problem.coordinates.template, derived.value[_SURPRISE]
    found = _feller(problem, derived) + _short_span(derived, series.span)
    if lower(model).is_plain and not uses_time(model):  # a season correlates the moves too
        found += _looks_averaged(series.values)
    if lower(model).is_curve:
        texts = [_PREMIUM.format(4 / series.span), *richer_curve(model)]
        found += [Caution(Concern.short_span, text, warns=False) for text in texts]
    found += [Caution(Concern.no_memory, _NO_MEMORY)] * bool(derived.value[_FORGETTING] > 5)
    return found + [Caution(Concern.first_value, _FIRST.format(surprise))] * bool(surprise > 5)


_WILD = 30  # usual moves
HOPELESS = 150  # no table of a density spans both such a move and the usual ones


class Outlier(NamedTuple):
    size: float  # in usual moves
    text: str


def outlier(series: Dataset) -> Outlier | None:
    """Of a single series. A price or a positive rate must stand out in logarithms as well."""
    if series.values.ndim > 1 or series.lasts.size > 1:
        return None
    values, root = series.values, np.sqrt(series.observations.dt)
    scales = [values, np.log(values)] if np.all(values > 0) else [values]
    moves = [np.abs(np.diff(each)) / root for each in scales]
    usual = [np.quantile(each, 0.9) / 1.645 for each in moves]  # many moves may be exactly 0
    if not min(usual) > 0:
        return None
    sizes = np.min([each / unit for each, unit in zip(moves, usual, strict=True)], axis=0)
    if sizes.max() < _WILD:
        return None
    row = 1 + int(np.argmax(sizes > max(sizes.max() / 2, _WILD)))  # not the move back
    text = (
        f"The value {values[row]:g} {series.where(row)} follows {values[row - 1]:g}, a move of "
        f"{sizes[row - 1]:.0f} times the usual size. If it is a mistake, correct or drop it."
    )
    return Outlier(float(sizes.max()), text)
