"""Starts for any model, from the starts of its parts."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxdiff._data.series import Panel, Transitions
from jaxdiff._estimation.mle import NegativeLikelihood
from jaxdiff._estimation.starts.curves import curve_starts, noise_start
from jaxdiff._estimation.starts.jumps import jump_names, with_usual_jumps
from jaxdiff._estimation.starts.laws import rough_path
from jaxdiff._estimation.starts.one_state import one_state_starts
from jaxdiff._estimation.starts.screening import best_climb, evolved, thinned
from jaxdiff._estimation.starts.subjects import as_one_series, for_all
from jaxdiff._estimation.starts.volatility import volatility_start
from jaxdiff._filters.columns import as_states
from jaxdiff._filters.grid.volatility import lays_out_a_grid
from jaxdiff._filters.kalman.filter import Kalman
from jaxdiff._filters.kalman.start import typical_state
from jaxdiff._filters.laplace.filter import Laplace
from jaxdiff._model import parameters
from jaxdiff._model.closed_forms import closed_forms
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.observed import writes_law
from jaxdiff._model.population import is_population
from jaxdiff._model.structure.facts import dependences
from jaxdiff._model.structure.traits import is_singular
from jaxdiff._model.system import lower, process_of
from jaxdiff._numerics.interval import Magnitude
from jaxdiff._numerics.optimize.minimize import Objective
from jaxdiff._runtime.shapes import Data, Scalar, Vector
from jaxdiff._runtime.tracing.precision import stop_gradient
from jaxdiff._runtime.tracing.pytrees import with_fields
from jaxdiff._transitions.density import likelihood_of
from jaxdiff._transitions.exact.vector_normal import NormalMoves


class _EulerMisfit(Objective):
    coordinates: Coordinates
    data: Transitions

    def __call__(self, position: Vector) -> Scalar:
        model, rows = self.coordinates.model(position), self.data
        law = NormalMoves.linearised if is_singular(model) else NormalMoves.euler
        value = -rows.total(law(model, rows.x0, rows.dt, rows.t0).log_density(rows.x))
        return jnp.where(jnp.isfinite(value), value, jnp.inf)


def _vector_start(coordinates: Coordinates, data: Transitions) -> Diffusion:
    """The model's own closed form, or else the best of a few climbs of Euler's likelihood."""
    if own := closed_forms(coordinates.template).start:
        return coordinates.with_values(own(coordinates.template, data, {}))
    # Coefficients are taken a little way inside, since a state may lie right at its boundary.
    centre = jnp.sum(data.weight[:, None] * data.x0, axis=0)[None] / data.n
    inward = (centre - data.x0) * jnp.minimum(1 / data.n, 1e-3)
    data = data._replace(x0=data.x0 + inward, x=data.x + inward)
    elite = evolved(_EulerMisfit(coordinates, thinned(data, 128)), coordinates, data)
    return best_climb(lambda _: _EulerMisfit(coordinates, data), coordinates, elite[::6], 50)


def _regime_starts(coordinates: Coordinates, data: Data) -> list[Diffusion]:
    """The start of one regime, with the parameters that switch spread around it."""
    model, (dynamics, count, observed) = coordinates.template, lower(coordinates.template)
    plain = with_fields(model, process=process_of(model)) if observed else process_of(model)
    fields, declared = parameters.fields_of(model), parameters.declarations(plain)
    switched = {name: parameters.labels(plain, name) for name in dynamics.switched}
    free = {fields[name] for name in coordinates.names} & set(switched)
    names = (
        k for k, v in parameters.fields_of(plain).items() if k in coordinates.names or v in free
    )
    inner, moves = Coordinates(plain, tuple(names)), data.moves()
    values = parameters.values(automatic_starts(inner, data)[0] if inner.names else plain)
    first = moves.x0.reshape(len(moves.x0), -1)[:, 0]
    spread = jnp.sqrt(moves.mean((first - moves.mean(first)) ** 2))

    def start(width: float, duration: float) -> Diffusion:
        found = parameters.one_by_one(
            model, {"rates": 1 / (duration * (count - 1) * moves.mean(moves.dt))}
        )
        for name, label, index in (
            (k, *pair) for k, own in switched.items() for pair in own.items()
        ):
            bounds, value = declared[label].bounds, values[label]
            unit = jnp.maximum(jnp.minimum(spread, jnp.abs(value)), jnp.abs(value) / 4)
            offsets = width * (1.0 if bounds.bounded else unit) * (np.linspace(-1, 1, count) - 0.2)
            each = bounds.constrain(bounds.unconstrain(value) + offsets)
            found |= {parameters.label(name, (i, *index)): each[i] for i in range(count)}
        return coordinates.with_values(values | found)

    # Regimes of volatility are plain to see. Any others have several optima.
    in_drift = dependences(plain).drift_parameters & set().union(*switched.values())
    return [start(0.7, 20)] + [start(0.3, 60), start(1.2, 8)] * (count > 2 or bool(in_drift))


def _with_process_start(
    coordinates: Coordinates, values: Mapping[str, Any], moves: Transitions
) -> Diffusion:
    """With these values, and those that the process takes from these moves of its states."""
    if (inner := coordinates.within(process_of(coordinates.template))).names:
        values = {**values, **parameters.values(automatic_starts(inner, moves)[0])}
    return coordinates.with_values(values)


def _start_from_states(coordinates: Coordinates, data: Panel) -> Diffusion:
    """As if the series were the states. Errors make their moves correlate, by minus a variance."""
    model = coordinates.template
    changes = jnp.diff(data.filled(), axis=0) * data.moves().weight[:, None]
    shares = -jnp.sum(changes[1:] * changes[:-1], axis=0) / jnp.sum(changes**2, axis=0)
    values = noise_start(model, data.scales() * jnp.sqrt(jnp.clip(shares, 0.03, 0.45)))
    return _with_process_start(coordinates, values, as_states(model, data))


class _ForwardMisfit(NegativeLikelihood):
    """By the terms of a filter, which needs no search for the whole path."""

    def __call__(self, position: Vector) -> Scalar:
        model = self.coordinates.model(position)
        return jnp.where(
            self.likelihood.is_possible(model), -self.likelihood.terms(model).sum(), jnp.inf
        )


def _evolved_starts(coordinates: Coordinates, data: Panel) -> list[Diffusion]:
    """For a measurement of which nothing is known: by the likelihood of the first dates."""
    model, pairs = coordinates.template, zip(coordinates.names, coordinates.bounds, strict=True)
    if writes_law(observed := lower(model).observed):
        others = coordinates
        misfit: Objective = _ForwardMisfit(
            likelihood_of(model, Laplace(substeps=2), data.first(160)), others
        )
    else:
        kept = parameters.labels(observed, "df")  # of which Kalman's filter knows nothing
        names = tuple(k for k, ends in pairs if not (isinstance(ends, Magnitude) or k in kept))
        template = coordinates.with_values(noise_start(model, data.scales()))
        others = Coordinates(template, names or coordinates.names)
        misfit = NegativeLikelihood(likelihood_of(model, Kalman(), data.first(160)), others)
    elite = evolved(misfit, others, data.moves())
    return [others.model(elite[i]) for i in (0, 7, 15)]


def _with_jumps(
    start_of: Callable[[Coordinates, Any], Diffusion], coordinates: Coordinates, data: Data
) -> Diffusion:
    """The diffusion's start, and then jumps to suit it at a typical state."""
    if not (names := jump_names(coordinates)):
        return start_of(coordinates, data)
    rest = Coordinates(coordinates.template, tuple(k for k in coordinates.names if k not in names))
    start: Any = start_of(rest, data) if rest.names else rest.template
    moves = data.moves()
    if lower(start).observed:
        typical = typical_state(start, data, is_linear=False)
    else:
        typical = moves.weight @ moves.x0 / moves.n
    return with_usual_jumps(start, names, typical, moves.mean(moves.dt))


