"""The conditional moments of an affine process whose coefficients move with time."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from jaxdiff._model.closed_forms import closed_forms
from jaxdiff._model.covariates import declared, during, held, pieces_of
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.jumps import rates_at
from jaxdiff._model.structure.facts import (
    is_gaussian_in_time,
    is_smooth_in_time,
    uses_time,
)
from jaxdiff._model.vector import states_of
from jaxdiff._numerics.quadrature import cut_at_breaks
from jaxdiff._numerics.special import exprel
from jaxdiff._runtime.shapes import Count, Floats, Real, Scalar, State, Steps
from jaxdiff._runtime.tracing.batching import in_any_batch
from jaxdiff._runtime.tracing.precision import stop_gradient
from jaxdiff._transitions.affine.linear import LinearMoments, linear_moments
from jaxdiff._transitions.exact.autoregression import Autoregression

Terms = tuple[Array, Array]  # of the drift and of the covariance: a constant, and then the slopes
_NODES = 0.5 + np.array([-1, 1]) * 3**0.5 / 6
_WEIGHTS = 0.25 + np.array([[1, -1], [-1, 1]]) * 3**0.5 / 6
_PANELS = 4  # in a stretch
_MOST_STRETCHES = 64


def terms_around(process: Diffusion, x: State, t: Real, *, varying: bool) -> Terms:
    """The drift, and if `varying` the covariance too, as affine functions around a state."""
    values, slopes = jax.vmap(
        lambda v: jax.jvp(lambda x: rates_at(process, x, t), (x,), (v,)), out_axes=(None, 0)
    )(jnp.eye(x.size))
    drift, covariance = (
        jnp.concatenate([(value - jnp.tensordot(x, slope, 1))[None], slope])
        for value, slope in zip(values, slopes, strict=True)
    )
    return drift, covariance if varying else values[1][None]


def standing_still(terms: Terms) -> LinearMoments:
    size = terms[0].shape[1]
    return LinearMoments(jnp.zeros(size), jnp.eye(size), jnp.zeros(terms[1].shape))


def over_panels(terms_at: Callable[[Scalar], Terms], edges: Floats) -> LinearMoments:
    """By the commutator-free Magnus rule of order 4: two constant flows for each panel."""

    def flows(t: Scalar, h: Scalar) -> Terms:
        drift, covariance = jax.vmap(terms_at)(t + h * _NODES)
        return h * jnp.tensordot(_WEIGHTS, drift, 1), h * jnp.tensordot(_WEIGHTS, covariance, 1)

    def follow(earlier: LinearMoments, terms: Terms) -> tuple[LinearMoments, None]:
        return earlier.then(linear_moments(*terms, jnp.ones(()), 6)), None

    each = jax.vmap(flows)(edges[:-1], jnp.diff(edges))
    each = jax.tree.map(lambda v: v.reshape(-1, *v.shape[2:]), each)
    return jax.lax.scan(follow, standing_still((each[0][0], each[1][0])), each)[0]


@functools.cache
def _gauss_rule(count: int = 12) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1), and the weights of the integral from each node to 1."""
    z, weights = legendre.leggauss(count)
    integrals = legendre.legint(np.linalg.inv(legendre.legvander(z, count - 1)), lbnd=1)
    return (z + 1) / 2, weights / 2, -legendre.legval(z, integrals).T / 2


def _of_one_state(terms_at: Callable[[Scalar], Terms], t: Scalar, span: Scalar) -> LinearMoments:
    """Its flows commute, so Gauss's rule gives them to a far higher order than Magnus's."""
    nodes, shares, remaining = _gauss_rule()
    drift, variance = jax.vmap(terms_at)(t + span * nodes)
    (push, speed), weights = drift[..., 0].T, span * shares
    decay = jnp.exp(span * (remaining @ speed))
    found = (
        weights @ (decay * push),
        jnp.exp(weights @ speed),
        weights @ (decay**2 * variance.ravel()),
    )
    return LinearMoments(*(v.reshape((1,) * k) for k, v in enumerate(found, 1)))


def _error(coarse: LinearMoments, fine: LinearMoments, typical: State | float) -> Scalar:
    """As a multiple of what is tolerated. The finer one's own error is a fifteenth of it."""
    variances = jnp.abs(jnp.diagonal(fine.covariance, axis1=1, axis2=2))
    tolerated = LinearMoments(
        1e-4 * jnp.sqrt(variances[0])
        + 1e-6 * jnp.abs(fine.shift)
        + 1e-9 * jnp.max(jnp.abs(typical)),
        1e-6 * (1 + jnp.abs(fine.slope)),
        1e-4 * (jnp.sqrt(variances[:, :, None] * variances[:, None]) + jnp.abs(fine.covariance)),
    )
    ratios = jax.tree.map(
        lambda a, b, c: jnp.max(abs(a - b) / (c + 1e-300)), coarse, fine, tolerated
    )
    return jnp.stack(ratios).max()


