"""Options on cash flows in an affine model of the short rate, by the transform.

The states at which it is exercised are taken to be a half-space (Singleton and Umantsev, 2002).
That is exact for one factor or one bond. Otherwise it is a rule that the holder could follow, and
so gives a lower bound, whose error is of the second order in the boundary's curvature.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.jumps import has_jumps
from jaxdiff._model.structure.traits import positive_states, to_logs
from jaxdiff._numerics import complex
from jaxdiff._pricing.flows import Flows, break_even, sides
from jaxdiff._runtime.shapes import Complexes, Scalar, State, Vector
from jaxdiff._runtime.tracing.precision import stop_gradient
from jaxdiff._transitions.affine.coefficients import AffineProcess, transform_of
from jaxdiff._transitions.affine.complex_riccati import solved, stepped
from jaxdiff._transitions.affine.contour import Contour, integrals, saddle
from jaxdiff._transitions.affine.linear import linear_moments
from jaxdiff._transitions.affine.riccati import bond_loadings, rates

_NODES, _DEPTH = 192, 30.0


def _exponents(model: Diffusion, y: State, time: Scalar, u: Complexes) -> tuple[Array, Array]:
    """log E[exp(−∫r + u·Y)] and its error, with the states on the last axis of u."""
    process = AffineProcess.of(model)
    form, (drift, covariance, _, rate) = process.form, process.terms
    if has_jumps(model):
        process = process._replace(jumps=transform_of(model, form.logs[0], continued=True))
    are_roots = form.is_uncoupled and all(positive_states(model)) and not any(form.logs)

    def by_formula(u: Complexes) -> tuple[Array, Array]:
        slopes, bends = jnp.diagonal(drift[1:]), jnp.einsum("iii->i", covariance[1:])
        b, area, has_exploded = solved(-rate[1:] + 0j, slopes + 0j, bends, u, time)
        parts = jnp.where(has_exploded & (u.imag == 0), jnp.nan, drift[0] * area + y * b)
        return parts.sum() - rate[0] * time, jnp.zeros((), u.dtype)

    def by_steps(u: Complexes) -> tuple[Array, Array]:
        bend = jnp.abs(covariance[1:]).sum()
        speed = jnp.abs(drift[1:]).sum() + jnp.sqrt(bend) + bend * jnp.abs(u).max()
        both = stepped(lambda b: rates(process, b, 1.0), u, time, speed)
        value, error = (v @ jnp.append(1.0, y) for v in both)
        return value, error

    one = by_formula if are_roots and not has_jumps(model) else by_steps
    values, errors = jax.vmap(one)(u.reshape(-1, y.size))
    return values.reshape(u.shape[:-1]), errors.reshape(u.shape[:-1])


def _boundary(
    process: AffineProcess, y: State, expiry: Scalar, amounts: Vector, slopes: Array
) -> tuple[State, State, State]:
    """The likeliest state at which the flows break even, the normal there, and the way to it."""
    mean, covariance = y, jnp.ones((1, 1))
    if y.size > 1:
        law = linear_moments(process.terms.drift, process.terms.covariance, expiry)
        mean, covariance = law.mean(y), law.covariance_from(y)

    def normal_at(point: State) -> State:
        return sides(amounts * jnp.exp(slopes @ point), slopes)[1]

    point = mean
    for _ in range(min(y.size, 2)):
        way = covariance @ normal_at(point)
        way /= jnp.abs(slopes @ way).max() + 1e-300
        point = mean + way * break_even(amounts * jnp.exp(slopes @ mean), slopes @ way)[0]
    return point, normal_at(point), way


def option(model: Diffusion, flows: Flows) -> Scalar:
    """The side that is out of the money is inverted, and the other follows by parity."""
    process, forward = AffineProcess.of(model), flows.values.sum()
    y = to_logs(process.form.logs, jnp.atleast_1d(flows.x))
    bonds = jax.vmap(functools.partial(bond_loadings, process))(flows.times - flows.expiry)
    amounts, slopes = (
        jnp.where(forward > 0, -1, 1) * flows.amounts * jnp.exp(bonds[:, 0]),
        bonds[:, 1:],
    )
    point, normal, way = _boundary(process, y, flows.expiry, amounts, slopes)
    # Each bond's slope is a multiple of the normal and a rest. One factor leaves no rest, and so
    # all its bonds share one transform.
    poles = slopes @ way / (normal @ way)
    rests = slopes - jnp.outer(poles, normal) if y.size > 1 else jnp.zeros((1, 1))
    given = model, y, flows.expiry, point, normal, rests

    def exponents(given: tuple, z: Complexes) -> tuple[Complexes, Complexes]:
        model, y, expiry, point, normal, rests = given
        u = rests[None] + jnp.outer(z, normal)[:, None]
        values, errors = _exponents(model, y, expiry, u)
        return values - u @ point, errors

    frozen, edge = stop_gradient((given, poles.max()))

    def envelope(z: Complexes) -> Complexes:
        each = exponents(frozen, z)[0]
        size = each.real.max(axis=1) - 2 * jnp.log(jnp.abs(z - edge))
        return jax.lax.complex(size, each.imag.mean(axis=1))

    distance, width = saddle(lambda distance: envelope(edge + distance + 0j).real, 3)
    zero = jnp.zeros(())
    path = Contour.through(envelope, edge + distance, width, (zero, zero), _NODES, _DEPTH)
    values, doubts = exponents(given, path.z)
    worth = (amounts * jnp.exp(slopes @ point))[None]
    parts = worth * complex.exp(values) * complex.inverse(path.z[:, None] - poles[None])
    paths = Contour(path.z[None], (path.weights * parts.sum(axis=1))[None], zero[None])
    found = integrals(paths, doubts.mean(axis=1)[None], zero[None], jnp.zeros(1, int))
    value, error = (v[0] for v in found)
    is_resolved = error <= 1e-6 * value + 1e-15 * jnp.abs(flows.values).sum()
    return jnp.where(is_resolved, value + jnp.where(forward > 0, forward, 0.0), jnp.nan)
