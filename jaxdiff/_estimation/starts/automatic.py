"""Starts for any model, from the starts of its parts."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxdiff._data.series import Panel, Transitions
from jaxdiff._estimation.mle import NegativeLikelihood
from jaxdiff._estimation.starts.curves import curve_starts, noise_start
from jaxdiff._estimation.starts.one_state import one_state_starts
from jaxdiff._estimation.starts.screening import best_climb, evolved, thinned
from jaxdiff._estimation.starts.volatility import volatility_start
from jaxdiff._filters.columns import as_states
from jaxdiff._filters.kalman.filter import Kalman
from jaxdiff._filters.volatility_grid import lays_out_a_grid
from jaxdiff._model import parameters
from jaxdiff._model.closed_forms import closed_forms
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.structure.facts import dependences
from jaxdiff._model.system import lower, process_of
from jaxdiff._numerics.interval import Magnitude
from jaxdiff._numerics.optimize.minimize import Objective
from jaxdiff._runtime.shapes import Data, Scalar, Vector
from jaxdiff._runtime.tracing.precision import stop_gradient
from jaxdiff._transitions.density import likelihood_of
from jaxdiff._transitions.exact.vector_normal import NormalMoves


class _EulerMisfit(Objective):
    coordinates: Coordinates
    data: Transitions

    def __call__(self, position: Vector) -> Scalar:
        model, rows = self.coordinates.model(position), self.data
        value = -rows.total(NormalMoves.euler(model, rows.x0, rows.dt, rows.t0).log_density(rows.x))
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


def _regime_starts(coordinates: Coordinates, data: Transitions) -> list[Diffusion]:
    """The start of one regime, with the parameters that switch spread around it."""
    model, (dynamics, count, _) = coordinates.template, lower(coordinates.template)
    plain, fields = process_of(model), parameters.fields_of(model)
    free = parameters.labels(plain, *(fields[name] for name in coordinates.names))
    inner = Coordinates(plain, tuple(free))
    values = parameters.values(automatic_starts(inner, data)[0] if inner.names else plain)
    spread = jnp.sqrt(data.mean((data.x0 - data.mean(data.x0)) ** 2))

    def start(width: float, duration: float) -> Diffusion:
        found: dict[str, Any] = dict(values)
        for name in dynamics.switched:
            bounds, value = parameters.declarations(plain)[name].bounds, found.pop(name)
            unit = jnp.maximum(jnp.minimum(spread, jnp.abs(value)), jnp.abs(value) / 4)
            offsets = width * (1.0 if bounds.bounded else unit) * (np.linspace(-1, 1, count) - 0.2)
            found[name] = bounds.constrain(bounds.unconstrain(value) + offsets)
        found["rates"] = 1 / (duration * (count - 1) * data.mean(data.dt))
        return coordinates.with_values(parameters.one_by_one(model, found))

    # Regimes of volatility are plain to see. Any others have several optima.
    is_plain = count == 2 and not dependences(plain).drift_parameters & set(dynamics.switched)
    return [start(0.7, 20)] + [start(0.3, 60), start(1.2, 8)] * (not is_plain)


def _start_from_states(coordinates: Coordinates, data: Panel) -> Diffusion:
    """As if the series were the states. Errors make their moves correlate, by minus a variance."""
    model = coordinates.template
    changes = jnp.diff(data.filled(), axis=0) * data.moves().weight[:, None]
    shares = -jnp.sum(changes[1:] * changes[:-1], axis=0) / jnp.sum(changes**2, axis=0)
    values = noise_start(model, data.scales() * jnp.sqrt(jnp.clip(shares, 0.03, 0.45)))
    if (inner := coordinates.within(process_of(model))).names:
        values |= parameters.values(automatic_starts(inner, as_states(model, data))[0])
    return coordinates.with_values(values)


def _evolved_starts(coordinates: Coordinates, data: Panel) -> list[Diffusion]:
    """For a measurement of which nothing is known: by the likelihood of the first dates."""
    model, pairs = coordinates.template, zip(coordinates.names, coordinates.bounds, strict=True)
    names = tuple(name for name, bounds in pairs if not isinstance(bounds, Magnitude))
    template = coordinates.with_values(noise_start(model, data.scales()))
    others = Coordinates(template, names or coordinates.names)
    early = likelihood_of(model, Kalman(), data.first(160))
    elite = evolved(NegativeLikelihood(early, others), others, data.moves())
    return [others.model(elite[i]) for i in (0, 7, 15)]


def automatic_starts(coordinates: Coordinates, data: Data) -> list[Diffusion]:
    """Where to search from: one start, or several if one search would miss an optimum."""
    coordinates, data = stop_gradient((coordinates, data))
    system = lower(coordinates.template)
    if system.switches:
        return _regime_starts(coordinates, data)
    if system.is_plain:
        return one_state_starts(coordinates, data)
    if not system.observed:
        return [_vector_start(coordinates, data)]
    if system.shows_all_states:
        return [_start_from_states(coordinates, data)]
    if lays_out_a_grid(coordinates.template):
        return [volatility_start(coordinates, data)]
    return curve_starts(coordinates, data) or _evolved_starts(coordinates, data)
