"""Which state or maturity each series shows. Every likelihood and every fit asks here."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff._catalogue.curves import maturities as naming
from jaxdiff._catalogue.curves.yields import Yields
from jaxdiff._data.observations import (
    Observations,
    covariates_of,
    names_of,
    require_observations,
    unnamed,
    with_covariates,
)
from jaxdiff._data.series import Panel, Transitions, as_panel, as_transitions
from jaxdiff._filters.base import Filter
from jaxdiff._filters.covariates import bound, require_complete
from jaxdiff._filters.grid.filter import GridFilter
from jaxdiff._filters.pooled import by_subject
from jaxdiff._model.diffusion import Diffusion, name_of, require_model
from jaxdiff._model.initial import has_initial_state
from jaxdiff._model.measures import between_jumps
from jaxdiff._model.observed import BuiltIn, Direct, Noisy, Only, StateSpace
from jaxdiff._model.periods import require_period
from jaxdiff._model.population import is_population
from jaxdiff._model.structure.traits import is_singular, traits
from jaxdiff._model.system import for_width, lower, process_of
from jaxdiff._model.vector import ends_of, has_several_states, states_of
from jaxdiff._runtime.errors import DataError
from jaxdiff._runtime.shapes import Data
from jaxdiff._runtime.tracing.precision import is_traced
from jaxdiff._runtime.tracing.pytrees import with_fields
from jaxdiff._transitions.density import Density
from jaxdiff._transitions.exact.density import has_exact_law

Order = list[int]  # the columns that a model takes


def _years(names: Sequence[str]) -> tuple[float, ...]:
    try:
        return naming.from_names(names)
    except DataError:
        return ()


def _noises_at(observed: Any, places: Sequence[int]) -> dict[str, Any]:
    """The fields that keep some of the series' noises."""
    if not observed.noise.ndim:
        return {}
    noise = observed.noise[..., np.array(places) if len(places) > 1 else places[0]]
    return {"noise": noise, "_shape": (len(places),) * (len(places) > 1)}


def _at_maturities(
    yields: Yields, process: Diffusion, names: Sequence[str]
) -> tuple[Yields, Order]:
    """Maturities that the user gave hold, unless the names say the same ones in another order."""
    own, columns, years = yields.maturities or (), yields.columns or (), _years(names)
    if not own:
        named = with_fields(yields.bound(process, names), columns=tuple(names))
        return named, list(range(len(names)))
    is_whole, same = len(names) == len(own), np.isclose(np.reshape(years, (-1, 1)), own)
    if set(names) <= set(columns) and len(set(columns)) == len(columns):
        places = list(map(columns.index, names))
    elif years and (is_whole or columns) and np.all(same.sum(axis=1) == 1):
        places = same.argmax(axis=1).tolist()
    elif years and _years(columns) == own:
        if yields.noise.ndim:
            raise DataError(
                f"This model has a noise for each of {', '.join(columns)}, but the columns are "
                f"{', '.join(names)}. Use model.process, with observed=jaxdiff.Yields()."
            )
        return with_fields(yields, maturities=years, columns=tuple(names)), list(range(len(names)))
    else:
        return with_fields(yields, columns=tuple(names) * is_whole), list(range(len(names)))
    order, places = np.argsort(places).tolist(), sorted(places)
    noises = _noises_at(yields, places) if len(places) < len(own) else {}
    if noises and len(places) == 1:  # yields keep their axis
        noises = {"noise": noises["noise"][..., None], "_shape": (1,)}
    kept = {"maturities": tuple(own[i] for i in places), "columns": tuple(names[i] for i in order)}
    return with_fields(yields, **kept, **noises), order


def _at_states(observed: Direct, process: Diffusion, places: list[int]) -> tuple[Direct, Order]:
    """A measurement that is bound to states keeps them, each with its own noise."""
    order = list(range(len(places)))
    if isinstance(observed, Only):
        wanted = observed.places(process)
        if not set(wanted) <= set(places):
            names = ", ".join(list(states_of(process))[i] for i in places)
            raise DataError(f"{observed!r} does not match the columns {names}.")
        return observed, list(map(places.index, wanted))
    if not (isinstance(observed, Noisy) and observed.noise.ndim):
        found = observed.at(places)
        if isinstance(observed, Noisy) and isinstance(found, Noisy):
            found = with_fields(found, noise=found.noise * 0 + observed.noise)
        return found, order
    own = observed.for_width(observed.noise.shape[-1]).places(process)
    if not set(places) <= set(own):
        if len(own) == len(places):
            return Direct.at(observed, places), order
        raise DataError(f"{observed!r} has {len(own)} noises, but there are {len(places)} series.")
    kept = [i for i in own if i in places]
    found = with_fields(
        Direct.at(observed, kept), **_noises_at(observed, list(map(own.index, kept)))
    )
    return found, list(map(places.index, kept))


