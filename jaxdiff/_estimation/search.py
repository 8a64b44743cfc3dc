"""One search of a likelihood, with what the model's parts need before and after it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff._catalogue.curves.shadow import unfloored
from jaxdiff._estimation.estimator import Task
from jaxdiff._estimation.pitfalls import (
    Minimizer,
    Searched,
    clear_of_zeros,
    may_spike,
    short_of_the_spike,
)
from jaxdiff._filters.volatility_grid import lays_out_a_grid
from jaxdiff._model import parameters
from jaxdiff._model.closed_forms import closed_forms
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.system import lower
from jaxdiff._numerics.interval import Magnitude
from jaxdiff._numerics.optimize.minimize import Minimum
from jaxdiff._numerics.optimize.secant import Guess
from jaxdiff._runtime.shapes import Data, Vector
from jaxdiff._runtime.tracing.precision import stop_gradient


def _renumbered(found: Minimum, coordinates: Coordinates, arrays: tuple[str, ...]) -> Minimum:
    """With the entries of these arrays exchanged so that the first one rises, if all are free."""
    model, place = coordinates.template, {name: i for i, name in enumerate(coordinates.names)}
    entries = {label: i for label, i in parameters.labels(model, *arrays).items() if i}
    if not entries or not set(entries) <= set(place):
        return found
    keys = np.array([place[label] for label in parameters.labels(model, arrays[0])])
    order, sources = jnp.argsort(found.position[keys]), jnp.arange(len(place))
    for own in (parameters.labels(model, name) for name in arrays):
        if any(own.values()):  # or it is no array
            index = tuple(np.transpose(list(own.values())))
            table = np.zeros((keys.size,) * len(index), int)
            table[index] = [place[label] for label in own]
            sources = sources.at[table[index]].set(
                jnp.asarray(table)[tuple(order[i] for i in index)]
            )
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
    if may_spike(start):
        minimizer = short_of_the_spike(minimizer, coordinates, data)
    if system.is_plain:
        return clear_of_zeros(objective_near, minimizer, coordinates, start, data)
    if lays_out_a_grid(start):
        return _on_two_layouts(objective_near, minimizer, coordinates, coordinates.position(start))
    objective = objective_near(start)
    arrays = closed_forms(unfloored(system.process)[0]).exchangeable
    arrays = (*system.dynamics.switched, "rates") if system.switches else arrays
    found = _renumbered(minimizer(objective, coordinates.position(start)), coordinates, arrays)
    return _with_exact_zeros(found, coordinates), objective
