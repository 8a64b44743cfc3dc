"""`scenarios`: from a model, a fit or a calibration to the generator of its paths."""

import functools
import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxdiff._catalogue.gaussian import Vasicek
from jaxdiff._catalogue.hull_white import HullWhite
from jaxdiff._catalogue.zero_curve import ZeroCurve, interest, require_curve
from jaxdiff._data.inputs import as_numbers
from jaxdiff._data.subjects import Subjects
from jaxdiff._experiments.scenarios.result import Plan, Scenarios
from jaxdiff._fitting.fit import Fit, outcome_of
from jaxdiff._fitting.market.result import MarketFit
from jaxdiff._model import parameters
from jaxdiff._model.closed_forms import closed_forms
from jaxdiff._model.covariates import declared
from jaxdiff._model.diffusion import Diffusion, name_of, physical_of, require_model, with_slope
from jaxdiff._model.structure.traits import traits
from jaxdiff._model.system import lower
from jaxdiff._model.vector import ends_of, has_short_rate, states_of
from jaxdiff._pricing import closed_form
from jaxdiff._pricing.anchoring import Anchored, for_prices
from jaxdiff._pricing.scenario_bonds import bond_method
from jaxdiff._pricing.scenario_paths import (
    BySubsteps,
    Equity,
    Exactly,
    Generator,
    gaussian_logs,
    local_rates,
)
from jaxdiff._runtime.errors import (
    DataError,
    ModelError,
    require_choice,
    require_count,
    require_seed,
)
from jaxdiff._runtime.progress import waiting
from jaxdiff._runtime.shapes import Floats, Numbers, Scalar
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._runtime.tracing.fingerprint import one_job

_MOST_PATHS, _MOST_STEPS, _MOST_MATURITIES, _MOST_YEARS = 10_000_000, 20_000, 120, 200
_NO_RISK = (
    "The model has no price of risk, so its rates move alike under both measures. A fit to a panel "
    "of yields has one, and so has a model with a risk_neutral_drift."
)


class _Source(NamedTuple):
    model: Any  # as it was given or fitted, but not anchored
    x0: Any = None
    t0: float = 0.0
    curve: ZeroCurve | None = None
    anchor: Any = None  # the state from which it reprices the curve, if not x0


def _require_rates(model: Diffusion) -> None:
    require_model(model, composite=True)
    system = lower(model)
    if system.switches or declared(system.process):
        raise ModelError(
            f"Scenario sets cannot allow for the {'regimes' if system.switches else 'covariates'} "
            f"of {name_of(system.dynamics)}. Use a model without them, or the paths of simulate()."
        )
    if not has_short_rate(system.process):
        raise _no_rate(system.process)


def _no_rate(model: Diffusion) -> ModelError:
    return ModelError(
        f"{name_of(model)} has no short rate, and scenarios need one. Give a model of rates, and "
        "a price as equity={'sigma': ...}; or write discount_rate(x, t)."
    )


def _of_fit(fit: Fit) -> _Source:
    outcome = outcome_of(fit)
    outcome.require_estimate()
    if isinstance(series := outcome.series, Subjects):
        raise ModelError("A fit to subjects has no one last state. Give its model and x0.")
    _require_rates(model := outcome.model)
    is_seen = lower(model).observed is None and np.isfinite(series.table[-1]).all()
    last = series.table[-1] if is_seen else outcome.states(smooth=False)[0].to_numpy()[-1]
    # Kalman's filter knows no bounds.
    x0 = np.clip(last, *ends_of(lower(model).process))
    return _Source(model, x0, float(series.observations.times[-1]))


def _source(source: Any) -> _Source:
    if isinstance(source, Fit):
        return _of_fit(source)
    is_calibrated = not isinstance(source, Diffusion | type) and hasattr(source, "x0")
    model, x0 = (source.model, source.x0) if is_calibrated else (source, None)
    if isinstance(model, Anchored):
        _require_rates(model.model)
        return _Source(model.model, model.x0 if x0 is None else x0, 0.0, model.curve, model.x0)
    _require_rates(model)
    process = lower(model).process
    if is_calibrated and not (isinstance(model, HullWhite) or hasattr(process, "discount_rate")):
        # `calibrate` anchors a model of rates, so the one state of any other is a price.
        is_price = isinstance(source, MarketFit) or traits(process).proportional[0]
        if is_price:
            raise _no_rate(process)
    return _Source(model, model.short_rate if x0 is None and isinstance(model, HullWhite) else x0)


def _state(model: Diffusion, x0: Any) -> np.ndarray:
    states, (low, high) = states_of(model), ends_of(model)
    x = np.zeros(0) if x0 is None else as_numbers(x0, "x0").ravel()
    if x.size != len(states) or not np.all(np.isfinite(x) & (x >= low) & (x <= high)):
        listed = ", ".join(f"{name} in {ends}" for name, ends in states.items())
        raise DataError(
            f"Give x0 (--x0), the state of {name_of(model)} today: {listed}. It was {x0}."
        )
    return x


