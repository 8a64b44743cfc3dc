"""`calibrate`."""

import math
import warnings
from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff._catalogue.hull_white import HullWhite, on_curve
from jaxdiff._catalogue.zero_curve import ZeroCurve, require_curve
from jaxdiff._estimation.result import Status
from jaxdiff._fitting.market import quotes as tables
from jaxdiff._fitting.market.result import MarketFit
from jaxdiff._fitting.market.search import End, Search, Unknowns
from jaxdiff._fitting.outcome import listed
from jaxdiff._fitting.problems import held_values
from jaxdiff._model import parameters
from jaxdiff._model.diffusion import Diffusion, name_of, require_model
from jaxdiff._model.knots import require_knots
from jaxdiff._model.networks import require_no_network
from jaxdiff._model.parameters import Declaration
from jaxdiff._model.structure.facts import is_gaussian_in_time
from jaxdiff._model.system import process_of
from jaxdiff._model.vector import states_of
from jaxdiff._numerics.interval import Interval
from jaxdiff._pricing.anchoring import Anchored, priced_by
from jaxdiff._pricing.market import Market, PriceMarket
from jaxdiff._runtime.errors import DataError, FitWarning, ModelError, require_choice, require_count
from jaxdiff._runtime.progress import waiting
from jaxdiff._runtime.shapes import Numbers
from jaxdiff._runtime.tracing.fingerprint import one_job
from jaxdiff._runtime.tracing.precision import as_float

_MOST_SLOW = 20  # options that each need a grid or paths


def _template(model: Any, curve: ZeroCurve) -> Diffusion:
    model = model.model if isinstance(model, MarketFit) else model
    if isinstance(model, type) and issubclass(model, HullWhite):
        try:
            return model(0.1, 0.01, curve=curve)
        except TypeError as error:
            raise ModelError(
                f"Cannot build {model.__name__}: {error}. Pass an instance, which gives the start."
            ) from error
    if isinstance(model, type) and issubclass(model, Diffusion):
        declared = parameters.declarations(model := parameters.placeholder(model))
        idle = {k: 0.0 for k, v in declared.items() if v == Declaration(Interval(), None)}
        return parameters.replace(model, idle)
    require_model(model, composite=True)
    require_no_network(model)
    model = model.model if isinstance(model, Anchored) else model
    return on_curve(model, curve) if isinstance(model, HullWhite) else model


def _has_idle_states(model: Diffusion, market: Market) -> bool:
    """Anchoring undoes the state of a Gaussian model. It also refuses what would take hours."""
    how, process = priced_by(model, None, 0.0, for_option=True)
    if not how.is_quick and (count := market.legs.owner.size) > _MOST_SLOW:
        raise ModelError(
            f"{name_of(model)} needs a grid or paths for each option, so it takes at most "
            f"{_MOST_SLOW} of them, not {count}. Choose fewer, or an affine model."
        )
    return how.is_quick and is_gaussian_in_time(process)


def _hidden_states(model: Diffusion, market: Market) -> dict[str, Interval]:
    states, taken = states_of(process_of(model)), parameters.declarations(model)
    if isinstance(market, PriceMarket) or isinstance(model, HullWhite):
        del states[next(iter(states))]
    names = ("x0" if name == "state" else name for name in states)
    return {k + "(0)" * (k in taken): v for k, v in zip(names, states.values(), strict=True)}


def _unknowns(
    model: Diffusion, market: Market, fixed: Any, has_idle_states: bool
) -> tuple[Unknowns, dict[str, Any]]:
    """And the values that are held."""
    hidden, known = _hidden_states(model, market), {}
    if isinstance(fixed, Mapping):
        known = {k: float(v) for k, v in fixed.items() if k in hidden}
        fixed = {k: v for k, v in fixed.items() if k not in hidden}
    model = parameters.replace(model, held := held_values(model, fixed))
    bounds = {k: v.bounds for k, v in parameters.declarations(model).items()} | hidden
    for name, value in ({k: float(v) for k, v in parameters.values(model).items()} | known).items():
        if not bounds[name].lower <= value <= bounds[name].upper:
            raise ModelError(f"{name} must lie in {bounds[name]}, and {value:g} does not.")
    skipped = held | known | (hidden if has_idle_states else {})
    if not (free := {name: each for name, each in bounds.items() if name not in skipped}):
        raise ModelError(f"{name_of(model)} has no free parameter. Fix fewer.")
    # A model with values has none for its states. These suit a variance, and a rate.
    states = {k: v.constrain(np.log(0.03)) if v.bounded else 0.0 for k, v in hidden.items()} | known
    found = Unknowns(model, as_float([*states.values()]), (*hidden,), (*free,), (*free.values(),))
    return found, held | known


