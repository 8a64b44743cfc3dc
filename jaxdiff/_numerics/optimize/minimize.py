"""The loop that runs any optimiser on exact Hessians, with a stopping rule that has no units."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import PyTree

from jaxdiff._numerics.optimize.adapter import in_standard_errors
from jaxdiff._numerics.optimize.newton import FLAT, NEAR, Point, newton
from jaxdiff._numerics.optimize.secant import RESOLUTION, Guess, by_gradients
from jaxdiff._runtime.shapes import Count, Flag, Floats, Matrix, Scalar, Vector

SLIDING = 0.01  # a Newton step in a bounded coordinate that is longer has not found a minimum
PATIENCE = 200  # Newton steps; other optimisers get a hundred times as many


def with_jacobian(function: Callable[[Floats], Floats], position: Vector) -> tuple[Array, Array]:
    jacobian, value = jax.jacfwd(lambda u: (function(u),) * 2, has_aux=True)(position)
    return value, jacobian


def derivatives(
    function: Callable[[Floats], Floats], position: Vector
) -> tuple[Scalar, Vector, Matrix]:
    """The value, the gradient and the Hessian, in one pass."""

    def first(u: Vector) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(function)(u)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(first, has_aux=True)(position)
    return value, gradient, hessian


class Objective(eqx.Module):
    """A function of a vector, on the scale of a negative log-likelihood."""

    @abc.abstractmethod
    def __call__(self, position: Vector) -> Scalar: ...

    def derivatives(self, position: Vector) -> tuple[Scalar, Vector, Matrix]:
        return derivatives(self, position)

    def is_lost(self, position: Vector) -> Array | bool:
        """Whether a search that has come here has no minimum ahead of it."""
        return False


class SumOfSquares(Objective):
    """Half of one, with the curvature of Gauss and Newton."""

    @abc.abstractmethod
    def residuals(self, position: Vector) -> Array: ...

    def __call__(self, position: Vector) -> Scalar:
        return jnp.sum(self.residuals(position) ** 2) / 2

    def derivatives(self, position: Vector) -> tuple[Scalar, Vector, Matrix]:
        residuals, slopes = with_jacobian(self.residuals, position)
        return residuals @ residuals / 2, residuals @ slopes, slopes.T @ slopes


class Minimum(NamedTuple):
    position: Vector
    value: Scalar
    inverse_hessian: Matrix
    point: Point  # the last evaluation, for telling what kind of end this is
    steps: Count
    arrived: Flag
    flat: Scalar  # a scaled curvature below this cannot be told from none


class _Search(NamedTuple):
    trial: Vector
    state: PyTree
    best: Point
    steps: Count
    lingered: Count
    arrived: Flag
    stuck: Flag


def _inverse_hessian(point: Point) -> Matrix:
    root = point.directions / point.scale[:, None]
    return (root / point.curvatures[None, :]) @ root.T


def _by_hessians(
    objective: Objective,
    start: Vector,
    optimizer: optax.GradientTransformation | None,
    max_step: tuple[float, ...],
    tolerance: float,
    patience: int,
) -> tuple[Point, Count, Flag]:
    safeguarded = newton(np.array(max_step))
    method: Any = safeguarded
    if optimizer is not None:
        method = in_standard_errors(
            optimizer, objective, Point.of(start, *objective.derivatives(start))
        )
    max_steps = patience if optimizer is None else 100 * patience

    def advance(search: _Search) -> _Search:
        value, gradient, hessian = objective.derivatives(search.trial)
        point = Point.of(search.trial, value, gradient, hessian)
        change, state = method.update(gradient, search.state, search.trial, point=point)
        if optimizer is None:
            best = state.best
        else:
            usable = jnp.isfinite(point.value)
            best = jax.tree.map(lambda new, old: jnp.where(usable, new, old), point, search.best)

        lowest = best.curvatures[0]
        # A curvature no larger than the gradient could be the gradient's own doing.
        trusted = (lowest > jnp.linalg.norm(best.slopes)) | (tolerance > NEAR)
        slowed = (best.decrement > search.best.decrement / 2) & (search.steps >= 0)
        flat = (best.decrement < NEAR) & slowed
        flat &= lowest > -jnp.maximum(NEAR * best.decrement, FLAT)
        # On the way to a bound a logarithm moves by about 1 in each step, and at a minimum by 0.
        stride = jnp.max(jnp.abs(best.step(best.moves)) * np.isfinite(max_step))
        # In between lies a curved and nearly flat valley, which is worth following for a while.
        undecided = ((stride > SLIDING) | ~trusted) & (stride < 0.7) & (lowest > 100 * FLAT)
        undecided &= (search.lingered < patience // 4) & (search.steps + 1 < max_steps)
        arrived = ((best.decrement < tolerance) & trusted) | (flat & ~undecided)
        trial = search.trial + change
        stuck = ~jnp.isfinite(best.value) | objective.is_lost(best.position)
        if optimizer is None:  # others may stand still for a while, as during a warm-up
            stuck |= jnp.all(trial == search.trial)
        arrived &= jnp.isfinite(best.value)
        return _Search(trial, state, best, search.steps + 1, search.lingered + flat, arrived, stuck)

    def going(search: _Search) -> Flag:
        return ~(search.arrived | search.stuck) & (search.steps < max_steps)

    no = jnp.array(False)
    nowhere: Any = safeguarded.init(start)
    first = _Search(start, method.init(start), nowhere.best, jnp.array(-1), jnp.array(0), no, no)
    end = jax.lax.while_loop(going, advance, first)
    return end.best, end.steps, end.arrived


def _search(
    objective: Objective,
    start: Vector,
    guess: Guess,
    optimizer: optax.GradientTransformation | None,
    max_step: tuple[float, ...],
    tolerance: float,
    patience: int,
    is_costly: bool,
) -> Minimum:
    if is_costly and optimizer is None:
        most, flat = 3 * patience + 10 * start.size, RESOLUTION
        best, steps, arrived = by_gradients(
            objective, start, guess, max_step, max(tolerance, NEAR), most
        )
    else:
        flat = 10 * FLAT
        best, steps, arrived = _by_hessians(
            objective, start, optimizer, max_step, tolerance, patience
        )
    # The last Newton step is free, and squares the error.
    last = best.step(best.moves)
    near = max(NEAR, tolerance)
    small = (best.decrement < near) & jnp.all(jnp.abs(last) < near * np.array(max_step))
    position = best.position + jnp.where(small & (best.curvatures[0] > 100 * FLAT), last, 0.0)
    return Minimum(
        position, best.value, _inverse_hessian(best), best, steps, arrived, jnp.array(flat)
    )


@eqx.filter_custom_jvp
def _implicit(objective: Objective, start: tuple[Vector, Guess], **settings: Any) -> Minimum:
    return _search(objective, *start, **settings)


@_implicit.def_jvp
def _implicit_jvp(primals: PyTree, tangents: PyTree, **settings: Any) -> tuple[Minimum, Minimum]:
    """A minimum is differentiated by the implicit function theorem, not through the loop."""
    objective, start = primals
    found = _implicit(objective, start, **settings)
    varying, constant = eqx.partition(
        objective, jax.tree.map(lambda t: t is not None, tangents[0], is_leaf=lambda t: t is None)
    )

    def local(inputs: PyTree, position: Vector) -> tuple[Scalar, Vector, Matrix]:
        return eqx.combine(inputs, constant).derivatives(position)

    direct = jax.jvp(lambda inputs: local(inputs, found.position), (varying,), (tangents[0],))[1]
    shift = -found.inverse_hessian @ direct[1]
    bend = direct[2] + jax.jvp(lambda u: local(varying, u), (found.position,), (shift,))[1][2]
    inverse = -found.inverse_hessian @ bend @ found.inverse_hessian
    rest = jax.tree.map(lambda _: None, found[3:])
    return found, Minimum(shift, direct[0], inverse, *rest)


def minimize(
    objective: Objective,
    start: Vector,
    *,
    max_step: tuple[float, ...],
    optimizer: optax.GradientTransformation | None = None,
    tolerance: float = 1e-6,
    patience: int = PATIENCE,
    is_costly: bool = False,
    guess: Guess | None = None,
) -> Minimum:
    """Minimise until the Newton decrement is under `tolerance`; by Newton's method by default.

    If the Hessian `is_costly`, the curvature comes from gradients alone, and a `guess` helps.
    """
    settings = {
        "max_step": max_step,
        "tolerance": tolerance,
        "patience": patience,
        "is_costly": is_costly,
    }
    origin = jax.lax.stop_gradient((start, guess or Guess.none(start.size)))
    return _implicit(objective, origin, optimizer=optimizer, **settings)