def _dates(horizon: float, dt: float) -> np.ndarray:
    for name, value in ("horizon", horizon), ("dt", dt):
        if not (isinstance(value, numbers.Real) and 0 < float(value) <= _MOST_YEARS):
            raise DataError(
                f"{name} must be years, above 0 and at most {_MOST_YEARS}, not {value}."
            )
    if not 0.5 < horizon / dt <= _MOST_STEPS:
        raise DataError(
            f"The horizon must hold from 1 to {_MOST_STEPS:,} steps of dt, not {horizon / dt:.6g}."
        )
    return float(dt) * np.arange(round(horizon / dt) + 1)


def _maturities(maturities: Numbers) -> np.ndarray:
    """Ascending, after a 0 that stands for cash."""
    years = np.unique(as_numbers(maturities, "maturities"))
    if years.size > _MOST_MATURITIES or not np.all((years > 0) & (years <= _MOST_YEARS)):
        raise DataError(
            f"Give at most {_MOST_MATURITIES} maturities, above 0 years and up to {_MOST_YEARS}, "
            f"not {maturities!r:.60}. The short rate is always there."
        )
    return np.append(0.0, years)


def _equity(given: Mapping[str, float] | None, is_physical: bool) -> Equity | None:
    if given is None:
        return None
    if not (isinstance(given, Mapping) and {"sigma"} <= given.keys() <= set(Equity._fields)):
        raise DataError(
            "equity needs sigma, and may have rho and premium, as in "
            f"{{'sigma': 0.2, 'rho': -0.1, 'premium': 0.04}}, not {given!r:.80}."
        )
    sigma, rho, premium = (as_numbers(given.get(k, 0.0), f"equity's {k}") for k in Equity._fields)
    if sigma.ndim or rho.ndim or premium.ndim or not (0 < sigma <= 2 and abs(premium) <= 0.5):
        raise DataError(
            "The equity's sigma, rho and premium must each be one decimal, such as 0.2 for 20%, "
            f"with sigma above 0 and at most 2, and a premium of at most 0.5; not {dict(given)}."
        )
    if not (abs(rho) < 1 or (abs(rho) == 1 and not is_physical)):
        raise DataError(
            f"The equity's rho must lie between -1 and 1, not {rho}. Under the physical measure it "
            "needs a shock of its own, so the ends are left out."
        )
    return Equity(sigma, rho, np.asarray(premium * is_physical))


@functools.partial(compiled, optimise_after=None)
def _market(
    curve: ZeroCurve | HullWhite, r0: Scalar, t0: Scalar, waits: Floats
) -> tuple[Array, Array]:
    """Today's log prices, and their slopes."""
    if isinstance(curve, ZeroCurve):
        return with_slope(lambda wait: -interest(curve)(wait), waits)
    return with_slope(lambda wait: closed_form.log_bond(curve, r0, wait, t0), waits)


def _check_values(model: Diffusion) -> None:
    """A calibration may end on an edge, so the bounds themselves will do."""
    values = parameters.values(model)
    for name, each in parameters.declarations(model).items():
        value = np.asarray(values[name])
        if value.ndim or not (
            np.isfinite(value) and each.bounds.lower <= value <= each.bounds.upper
        ):
            raise ModelError(
                f"{name_of(model)}'s {name} must be one number in {each.bounds}, not {value}."
            )


def _check_rate(model: Diffusion, rate: float, variance: float, equity: Equity | None) -> None:
    if not abs(rate) <= 1:
        raise DataError(
            f"The short rate of {name_of(model)} today is {rate:.6g}, which looks like percent or "
            "a price. Scenarios need a model of rates, in decimals."
        )
    if equity and equity.rho and not variance > 0:
        raise ModelError(
            f"The short rate of {name_of(model)} has no shock for the equity to be correlated "
            "with. Leave rho out."
        )


