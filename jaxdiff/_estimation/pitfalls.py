"""Where a likelihood rises without limit, and how a search keeps clear of that.

Next to such a zero the log-likelihood is (Feller's ratio − 1) times the logarithm of the gap. That
is too weak a barrier for Newton's method, and below a ratio of 1 it is a pit with no floor. A plain
search falls in before the other parameters have settled, and misses the maximum beside it.

With jumps or regimes, a likelihood also grows without limit as a diffusion shrinks onto one move.
Rates that are quoted to two decimals often do not move at all, which makes that spike wide.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._data.transitions import Transitions
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.diffusion import Diffusion, domain, drift, volatility, with_slope
from jaxdiff._model.jumps import has_jumps
from jaxdiff._model.structure.facts import may_end
from jaxdiff._model.system import lower
from jaxdiff._model.vector import has_several_states
from jaxdiff._numerics.optimize.minimize import Minimum, Objective
from jaxdiff._runtime.shapes import Flag, Scalar, Vector
from jaxdiff._runtime.tracing.precision import stop_gradient

_LOST = 1e-4  # a maximum keeps more than this of the variance that the barrier left at an edge


Minimizer = Callable[..., Minimum]  # of an objective, a start and perhaps a `guess`
Searched = TypeVar("Searched", bound=Objective)


def _at_edges(model: Diffusion, data: Transitions) -> tuple[Array, Array]:
    """The variance at the smallest and the largest value, and its slope."""
    edges = jnp.stack(data.extent())
    return with_slope(lambda x: volatility(model, x, data.t0[0]) ** 2, edges)


def is_pinched(model: Diffusion, data: Transitions) -> Flag:
    """Whether the variance falls to zero right beside the data, short of the domain's end."""
    if not may_end(model):
        return jnp.array(False)
    states, edges = domain(model), jnp.stack(data.extent())
    variance, slope = _at_edges(model, data)
    room = jnp.abs(edges - np.array([states.lower, states.upper]))
    near = jnp.minimum((edges[1] - edges[0]) / 100, room / 10)
    return ~jnp.all(variance > near * slope * np.array([1, -1]))


def ratio_at_the_pinch(model: Diffusion, data: Transitions) -> Scalar:
    """Feller's ratio at a zero of the variance right beside the data; infinite if there is none."""
    if not may_end(model):
        return jnp.full((), jnp.inf)
    variance, slope = _at_edges(model, data)
    nearer = jnp.argmin(
        jnp.where(slope * np.array([1, -1]) > 0, variance / jnp.abs(slope), jnp.inf)
    )
    ratio = 2 * drift(model, jnp.stack(data.extent())[nearer], data.t0[0]) / slope[nearer]
    return stop_gradient(jnp.where(is_pinched(model, data), ratio, jnp.inf))


class _Barred(Objective):
    objective: Objective
    coordinates: Coordinates
    data: Transitions
    strengths: Float[Array, " 2"]
    least: Float[Array, " 2"]

    def _variances(self, position: Vector) -> Array:
        return _at_edges(self.coordinates.model(position), self.data)[0]

    def __call__(self, position: Vector) -> Scalar:
        return self.objective(position) - self.strengths @ jnp.log(self._variances(position))

    def is_lost(self, position: Vector) -> Flag:
        return jnp.any(self._variances(position) < self.least)


def clear_of_zeros(
    objective_near: Callable[[Diffusion], Searched],
    minimize: Minimizer,
    coordinates: Coordinates,
    start: Diffusion,
    data: Transitions,
) -> tuple[Minimum, Searched]:
    """The minimum and its objective. Where it helps, a first search has a barrier added."""
    if not may_end(start):
        objective = objective_near(start)
        return minimize(objective, coordinates.position(start)), objective
    ties = jnp.stack([data.weight @ (data.x == edge) for edge in data.extent()])

    def search(position: Vector, barred: Flag) -> tuple[Array, tuple[Minimum, Objective]]:
        model = stop_gradient(coordinates.model(position))
        objective, least = objective_near(model), _LOST * _at_edges(model, data)[0]
        guarded = _Barred(objective, coordinates, data, barred * ties, ~barred * least)
        found = minimize(guarded, position)
        return stop_gradient(found.position), (found, objective)

    both = jax.lax.scan(search, coordinates.position(start), jnp.array([True, False]))[1]
    found, objective = jax.tree.map(lambda pair: pair[1], both)
    return found._replace(steps=both[0].steps.sum()), objective


def _spread(model: Diffusion, data: Transitions) -> Scalar:
    variances = [volatility(each, data.x0, data.t0) ** 2 for each in lower(model).each_regime()]
    return jnp.sqrt(jnp.stack([data.mean(each * data.dt) for each in variances]).min())


def may_spike(model: Diffusion) -> bool:
    system = lower(model)
    is_seen = not system.observed and not has_several_states(system.process)
    return is_seen and (system.switches or has_jumps(model))


def is_spike(model: Diffusion, data: Transitions) -> Flag:
    """Whether the diffusion over a step is far finer than the data's moves, or than their tick."""
    if not may_spike(model):
        return jnp.array(False)
    sizes = jnp.abs(data.x - data.x0)
    usual = jnp.sqrt(data.mean(sizes**2))
    tick = jnp.min(jnp.where(sizes > 1e-6 * usual, sizes, jnp.inf))
    tick *= data.mean(sizes <= 1e-6 * usual) > 0  # with no ties, it is only the smallest move
    finest = usual / (1e4 if lower(model).switches else 200)  # a regime may be a peg
    return _spread(model, data) < jnp.maximum(tick / 4, finest)


class _Guarded(Objective):
    objective: Objective
    coordinates: Coordinates
    data: Transitions
    start: Vector

    def __call__(self, position: Vector) -> Scalar:
        return self.objective(position)

    def is_lost(self, position: Vector) -> Flag:
        model, start = map(self.coordinates.model, (position, self.start))
        shrinks = _spread(model, self.data) < 0.9 * _spread(start, self.data)  # and so is not fixed
        return self.objective.is_lost(position) | (shrinks & is_spike(model, self.data))


def short_of_the_spike(
    minimize: Minimizer, coordinates: Coordinates, data: Transitions
) -> Minimizer:
    return lambda objective, start: minimize(_Guarded(objective, coordinates, data, start), start)
