"""Paths of several states: exact for a linear model, and else by matching each substep's moments.

A state with a bound is drawn by Andersen's (2008) quadratic-exponential rule, which has the right
mean and variance and never leaves the domain, also where Feller's condition fails. The other states
take their correlation from its actual move. Prices move by their logarithms. An edge that no
range declares, as that of √(y − x), is found along each shock and kept by the same rule.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr
from jaxtyping import PRNGKeyArray

from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.jumps import draw_jump, has_jumps, intensity_at
from jaxdiff._model.structure.facts import may_be_undefined
from jaxdiff._model.structure.switches import substeps_of
from jaxdiff._model.structure.traits import from_logs, in_logs, point_of_rest, to_logs, traits
from jaxdiff._model.vector import drift_vector, each_state, ends_of, is_defined, states_of
from jaxdiff._numerics import linalg, small
from jaxdiff._numerics.interval import Interval
from jaxdiff._numerics.optimize.minimize import with_jacobian
from jaxdiff._runtime.shapes import Flag, Rows, Scalar, Square, State, Steps
from jaxdiff._runtime.tracing.batching import in_any_batch
from jaxdiff._runtime.tracing.precision import stop_gradient
from jaxdiff._simulation.schemes import after_jumps
from jaxdiff._transitions.affine.coefficients import AffineProcess
from jaxdiff._transitions.affine.linear import LinearMoments, linear_moments, stationary_moments
from jaxdiff._transitions.exact.vector_normal import is_linear

_FAR = 8.0  # in standard deviations: no shock reaches an edge beyond this
_STIFF = -0.02  # a drift's slope times a substep, at which the spread is otherwise 1% too large


def _above_zero(mean: Scalar, variance: Scalar, z: Scalar) -> Scalar:
    ratio = variance / mean**2
    inverse = 2 / jnp.clip(ratio, 1e-30, 1.5)
    shift = inverse - 1 + jnp.sqrt(inverse * (inverse - 1))
    square = (jnp.sqrt(shift) + z) ** 2 / (1 + shift)
    heavy = (ratio + 1) / 2 * (-jnp.log((ratio + 1) / 2) - log_ndtr(-z))
    return mean * jnp.maximum(jnp.where(ratio <= 1.5, square, heavy), 1e-9)


def _while_defined(model: Diffusion, y: State, new: State, t: Scalar) -> State:
    """The move stops where the coefficients end, if the states' ranges do not say where that is."""
    if not may_be_undefined(model):
        return new
    logs, (still, start, end, now) = traits(model).proportional, stop_gradient((model, y, new, t))

    def goes_on(share: Scalar) -> Flag:
        return is_defined(still, from_logs(logs, start + share * (end - start)), now)

    def halve(_: int, pair: Array) -> Array:
        return pair.at[jnp.where(goes_on(pair.mean()), 0, 1)].set(pair.mean())

    is_inside, pair = goes_on(jnp.ones(())), jnp.array([0.0, 1.0])
    share = jax.lax.cond(
        in_any_batch(~is_inside), lambda: jax.lax.fori_loop(0, 12, halve, pair), lambda: pair
    )[0]
    return jnp.where(is_inside, new, y + 0.999 * share * (new - y))


def _short_of_the_edge(model: Diffusion, y: State, move: State, t: Scalar, z: Scalar) -> Scalar:
    """A shock of the mean 0 and the variance 1, for which y + shock·move stays defined."""
    logs, (model, y, move, t) = traits(model).proportional, stop_gradient((model, y, move, t))

    def goes_on(shock: Scalar) -> Flag:
        return is_defined(model, from_logs(logs, y + shock * move), t)

    def room(sign: Scalar) -> Scalar:
        def halve(_: int, pair: Array) -> Array:
            return pair.at[jnp.where(goes_on(sign * jnp.exp(pair.mean())), 0, 1)].set(pair.mean())

        return jnp.exp(jax.lax.fori_loop(0, 10, halve, np.log([1e-12, _FAR]))[0])

    signs = jnp.array([-1.0, 1.0])
    is_near = ~jax.vmap(goes_on)(_FAR * signs).all()

    def bounded() -> Scalar:
        below, above = jax.vmap(room)(signs)
        gap, sign = jnp.minimum(below, above), jnp.where(below < above, 1, -1)
        return jnp.where(is_near, sign * (_above_zero(gap, jnp.ones(()), sign * z) - gap), z)

    return jax.lax.cond(in_any_batch(is_near), bounded, lambda: z)


def _share(pull: Array, kept: Array) -> Array:
    """What is left of a steady push, on average over a time that keeps exp(pull) of a shock."""
    return jnp.where(pull < 0, (kept - 1) / jnp.where(pull < 0, pull, -1.0), 1.0)