def _plan(
    source: _Source,
    dates: np.ndarray,
    maturities: np.ndarray,
    equity: Equity | None,
    measure: str,
    seed: int,
) -> Plan:
    model, x0, t0, curve, anchor = source
    priced, physical = for_prices(model), physical_of(lower(model).process)
    moving, has_risk = physical if measure == "physical" else priced, priced is not physical
    _check_values(physical)
    market: ZeroCurve | HullWhite | None = curve
    # Hull and White's model is Vasicek's around 0, shifted to its own bond prices.
    is_shifted = isinstance(priced, HullWhite) and closed_forms(priced).log_bond is not None
    if is_shifted:
        market, moving = curve or priced, (priced := Vasicek(priced.kappa, 0.0, priced.sigma))
    method, logs = bond_method(priced), gaussian_logs(priced)
    if x0 is None and curve is not None and logs is not None and moving is priced:
        x0 = np.array(logs, float)  # the shift undoes any start of a Gaussian model
    starts = np.stack([_state(physical, v) for v in (x0, x0 if anchor is None else anchor)])
    r0, times = np.asarray(starts[1, 0]), t0 + dates
    rate, variance, _, intensity = map(float, local_rates(physical, starts[0], np.asarray(t0)))
    _check_rate(physical, rate * (anchor is None), variance, equity)  # an anchor's shift undoes it
    starts = starts - r0 * is_shifted

    bonds = method(starts, times, maturities)
    if not all(np.isfinite(each).all() for each in (bonds.log_prices, bonds.forwards)):
        raise ModelError(
            f"The bond prices of {name_of(physical)} are not finite within "
            f"{dates[-1] + maturities[-1]:g} years. Check its values, or use a shorter horizon."
        )
    shifts, rate_shift = np.zeros(bonds.log_prices.shape[1:]), np.zeros(dates.size)
    if market is not None:
        log_prices, slopes = _market(market, r0, np.asarray(t0), dates[:, None] + maturities)
        shifts, rate_shift = log_prices - bonds.log_prices[1], -slopes[:, 0] - bonds.forwards[1]

    scheme: Exactly | BySubsteps
    if logs is not None and gaussian_logs(moving) == logs:
        scheme, how = Exactly.of(moving, priced, equity, times), "exact, in antithetic pairs"
    else:
        scheme = BySubsteps.of(moving, priced, equity, times, starts[0])
        how = f"{scheme.substeps} substeps in each step, in antithetic pairs"
    facts = {"Model": repr(physical), "Measure": measure}
    facts |= {"Curve": "the model's own" if curve is None else repr(curve)}
    facts |= {"Draws": how + "; bonds from a grid" * bonds.is_on_grid}
    if equity:
        facts["Equity"] = ", ".join(f"{k} {v:g}" for k, v in equity._asdict().items())
    is_market = measure == "risk-neutral" and market is not None
    return Plan(
        Generator(
            scheme, priced, equity, starts[0], times, rate_shift, -shifts[:, 0], np.asarray(seed)
        ),
        dates,
        maturities,
        bonds,
        shifts,
        isinstance(scheme, Exactly),
        intensity if math.isfinite(intensity) else 0.0,
        facts,
        [] if has_risk or is_market else [_NO_RISK],
    )


def scenarios(
    source: Any,
    x0: Numbers | None = None,
    *,
    horizon: float,
    dt: float = 1 / 12,
    paths: int = 1000,
    maturities: Numbers = (),
    curve: ZeroCurve | None = None,
    equity: Mapping[str, float] | None = None,
    measure: str = "risk-neutral",
    seed: int = 0,
) -> Scenarios:
    """Draw a set of economic scenarios: short rates, yields, deflators and an equity index.

    Under either measure, the mean of a payment times the deflator is its value today.

    Args:
        source: A model of the short rate, a `Fit` of one, or the result of `calibrate`.
        x0: The state today. By default it is that of a calibration, of an anchored model or of
            `HullWhite`, or a fit's last filtered one.
        horizon: In years, up to 200. It is rounded to whole steps, at most 20,000.
        dt: The years from one date to the next.
        paths: The number of scenarios, up to 10 million. Each even one and the next are antithetic.
        maturities: Those of the zero rates to give at each date, in years; at most 120.
        curve: Today's `ZeroCurve`, to which the model is anchored.
        equity: An index of total returns that starts at 1. `sigma` is its volatility, `rho` its
            correlation with the short rate, and `premium` its physical excess return.
        measure: `"risk-neutral"` or `"physical"`.
        seed: The seed of the random numbers. More paths leave the earlier ones as they are.

    Returns:
        The `Scenarios`. Their paths are drawn when they are first needed.

    Example:
        >>> curve = jd.ZeroCurve([1, 5, 10], [0.033, 0.042, 0.047])
        >>> found = jd.scenarios(jd.HullWhite(0.1, 0.01, curve), horizon=5, maturities=[10])
        >>> round(float(found.deflator.loc[5].mean()), 2), found.yields[10].shape
        (0.81, (61, 1000))
    """
    require_choice("measure", measure, "risk-neutral", "physical")
    count, dates = require_count("paths", paths, _MOST_PATHS), _dates(horizon, dt)
    terms = _maturities(maturities), _equity(equity, measure == "physical")
    seed = require_seed(seed)
    with one_job(), waiting("pricing the bonds"):
        found = _source(source)
        if x0 is not None:
            found = found._replace(x0=x0)
        if curve is not None:
            found = found._replace(curve=require_curve(curve), anchor=None)
        return Scenarios(_plan(found, dates, *terms, measure, seed), count)
