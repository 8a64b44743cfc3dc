"""One series that stands for all subjects, and a population's start from that series' start."""

from collections.abc import Hashable
from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._filters.choice import choose_density
from jaxdiff._filters.pooled import subject
from jaxdiff._model import parameters
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.covariates import with_schedules
from jaxdiff._model.diffusion import Diffusion, typical_of
from jaxdiff._model.initial import has_initial_state
from jaxdiff._model.observed import writes_law
from jaxdiff._model.population import Population, spread_of, usual_spread
from jaxdiff._model.structure.facts import reads_time
from jaxdiff._model.structure.traits import is_deterministic
from jaxdiff._model.system import lower
from jaxdiff._runtime.shapes import Data
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._runtime.tracing.pytrees import with_fields
from jaxdiff._transitions.density import likelihood_of


def _can_be_joined(model: Population) -> bool:
    """Whether its start comes from single moves, and not from a filter that runs through them."""
    system = lower(model)
    if has_initial_state(system.process) or (model.schedules and reads_time(model.typical)):
        return False
    is_shown = system.shows_all_states and not is_deterministic(system.process)
    return not system.observed or is_shown or writes_law(system.observed)


def as_one_series(coordinates: Coordinates, data: Data) -> tuple[Coordinates, Data]:
    """All subjects' dates, or else the longest one's; and the coordinates of one subject."""
    model: Any = coordinates.template
    own, free = model.typical, set(coordinates.names)
    names = tuple(k for k in parameters.declarations(own) if free & set(model.labels_of(k)))
    if not _can_be_joined(model):
        return Coordinates(own, names), subject(data, jnp.argmax(model.dates))
    if model.schedules:  # each subject gets a stretch of time to itself
        times = data.times if lower(model).observed else data.t0
        shifts = 2 * (jnp.ptp(times) + data.dt.max()) * jnp.arange(model.count)[:, None]
        later = {k: with_fields(v, times=v.times + shifts) for k, v in model.schedules.items()}
        own = with_schedules(own, jax.tree.map(lambda v: v.reshape(-1, *v.shape[2:]), later))
        data = data.later(shifts)
    data, dates = data._replace(lengths=None), data.weight.shape[1]
    rows = np.minimum(np.arange(dates + 1), dates - 1)  # a row of padding parts the subjects
    flat = jax.tree.map(lambda v: v[:, rows].reshape(-1, *v.shape[2:]) if v.ndim else v, data)
    flat = flat._replace(weight=jnp.pad(data.weight, ((0, 0), (0, 1))).ravel())
    is_panel = bool(lower(model).observed)
    return Coordinates(own, names), flat if is_panel else flat.take(jnp.argsort(-flat.weight))


def for_all(coordinates: Coordinates, start: Diffusion, data: Data) -> Diffusion:
    """Every subject starts from the values of one series, which has this data."""
    model: Any = coordinates.template
    moves, values = data.moves(), parameters.values(start)
    first = moves.x0.reshape(len(moves.x0), -1)[:, 0]
    scale = jnp.sqrt(moves.mean((first - moves.mean(first)) ** 2))
    found = {label: values[name] for name in values for label in model.labels_of(name)}
    return coordinates.with_values(
        found | {spread_of(name): usual_spread(start, name, scale / 4) for name in model.random}
    )


def may_be_mirrored(model: Population) -> bool:
    """An equation's solution is often the same with two of its rates exchanged."""
    return bool(model.random) and is_deterministic(lower(model).process)


@compiled
def _totals(coordinates: Coordinates, data: Data, vectors: Array) -> Array:
    model: Any = coordinates.template
    longest = subject(data, jnp.argmax(model.dates))
    likelihood = likelihood_of(model.typical, choose_density(model.typical), longest)
    return jax.vmap(lambda v: likelihood.total(typical_of(coordinates.from_vector(v))))(vectors)


def mirror_images(coordinates: Coordinates, data: Data) -> dict[Hashable, Diffusion]:
    """The exchanges that one subject cannot tell apart, but which move a random parameter."""
    model: Any = coordinates.template
    values, bounds = (
        parameters.values(model),
        dict(zip(coordinates.names, coordinates.bounds, strict=True)),
    )
    own = [name for name in parameters.declarations(model.typical) if name in bounds]
    pairs = [
        (a, b)
        for a, b in combinations(own, 2)
        if bounds[a] == bounds[b] and {a, b} & set(model.random)
    ]
    images = [values | {a: values[b], b: values[a]} for a, b in pairs]
    vectors = np.array([[each[name] for name in coordinates.names] for each in [values, *images]])
    same, *others = _totals(coordinates, data, vectors)
    return {
        pair: coordinates.with_values(each)
        for pair, each, total in zip(pairs, images, others, strict=True)
        if abs(total - same) < 1
    }