def _takes_a_filter(model: Diffusion, density: Density | None) -> bool:
    """Although all of its states are seen exactly."""
    system, process = lower(model), process_of(model)
    if isinstance(density, GridFilter) and system.switches:
        return False
    if isinstance(density, Filter) or has_initial_state(process):
        return True
    # No expansion holds for a singular diffusion, but its moments are regular over a whole step.
    is_open = density is None and not has_exact_law(process)
    return is_open and is_singular(process) and traits(between_jumps(process)).is_hypoelliptic


def for_columns(
    model: Diffusion,
    names: Sequence[str] | None,
    width: int,
    density: Density | None = None,
    *,
    noises_by_column: bool = False,
) -> tuple[Diffusion, Order]:
    """The model as these series show it, and the order in which it takes them.

    Columns go by name, and else by position. A model's noises belong to its states, unless they
    were given beside the data, `noises_by_column`.
    """
    require_model(model, composite=True)
    process, observed = process_of(model), lower(model).observed
    order, states = list(range(width)), list(states_of(process))
    if observed is None and not has_several_states(process) and has_initial_state(process):
        model = StateSpace(model, observed := Only(0))
    if isinstance(observed, Yields) and names:
        observed, order = _at_maturities(observed, process, names)
        return with_fields(model, observed=observed), order
    if isinstance(observed, BuiltIn) and not isinstance(observed, Direct):
        return with_fields(model, observed=observed.bound(process)), order
    if not has_several_states(process) or not isinstance(observed, Direct | None):
        return for_width(model, width), order
    matched = [name for name in names or () if name in states]
    if names and matched and len(set(matched)) < width:
        raise DataError(
            f"Of the columns {', '.join(names)}, only some are states of {name_of(process)}: "
            f"{', '.join(states)}. Name all of them so, each once, or none."
        )
    if width > len(states):
        raise DataError(
            f"{name_of(process)} has the states {', '.join(states)}, but the data has {width} "
            "series. Give a column for each state, or use jaxdiff.fit_each for many series."
        )
    places = list(map(states.index, matched)) or order
    if seen := lower(model).observed:
        if matched:
            seen, order = (
                (seen.at(places), order) if noises_by_column else _at_states(seen, process, places)
            )
        return for_width(with_fields(model, observed=seen), len(order)), order
    if width < len(states) or _takes_a_filter(model, density):
        return StateSpace(model, Only(*(states[i] for i in places))), order
    return model, np.argsort(places).tolist()


def by_name(
    model: Diffusion,
    observations: Observations,
    density: Density | None = None,
    *,
    noises_by_column: bool = False,
) -> tuple[Diffusion, Observations]:
    """The model as the observations show it, and those in its order and with no names."""
    width = math.prod(require_observations(observations).values.shape[1:])
    require_complete(model, covariates_of(observations), observations.values, "at index {}".format)
    names, model = names_of(observations), bound(model, observations)
    observations = with_covariates(observations, {})
    if width == 1 and lower(model).is_curve:
        names = ()  # one series' name is never read as a maturity
    model, order = for_columns(model, names, width, density, noises_by_column=noises_by_column)
    require_period(model, observations.dt)
    return model, unnamed(observations, None if order == list(range(width)) else order)


def data_for(model: Diffusion, observations: Observations, length: int | None = None) -> Data:
    """As the model's likelihood takes them, padded to `length` dates if that is given."""
    if is_population(model):
        whole = data_for(model.typical, observations)
        if is_traced((model, whole)):
            return by_subject(model, whole)
        return jax.device_put(by_subject(*jax.device_get((model, whole))))
    process = process_of(model)
    if lower(model).observed:
        return as_panel(observations, length)
    size = len(states_of(process)) * has_several_states(process)
    return as_transitions(observations, length, size)


def padded(model: Diffusion, observations: Observations) -> Data:
    """In one of a few lengths, so that compiled code is shared."""
    if is_population(model):
        return data_for(model, observations)
    dates, length = len(observations.values), 512
    if lower(model).observed:  # a filter pays for every date, so its lengths lie closer together
        unit = max(2 ** (dates.bit_length() - 3), 32)
        return as_panel(observations, unit * math.ceil(dates / unit))
    while length < dates - 1:
        length *= 4 if length < 32_768 else 2
    return data_for(model, observations, length)


def as_states(model: Any, data: Panel) -> Transitions:
    """The moves of series that show every state, held inside the states' ranges."""
    process = process_of(model)
    moves, order = data.moves(), np.argsort(model.observed.places(process))
    margin, (low, high) = data.scales()[order] / 10, ends_of(process)
    x0, x = (
        jnp.clip(v[:, order], (low + margin)[None], (high - margin)[None])
        for v in (moves.x0, moves.x)
    )
    moves = moves._replace(x0=x0, x=x)
    return moves if has_several_states(process) else moves.of_state(0)