def automatic_starts(coordinates: Coordinates, data: Data) -> list[Diffusion]:
    """Where to search from: one start, or several if one search would miss an optimum."""
    coordinates, data = stop_gradient((coordinates, data))
    if is_population(coordinates.template):
        own, series = as_one_series(coordinates, data)
        starts = automatic_starts(own, series) if own.names else [own.template]
        return [for_all(coordinates, start, series) for start in starts]
    system = lower(coordinates.template)
    if system.switches:
        return _regime_starts(coordinates, data)
    if system.is_plain:
        return one_state_starts(coordinates, data)
    if not system.observed:
        return [_with_jumps(_vector_start, coordinates, data)]
    # Errors would swamp the small moves that a singular diffusion leaves to its drift.
    is_regular = not is_singular(system.process)
    if system.shows_all_states and (is_regular or system.shows_exact_states):
        return [_start_from_states(coordinates, data)]
    if lays_out_a_grid(coordinates.template):
        return [_with_jumps(volatility_start, coordinates, data)]
    has_enough = data.values.shape[1] >= len(system.state_names) and len(data.times) >= 8
    if writes_law(system.observed) and is_regular and has_enough:
        model, moves = rough_path(coordinates, data)
        return [_with_process_start(coordinates, parameters.values(model), moves)]
    return curve_starts(coordinates, data) or _evolved_starts(coordinates, data)
