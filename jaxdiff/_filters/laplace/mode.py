"""The most likely shocks of a hidden path, and the curvature there, in time linear in its length.

Newton's method solves the conditions of a minimum under the constraint that the states follow from
the shocks. Its matrix is factored by Riccati's recursion, from the last stage to the first. Steps
are taken with that recursion's feedback, which keeps an unstable path near the data.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from jaxdiff._filters.laplace.forward import convex
from jaxdiff._filters.laplace.path import HiddenPath
from jaxdiff._numerics import small
from jaxdiff._runtime.shapes import Count, Flag, Scalar, Square, State

_MOST_STEPS = 100
_ARRIVED = 1e-8  # twice the log-density that is left to gain, before one last step
_ROUNDING = 1e-5  # from here on, a step is taken whatever the cost says


class Point(NamedTuple):
    """After each stage. `pulls` are Lagrange's multipliers."""

    states: Float[Array, "stages states"]
    shocks: Float[Array, "stages shocks"]
    pulls: Float[Array, "stages states"]


class Factors(NamedTuple):
    """For each stage. Given the state before it, its shocks are normal."""

    by_state: Array  # the slopes of the move
    by_shock: Array
    curved: Array  # the move's own curvature in both, along the pull
    bend: Array  # in the state after it, of the cost from there on
    feedback: Array  # of the shocks' mean, on the state before it
    covariance: Array  # of the shocks
    pivots: Array  # of their precision


def before(states: Array) -> Array:
    return jnp.concatenate([states[:1], states[:-1]])  # the first stage does not read it


def cost_of(path: HiddenPath, states: Array, shocks: Array) -> Scalar:
    seen = jax.vmap(path.cost())(path.by_date(states)[:, -1], path.dates)
    return seen.sum() + jnp.sum(shocks**2) / 2


def _conditions(path: HiddenPath, point: Point) -> Point:
    """They are all zero at the mode."""

    def lagrangian(point: Point) -> Scalar:
        moved = jax.vmap(path.move)(before(point.states), point.shocks, path.rows)
        return cost_of(path, *point[:2]) + jnp.sum(point.pulls * (moved - point.states))

    return jax.grad(lagrangian)(point)


def factored(path: HiddenPath, point: Point, is_exact: Flag | bool = True) -> Factors:
    """Unless it `is_exact`, the matrix is made positive definite, as by Gauss and Newton."""
    size, own = path.size, jnp.diag(1.0 * (np.arange(path.size + path.shocks) >= path.size))

    def of_stage(both: Array, pull: State, row: PyTree) -> tuple[Array, Array]:
        def move(v: Array) -> State:
            return path.move(v[:size], v[size:], row)

        if path.stages == 1:  # it is linear
            return jnp.hstack(row[1:]), jnp.zeros((1, 1))
        slopes = jax.jacfwd(move)
        bend, value = jax.jacfwd(
            lambda v: (small.apply(slopes(v).T, pull), slopes(v)), has_aux=True
        )(both)
        return value, is_exact * bend

    def back(bend: Square, row: tuple[Array, Array, Square]) -> tuple[Square, Factors]:
        slopes, curved, seen = row
        bend += seen
        whole = own + curved + small.product(small.product(slopes.T, bend), slopes)
        right = jnp.hstack([whole[size:, :size], np.eye(path.shocks)])
        solved, pivots = small.solve(whole[size:, size:], right)
        feedback, covariance = -solved[:, :size], solved[:, size:]
        earlier = whole[:size, :size] + small.product(whole[:size, size:], feedback)
        found = Factors(
            slopes[:, :size], slopes[:, size:], curved, bend, feedback, covariance, pivots
        )
        return (earlier + earlier.T) / 2, found

    seen = jax.vmap(jax.hessian(path.cost()))(path.by_date(point.states)[:, -1], path.dates)
    seen = seen if is_exact is True else jnp.where(is_exact, seen, jax.vmap(convex)(seen))
    seen = jnp.pad(seen[:, None], ((0, 0), (path.stages - 1, 0), (0, 0), (0, 0)))
    moves = jax.vmap(of_stage)(
        jnp.hstack([before(point.states), point.shocks]), point.pulls, path.rows
    )
    rows = *moves, seen.reshape(-1, size, size)
    return jax.lax.scan(back, jnp.zeros((size, size)), rows, reverse=True)[1]


def _backward(factors: Factors, conditions: Point) -> tuple[Array, Array, Array]:
    """For each stage: the step of its shocks, the slope of the later cost, and what that gains."""

    def back(slope: State, row: tuple[Factors, Point]) -> tuple[State, tuple[Array, Array, Array]]:
        stage, (by_state, by_shock, gap) = row
        slope += by_state
        moved = slope + small.apply(stage.bend, gap)
        by_shock += small.apply(stage.by_shock.T, moved)
        step = -small.apply(stage.covariance, by_shock)
        earlier = small.apply(stage.by_state.T, moved) + small.apply(stage.feedback.T, by_shock)
        return earlier, (step, slope, -jnp.sum(step * by_shock))

    last = jnp.zeros(conditions.states.shape[1])
    return jax.lax.scan(back, last, (factors, conditions), reverse=True)[1]