def _verdict(end: End, names: list[str]) -> tuple[Status, list[str]]:
    found = {}
    if lost := int(np.isnan(end.volatilities).sum()):
        found[Status.not_finite] = (
            f"The model's prices of {lost} quotes have no volatility near the market's. Leave "
            "those out, or pass the model with values as the start."
        )
    if end.edges:
        edges = listed([f"{names[i]} at {bound:g}" for i, bound in end.edges.items()])
        found[Status.on_boundary] = (
            f"The best fit lies on an edge, with {edges}. Its prices hold, but the quotes ask for "
            "more than the model can give. Fix that value, or use a richer model."
        )
    if end.is_undetermined.any():
        found[Status.not_identified] = (
            f"The quotes do not determine {listed(list(compress(names, end.is_undetermined)))}: "
            "other values fit them as well, and price other things differently. Add quotes, or fix "
            "some of those."
        )
    if not (end.has_arrived or found):
        found[Status.out_of_steps] = Status.out_of_steps.remedy
    return next(iter(found), Status.converged), list(found.values())


def calibrate(
    model: Diffusion | type[Diffusion] | MarketFit,
    quotes: Any,
    *,
    curve: ZeroCurve,
    spot: float | None = None,
    quote: str = "black",
    frequency: int = 1,
    fixed: Mapping[str, Numbers] | None = None,
) -> MarketFit:
    """Find the values at which a model's volatilities are closest to the market's.

    It minimises the squared errors in volatility, over the parameters and the hidden states today.

    Args:
        model: A class, for automatic starts; or a model with values or an earlier result, which is
            the start. A model of the short rate is anchored to the curve.
        quotes: A DataFrame with the columns `expiry`, in years, and `volatility`, as a decimal.
            With `tenor` the rows are swaptions, at the money unless they have a `strike`. Where
            `instrument` is `"cap"`, a row is a flat volatility of the periods from its expiry over
            its tenor. Options on a price need a `strike`, and may have a `dividend` yield.
        curve: Today's `ZeroCurve`.
        spot: The price today, for options on it.
        quote: `"black"` or `"normal"`.
        frequency: The fixed payments, or a cap's periods, in a year.
        fixed: Values to hold, of parameters or hidden states.

    Returns:
        The model, its state, and each quote's error.

    Example:
        >>> quotes = {"expiry": [0.5, 1], "strike": [100, 110], "volatility": [0.2, 0.22]}
        >>> curve = jd.ZeroCurve([1], [0.03])
        >>> found = jd.calibrate(jd.GeometricBrownian, quotes, curve=curve, spot=100)
        >>> found.params.round(3).to_dict()
        {'sigma': 0.21}
    """
    require_choice("quote", quote, "black", "normal")
    if np.any(np.abs(require_curve(curve).rates) > 0.5):
        raise DataError("The curve's rates look like percent. Give decimals: divide by 100.")
    if spot is not None and not (np.ndim(spot) == 0 and 0 < float(spot) < math.inf):
        raise DataError(f"spot must be a positive price, not {spot!r:.60}.")
    table, template = tables.checked(quotes, quote, spot), _template(model, curve)
    require_knots(template)
    market = (
        tables.of_a_price(table, curve, float(spot), quote)
        if spot
        else tables.of_rates(table, curve, require_count("frequency", frequency, 12), quote)
    )
    earlier = model.params.to_dict() if isinstance(model, MarketFit) else {}
    with one_job(), waiting(f"calibrating {name_of(template)}"):
        is_idle = not spot and _has_idle_states(template, market)
        unknowns, held = _unknowns(template, market, fixed, is_idle)
        end = Search(unknowns, market, earlier).run(is_start=not isinstance(model, type))
        priced, x0 = market.priced(*unknowns.at(end.vector))

    names = list(unknowns.labels)
    status, notes = _verdict(end, names)
    if not spot and np.abs(x0).max() > 0.5:
        notes.append(
            f"The state today has run to {np.abs(x0).max():.3g}, which the shift to the curve "
            "undoes: the quotes ask for a volatility that hardly depends on the rate. Hold the "
            "state with fixed=, or use a Gaussian model."
        )
    for note in notes:
        warnings.warn(note, FitWarning, stacklevel=2)
    if idle := list(compress(names, end.is_idle)):
        notes.append(
            f"These prices do not depend on {listed(idle)}, so the quotes do not determine that."
        )
    kinds = (
        table["instrument"].unique()
        if "instrument" in table
        else ["option" if spot else "swaption"]
    )
    facts = {
        "Quotes": f"{len(table)} {' and '.join(f'{kind}s' for kind in kinds)}, in "
        + ("Black's volatilities" if quote == "black" else "normal volatilities"),
        "Curve": repr(curve),
    }
    if held:
        facts["Fixed"] = ", ".join(f"{name} = {float(value):g}" for name, value in held.items())
    return MarketFit(
        priced,
        np.asarray(x0),
        pd.Series(end.vector, names)[~end.is_idle],
        table.assign(fitted=end.volatilities, error=end.volatilities - market.volatilities),
        status,
        notes,
        f"{name_of(template)}, calibrated",
        facts,
        ("percentage points", 100)
        if quote == "black"
        else ("units of the price", 1)
        if spot
        else ("basis points", 1e4),
    )