def moments_in_time(
    terms_at: Callable[[Scalar], Terms],
    t0: Scalar,
    span: Scalar,
    *,
    is_smooth: bool,
    typical: State | float = 0.0,
) -> LinearMoments:
    """On as many panels as the span needs. They are NaN if the most that we afford are too few.

    Without a diffusion, a `typical` state says how small a push is too small to matter.
    """
    still = standing_still(jax.eval_shape(terms_at, t0))

    def further(earlier: LinearMoments, i: Count, count: Count) -> LinearMoments:
        edges = t0 + span * jnp.minimum((i + np.linspace(0, 1, _PANELS + 1)) / count, 1.0)
        if is_smooth and still.covariance.size == 1:
            return earlier.then(_of_one_state(terms_at, edges[0], edges[-1] - edges[0]))
        edges = edges if is_smooth else cut_at_breaks(terms_at, edges)
        return earlier.then(over_panels(terms_at, edges))

    def double(state: tuple[Count, LinearMoments, Scalar]) -> tuple[Count, LinearMoments, Scalar]:
        # Nested panels could err alike on a short pulse, whose two ends lie in one of them.
        count = jnp.maximum(2 * state[0], 1) if is_smooth else jnp.maximum(2 * state[0] + 1, 7)
        fine = jax.lax.fori_loop(0, count, lambda i, v: stop_gradient(further(v, i, count)), still)
        return count, fine, jnp.where(state[0] > 0, _error(state[1], fine, typical), jnp.inf)

    count, _, error = jax.lax.while_loop(
        lambda state: (state[2] > 1) & (2 * state[0] <= _MOST_STRETCHES),
        double,
        (jnp.array(0), still, jnp.array(jnp.inf)),
    )

    # A loop of unknown length has no gradient, so this one skips the stretches that are not needed.
    @jax.checkpoint
    def step(earlier: LinearMoments, i: Count) -> tuple[LinearMoments, None]:
        is_needed = in_any_batch(i < count)
        return jax.lax.cond(is_needed, lambda: further(earlier, i, count), lambda: earlier), None

    found = jax.lax.scan(step, still, jnp.arange(_MOST_STRETCHES))[0]
    return jax.tree.map(lambda v: v * jnp.where(error < 100, 1.0, jnp.nan), found)


Flow = Callable[[Diffusion, LinearMoments | None, Scalar, Scalar], LinearMoments]


def over_pieces(
    flow: Flow, step: Diffusion, before: LinearMoments | None, t: Scalar, span: Scalar
) -> LinearMoments:
    """`flow(model, what went before, t, span)`, for each piece of a step whose covariates hold."""
    if (edges := pieces_of(step, t, span)) is None:
        return flow(step, before, t, span)

    def piece(earlier: LinearMoments | None, ends: Floats) -> LinearMoments:
        return flow(held(step, ends.mean()), earlier, ends[0], ends[1] - ends[0])

    def follow(so_far: LinearMoments, ends: Floats) -> tuple[LinearMoments, None]:
        return so_far.then(piece(so_far if before is None else before.then(so_far), ends)), None

    shapes = jax.eval_shape(piece, before, edges[:2])
    still = standing_still((shapes.slope, shapes.covariance))
    return jax.lax.scan(follow, still, jnp.column_stack([edges[:-1], edges[1:]]))[0]


def gaussian_moments(
    process: Diffusion, span: Scalar, extended: Callable[[Terms], Terms] = lambda terms: terms
) -> LinearMoments:
    """Of a Gaussian process that is free of time, with terms that may be `extended` by states.

    The shift is linear in the drift's constant, which is where covariates mostly enter. So under
    `vmap` over steps, all the other work is done once.
    """
    size, t = len(states_of(process)), jnp.zeros(())
    push, variance = rates_at(process, jnp.zeros(size), t)
    slopes = jax.jacfwd(lambda x: rates_at(process, x, t)[0])(jnp.zeros(size)).T
    if extended((jnp.zeros((size + 1, size)), variance[None]))[0].shape[1] == 1:
        growth = slopes * span
        spread = variance * span * exprel(2 * growth)
        return LinearMoments(push * span * exprel(growth[0]), jnp.exp(growth), spread[None])

    def pushed(unit: State) -> LinearMoments:
        return linear_moments(*extended((jnp.vstack([unit, slopes]), variance[None])), span)

    shifts, slope, covariance = jax.vmap(pushed)(jnp.eye(size))
    return LinearMoments(jnp.sum(push[:, None] * shifts, axis=0), slope[0], covariance[0])


def is_found_normal(model: Diffusion) -> bool:
    """Whether its code shows a normal law, for which it has no formula of its own."""
    return not closed_forms(model).law and is_gaussian_in_time(model)


def is_integrated(model: Diffusion) -> bool:
    """Whether its law is normal, with moments that take an integral over time or covariates."""
    return (uses_time(model) or bool(declared(model))) and is_found_normal(model)


def integrated(model: Diffusion, dt: Steps, t0: Steps) -> LinearMoments:
    """The moments of such a model, with a first axis for the steps."""
    origin = jnp.zeros(len(states_of(model)))

    def flow(own: Diffusion, _: LinearMoments | None, t: Scalar, span: Scalar) -> LinearMoments:
        if not uses_time(own):
            return gaussian_moments(own, span)
        terms_at = functools.partial(terms_around, own, origin, varying=False)
        return moments_in_time(terms_at, t, span, is_smooth=is_smooth_in_time(own))

    def one(dt: Scalar, t0: Scalar) -> LinearMoments:
        return over_pieces(flow, during(model, t0), None, t0, dt)

    t0 = jnp.broadcast_to(t0, jnp.broadcast_shapes(jnp.shape(dt), jnp.shape(t0), (1,)))
    if jnp.ndim(dt):
        return jax.vmap(one)(jnp.broadcast_to(dt, t0.shape), t0)
    return jax.vmap(one, (None, 0))(dt, t0)


def normal_law(model: Diffusion, dt: Steps, t0: Steps) -> Autoregression:
    """Of one state, for a model that `is_found_normal`."""
    if is_integrated(model):
        return Autoregression(*(moment.ravel() for moment in integrated(model, dt, t0)))
    return steady_normal_law(model, dt)


def steady_normal_law(model: Diffusion, dt: Steps) -> Autoregression:
    """For one that is free of time, with any covariates held."""

    def moments(span: Scalar) -> tuple[Scalar, ...]:
        return tuple(moment.reshape(()) for moment in gaussian_moments(model, span))

    return Autoregression(*jnp.vectorize(moments)(dt))
