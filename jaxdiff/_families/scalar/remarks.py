"""What a summary says beyond the parameters: the level, the half-life, and where theory fails."""

import math

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from jaxdiff._data.transitions import Transitions
from jaxdiff._estimation.problem import Problem
from jaxdiff._families.scalar.barrier import ratio_at_the_pinch
from jaxdiff._families.scalar.reversion import level_and_half_life
from jaxdiff._inference.delta import Derived
from jaxdiff._inference.significance import wald_table, within
from jaxdiff._model.closed_forms import closed_forms, underlying
from jaxdiff._model.diffusion import Diffusion, domain
from jaxdiff._model.structure.facts import is_polynomial
from jaxdiff._numerics.interval import Interval
from jaxdiff._report.caution import Caution, Concern

LEVEL, _HALF_LIFE, _FELLER_RATIO, PINCH_RATIO = range(4)


def quantities(model: Diffusion, data: Transitions) -> Float[Array, " 4"]:
    base = underlying(model)
    ratio = closed_forms(base).feller_ratio
    reversion = level_and_half_life(model, data.mean(data.x0))
    return jnp.array(
        [*reversion, ratio(base) if ratio else jnp.inf, ratio_at_the_pinch(model, data)]
    )


def table(model: Diffusion, derived: Derived) -> pd.DataFrame:
    linear = is_polynomial(model, 1)
    names = ["long-run mean", "half-life"] if linear else ["zero of drift", "half-life there"]
    values, errors = (pd.Series(np.asarray(v)[:2], names) for v in (derived.value, derived.error))
    return within(wald_table(values, errors), [domain(model), Interval(0)]).dropna()


def feller(problem: Problem, derived: Derived) -> list[Caution]:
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


def short_span(derived: Derived, span: float) -> list[Caution]:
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


def looks_averaged(values: np.ndarray) -> list[Caution]:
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