def substep(model: Diffusion, y: State, t: Scalar, h: Scalar, z: State) -> State:
    """In the coordinates in which proportional states are logarithms."""
    logs = traits(model).proportional
    lower, upper = np.where(logs, [[-np.inf], [np.inf]], ends_of(model))
    order = np.argsort(np.isinf(lower) & np.isinf(upper), kind="stable")

    def held(point: State) -> State:
        return jnp.clip(point, (lower + y) / 2, (upper + y) / 2)

    # Where a state pulls strongly on itself, that part of its drift is solved exactly.
    push, slopes = with_jacobian(lambda y: in_logs(model, logs, y, t)[0], y)
    pull = jnp.where(h * slopes.diagonal() < _STIFF, h * slopes.diagonal(), 0.0)
    kept = (half := jnp.exp(pull / 2)) ** 2
    middle = _while_defined(model, y, held(y + h / 2 * _share(pull / 2, half) * push), t + h / 2)
    mean, covariance = in_logs(model, logs, middle, t + h / 2)
    covariance *= _share(pull[None] + pull[:, None], kept[None] * kept[:, None])
    root, back = small.cholesky(h * covariance[np.ix_(order, order)]), np.argsort(order)
    move = _share(pull, kept) * (h * mean - pull * (middle - y))
    new = _while_defined(model, y, held(y + move), t + h)[order]
    for k, i in enumerate(order):
        shock = z[k]
        if math.isfinite(lower[i]) or math.isfinite(upper[i]):
            is_low = new[k] - lower[i] < upper[i] - new[k]
            sign, end = jnp.where(is_low, 1, -1), jnp.where(is_low, lower[i], upper[i])
            drawn = _above_zero(
                jnp.maximum(sign * (new[k] - end), 1e-150), root[k, k] ** 2, sign * shock
            )
            drawn = end + sign * jnp.minimum(drawn, (upper[i] - lower[i]) * (1 - 1e-9))
            shock = (drawn - new[k]) / jnp.maximum(root[k, k], 1e-150)
            new = (new + root[:, k] * shock).at[k].set(drawn)
        else:
            if may_be_undefined(model):
                shock = _short_of_the_edge(model, new[back], root[back, k], t + h, shock)
            new += root[:, k] * shock
    return _while_defined(model, y, new[back], t + h)


def by_moments(
    model: Diffusion, substeps: int, key: PRNGKeyArray, x0: State, dt: Steps, t0: Rows
) -> Array:
    logs, ranges = traits(model).proportional, states_of(model).values()
    typical = each_state(Interval.constrain, ranges, jnp.linspace(0.3, 0.7, len(ranges)))

    def further(y: State, row: tuple[Array, ...]) -> tuple[State, None]:
        key, t, h, z = row
        y = substep(model, y, t, h, z)
        if not has_jumps(model):
            return y, None
        x, t = from_logs(logs, y), t + h / 2
        x = after_jumps(
            key, x, h * intensity_at(model, x, t), lambda k, x: draw_jump(model, k, x, t)
        )
        return to_logs(logs, x), None

    def step(y: State, row: tuple[Array, Scalar, Scalar]) -> tuple[State, State]:
        key, dt, t0 = row
        times, lengths = substeps_of(model, typical, t0, dt, substeps)
        keys = jax.random.split(jax.random.fold_in(key, 1), times.size)
        rows = keys, times, lengths, jax.random.normal(key, (times.size, y.size))
        y = jax.lax.scan(further, y, rows)[0]
        return y, y

    rows = jax.random.split(key, t0.size), dt + 0 * t0, t0
    return from_logs(logs, jax.lax.scan(step, to_logs(logs, x0), rows)[1])


def linear_path(laws: LinearMoments, key: PRNGKeyArray, x0: State, n: int) -> Array:
    """From the normal law of each step, or one for all."""
    roots, z = jax.vmap(small.cholesky)(laws.covariance[:, 0]), jax.random.normal(key, (n, x0.size))
    rows = (
        jnp.broadcast_to(laws.slope, (n, x0.size, x0.size)),
        laws.shift + jnp.sum(roots * z[:, None], axis=2),
    )

    def step(y: State, row: tuple[Square, State]) -> tuple[State, State]:
        return (y := small.apply(row[0], y) + row[1]), y

    return jax.lax.scan(step, x0, rows)[1]


def exactly(model: Diffusion, key: PRNGKeyArray, x0: State, dt: Steps, n: int) -> Array:
    form, terms, _ = AffineProcess.of(model)
    laws = jax.vmap(lambda dt: linear_moments(terms.drift, terms.covariance[:1], dt))(
        jnp.atleast_1d(dt)
    )
    return from_logs(form.logs, linear_path(laws, key, to_logs(form.logs, x0), n))


def stationary_draw(model: Diffusion, key: PRNGKeyArray) -> State:
    """Exact for a linear model. Any other runs from its point of rest until it has forgotten it."""
    ranges = states_of(model).values()
    if is_linear(model):
        form, terms, _ = AffineProcess.of(model)
        mean, covariance, is_stable = stationary_moments(terms.drift, terms.covariance[:1])
        y = mean + small.cholesky(covariance) @ jax.random.normal(key, mean.shape)
        return jnp.where(is_stable, from_logs(form.logs, y), jnp.nan)
    rest = point_of_rest(model, jnp.zeros(len(ranges)), np.ones(len(ranges), bool), jnp.zeros(()))
    slopes = jax.jacfwd(lambda x: drift_vector(model, x, 0.0))(rest)
    is_stable = stationary_moments(jnp.vstack([rest, slopes.T]), jnp.eye(rest.size)[None])[2]
    span = stop_gradient(8 * jnp.abs(linalg.inverse(slopes)).diagonal().sum())
    return jnp.where(is_stable, by_moments(model, 2048, key, rest, span, jnp.zeros(1))[0], jnp.nan)