def _newton_step(factors: Factors, conditions: Point) -> Point:
    """It is linear in the conditions."""

    def onward(change: State, row: tuple[Factors, State, Array, State]) -> tuple[State, Point]:
        stage, gap, step, slope = row
        shocks = step + small.apply(stage.feedback, change)
        change = gap + small.apply(stage.by_state, change) + small.apply(stage.by_shock, shocks)
        return change, Point(change, shocks, slope + small.apply(stage.bend, change))

    rows = factors, conditions.pulls, *_backward(factors, conditions)[:2]
    return jax.lax.scan(onward, jnp.zeros(conditions.states.shape[1]), rows)[1]


def _followed(path: HiddenPath, old: Point, factors: Factors, steps: Array, slopes: Array) -> Point:
    """The path that these steps of the shocks lead to, with feedback."""

    def onward(state: State, row: tuple[PyTree, State, Array, Array]) -> tuple[State, Any]:
        shocks = row[2] + small.apply(row[3], state - row[1])
        return (state := path.move(state, shocks, row[0])), (state, shocks)

    rows = path.rows, before(old.states), old.shocks + steps, factors.feedback
    states, shocks = jax.lax.scan(onward, old.states[0], rows)[1]
    return Point(
        states,
        shocks,
        old.pulls + slopes + jax.vmap(small.apply)(factors.bend, states - old.states),
    )


class _Search(NamedTuple):
    point: Point
    cost: Scalar  # infinite while the states do not follow from the shocks
    is_exact: Flag  # whether the next step is tried with the true curvature
    steps: Count
    has_arrived: Flag


@eqx.filter_custom_jvp
def mode(path: HiddenPath, guess: Float[Array, "dates states"]) -> Point:
    """From a guess of the coordinates at each date. It is NaN if the search fails."""

    def advance(search: _Search) -> _Search:
        factors = factored(path, search.point, search.is_exact)
        steps, slopes, gains = _backward(factors, _conditions(path, search.point))
        is_convex, gain = jnp.all(factors.pivots > 0), gains.sum()
        is_near = search.is_exact & is_convex & (gain < _ROUNDING)

        def attempt(tried: tuple[Scalar, Point, Scalar]) -> tuple[Scalar, Point, Scalar]:
            point = _followed(path, search.point, factors, tried[0] * steps, tried[0] * slopes)
            return tried[0] / 4, point, cost_of(path, *point[:2])

        def goes_on(tried: tuple[Scalar, Point, Scalar]) -> Flag:
            return is_convex & ~(tried[2] < search.cost + is_near) & (tried[0] > 1e-4)

        untried = jnp.ones(()), search.point, jnp.full((), jnp.inf)
        _, point, cost = jax.lax.while_loop(goes_on, attempt, untried)
        is_better = cost < search.cost + is_near
        point, cost = jax.tree.map(
            lambda new, old: jnp.where(is_better, new, old), (point, cost), search[:2]
        )
        count = jnp.where(is_better | search.is_exact, search.steps + 1, _MOST_STEPS)
        return _Search(point, cost, is_better, count, is_near & is_better & (gain < _ARRIVED))

    states, no = jnp.repeat(guess, path.stages, axis=0), jnp.array(False)
    first = Point(states, jnp.zeros((len(states), path.shocks)), jnp.zeros_like(states))
    end = jax.lax.while_loop(
        lambda search: ~search.has_arrived & (search.steps < _MOST_STEPS),
        advance,
        _Search(first, jnp.array(jnp.inf), no, jnp.array(0), no),
    )
    return jax.tree.map(lambda v: jnp.where(end.has_arrived, v, jnp.nan), end.point)


@mode.def_jvp
def _mode_jvp(primals: PyTree, tangents: PyTree) -> tuple[Point, Point]:
    """By the implicit function theorem, to every order."""
    path, found = primals[0], mode(*primals)
    change = eqx.filter_jvp(lambda path: _conditions(path, found), (path,), tangents[:1])[1]
    change = Point(*(0 * v if t is None else t for t, v in zip(change, found, strict=True)))
    return found, _newton_step(factored(path, found), change)


def log_integral(path: HiddenPath, point: Point, factors: Factors) -> Scalar:
    """Laplace's approximation to the log-likelihood."""
    return -cost_of(path, *point[:2]) - jnp.log(factors.pivots).sum() / 2


def covariances(factors: Factors) -> Float[Array, "stages states states"]:
    """Of the states around the mode."""

    def onward(covariance: Square, stage: Factors) -> tuple[Square, Square]:
        slope = stage.by_state + small.product(stage.by_shock, stage.feedback)
        added = small.product(small.product(stage.by_shock, stage.covariance), stage.by_shock.T)
        return (
            covariance := small.product(small.product(slope, covariance), slope.T) + added
        ), covariance

    return jax.lax.scan(onward, jnp.zeros_like(factors.bend[0]), factors)[1]
