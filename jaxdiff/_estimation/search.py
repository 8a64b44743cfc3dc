"""One search of a likelihood, clear of where that rises without limit.

Next to such a zero the log-likelihood is (Feller's ratio − 1) times the logarithm of the gap. That
is too weak a barrier for Newton's method, and below a ratio of 1 it is a pit with no floor. A plain
search falls in before the other parameters have settled, and misses the maximum beside it.

With jumps or regimes, a likelihood also grows without limit as a diffusion shrinks onto one move.
Rates that are quoted to two decimals often do not move at all, which makes that spike wide.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._catalogue.curves.shadow import unfloored
from jaxdiff._data.series import Transitions
from jaxdiff._estimation.estimator import Task
from jaxdiff._filters.grid.volatility import lays_out_a_grid
from jaxdiff._model import parameters
from jaxdiff._model.closed_forms import closed_forms
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.diffusion import Diffusion, domain, drift, volatility, with_slope
from jaxdiff._model.jumps import has_jumps
from jaxdiff._model.population import is_population
from jaxdiff._model.structure.facts import may_end
from jaxdiff._model.system import lower
from jaxdiff._model.vector import has_several_states
from jaxdiff._numerics.interval import Magnitude
from jaxdiff._numerics.optimize.minimize import Minimum, Objective
from jaxdiff._numerics.optimize.secant import Guess
from jaxdiff._runtime.shapes import Data, Flag, Scalar, Vector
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


def _short_of_the_spike(
    minimize: Minimizer, coordinates: Coordinates, data: Transitions
) -> Minimizer:
    return lambda objective, start: minimize(_Guarded(objective, coordinates, data, start), start)


def _renumbered(found: Minimum, coordinates: Coordinates, arrays: tuple[str, ...]) -> Minimum:
    """With the rows of these arrays exchanged so that the first one rises, if all are free."""
    model, place = coordinates.template, {name: i for i, name in enumerate(coordinates.names)}
    entries = {label: i for label, i in parameters.labels(model, *arrays).items() if i}
    if not entries or not set(entries) <= set(place):
        return found
    firsts = {i[0]: place[k] for k, i in reversed(parameters.labels(model, arrays[0]).items())}
    keys = np.array([firsts[row] for row in sorted(firsts)])
    order, sources = jnp.argsort(found.position[keys]), jnp.arange(len(place))
    for name in arrays:
        if any((own := parameters.labels(model, name)).values()):  # or it is no array
            index = tuple(np.transpose(list(own.values())))
            table = np.zeros(np.max(index, axis=1) + 1, int)
            table[index] = [place[label] for label in own]
            # The rates between regimes are the one array whose columns go with its rows.
            axes = 2 if name == "rates" else 1
            moved = tuple(order[i] if axis < axes else i for axis, i in enumerate(index))
            sources = sources.at[table[index]].set(jnp.asarray(table)[moved])
    point = found.point
    point = point._replace(
        position=point.position[sources],
        scale=point.scale[sources],
        directions=point.directions[sources],
    )
    return found._replace(
        position=found.position[sources],
        inverse_hessian=found.inverse_hessian[sources][:, sources],
        point=point,
    )


def _with_exact_zeros(found: Minimum, coordinates: Coordinates) -> Minimum:
    """A noise within a hundredth of a standard error of zero has run to zero."""
    is_noise = np.array([isinstance(bounds, Magnitude) for bounds in coordinates.bounds])
    is_zero = is_noise & (found.position**2 < 1e-4 * jnp.diagonal(found.inverse_hessian))
    return found._replace(position=jnp.where(is_zero, 0.0, found.position))


def _on_two_layouts(
    objective_near: Callable[[Diffusion], Searched],
    minimizer: Minimizer,
    coordinates: Coordinates,
    position: Vector,
) -> tuple[Minimum, Searched]:
    """A grid is laid out again for where a first, rough search has ended."""

    def once(start: tuple[Vector, Guess], _: None) -> tuple[Any, tuple[Searched, Minimum]]:
        position, guess = start
        objective = objective_near(stop_gradient(coordinates.model(position)))
        found, yes = minimizer(objective, position, guess=guess), jnp.array(True)
        following = found.position, Guess(found.point.hessian, yes, yes)
        return stop_gradient(following), (objective, found)

    rough = Guess.none(position.size)._replace(is_checked=jnp.array(False))
    both = jax.lax.scan(once, (position, rough), length=2)[1]
    objective, found = jax.tree.map(lambda pair: pair[1], both)
    return found._replace(steps=both[1].steps.sum()), objective


def search(
    objective_near: Callable[[Diffusion], Searched], minimizer: Minimizer, task: Task, data: Data
) -> tuple[Minimum, Searched]:
    """The minimum of a negative log-likelihood, and the objective that has it."""
    coordinates, start, system = task.coordinates, task.start, lower(task.start)
    is_single = not is_population(start)
    if is_single and may_spike(start):
        minimizer = _short_of_the_spike(minimizer, coordinates, data)
    if is_single and system.is_plain:
        return clear_of_zeros(objective_near, minimizer, coordinates, start, data)
    if lays_out_a_grid(start):
        return _on_two_layouts(objective_near, minimizer, coordinates, coordinates.position(start))
    objective = objective_near(start)
    arrays = closed_forms(unfloored(system.process)[0]).exchangeable
    arrays = (*system.dynamics.switched, "rates") if system.switches else arrays
    if is_population(start) and set(start.random) & set(parameters.labels(start, *arrays)):
        arrays = ()  # their spreads would have to move along
    found = _renumbered(minimizer(objective, coordinates.position(start)), coordinates, arrays)
    return _with_exact_zeros(found, coordinates), objective
