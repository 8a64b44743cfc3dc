"""Discretisation schemes (Kloeden and Platen, 1992, chapter 10), with derivatives by autodiff.

A step that leaves the domain is not reset to the boundary, which would bias the mean upward. The
state stays outside, where it moves by the drift at the boundary alone, and is reported as being
on the boundary: full truncation, as Lord, Koekkoek and van Dijk (2010) call it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PRNGKeyArray

from jaxdiff._model.confined import confined
from jaxdiff._model.covariates import held
from jaxdiff._model.diffusion import (
    Diffusion,
    coefficient,
    derivatives_of,
    domain,
    drift,
    explained,
    with_slope,
)
from jaxdiff._model.jumps import JumpDiffusion, has_jumps
from jaxdiff._model.knots import knots_of
from jaxdiff._model.structure.switches import substeps_of
from jaxdiff._runtime.shapes import Floats, Rows, Scalar, Steps
from jaxdiff._runtime.tracing.precision import stop_gradient

SCHEMES = ("euler", "milstein", "taylor1.5")
_STIFF = -0.25  # the drift's slope times a substep, at which Taylor's spread is 0.4% too small
_MOST_JUMPS = 3
MOST_EXPECTED_JUMPS = 0.3  # in a substep; at this rate the cap above loses one jump in 1,000


def _just_inside(model: Diffusion, x: Scalar) -> Scalar:
    states = domain(model)
    ends = jnp.array([states.lower, states.upper])
    hair = jnp.fmax(jnp.abs(jnp.spacing(stop_gradient(ends))), 1e-100)
    return jnp.clip(x, ends[0] + hair[0], ends[1] - hair[1])


def _short_of_a_blow_up(model: Diffusion, x0: Scalar, x: Scalar, t: Scalar, h: Scalar) -> Scalar:
    """Beyond its knots a spline's diffusion may grow exponentially, until any scheme explodes.

    The process comes back from there within about a substep, so a path that would go stays put.
    """
    if (knots := knots_of(model)) is None:
        return x
    slope = with_slope(lambda x: coefficient(model, "diffusion", x, t), stop_gradient(x))[1]
    outward = jnp.sign(x - jnp.clip(x, knots[0], knots[-1]))
    return jnp.where((outward * slope * jnp.sqrt(h) > 0.7) & (outward * (x - x0) > 0), x0, x)


def diffuse(
    model: Diffusion, scheme: str, x: Scalar, t: Scalar, h: Scalar, dw: Scalar, dz: Scalar
) -> Scalar:
    """One substep, given the Brownian increment `dw` and its integral over time, `dz`."""
    states, at = domain(model), _just_inside(model, x)

    def diffusion(x: Floats, t: Floats) -> Array:
        return coefficient(model, "diffusion", x, t)

    a, a_x = with_slope(lambda x: drift(model, x, t), at)
    b, b_x = with_slope(lambda x: diffusion(x, t), at)
    change, turn = a * h + b * dw, jnp.zeros(())
    if scheme != "euler":
        change += b * b_x * (dw**2 - h) / 2
    if scheme == "taylor1.5":
        _, _, a_xx, a_t = derivatives_of(lambda x, t: drift(model, x, t), at, t)
        _, _, b_xx, b_t = derivatives_of(diffusion, at, t)
        higher = a_x * b * dz + (a_t + a * a_x + b**2 * a_xx / 2) * h**2 / 2
        higher += (b_t + a * b_x + b**2 * b_xx / 2) * (dw * h - dz)
        higher += b * (b * b_xx + b_x**2) * (dw**2 / 3 - h) * dw / 2
        # Within a step of a boundary these terms are singular, and no longer a correction.
        room = jnp.minimum(at - states.lower, states.upper - at)
        has_room = room > jnp.abs(b) * jnp.sqrt(h)
        change += jnp.where(has_room, higher, 0.0)
        turn = jnp.where(has_room, a_t + b**2 * a_xx / 2, 0.0)
    if scheme != "euler":
        # A series in h overshoots a strong pull, so there the drift's tangent is solved exactly.
        pull = jnp.minimum(a_x * h, _STIFF)
        share = (lost := jnp.expm1(pull)) / pull
        solved = a * h * share + turn * h**2 * (share - 1) / pull
        solved += b * dw * jnp.sqrt(share * (1 + lost / 2))
        change = jnp.where(a_x * h < _STIFF, solved, change)
    if states.bounded is False:
        return _short_of_a_blow_up(model, x, x + change, t, h)
    # The limit is for a drift that is infinite at the boundary.
    limit = jnp.where(jnp.abs(a) > 1e30, 2 * jnp.abs(x - at), jnp.inf)
    return x + jnp.where(states.contains(x), change, jnp.clip(a * h, -limit, limit))


def after_jumps(
    key: PRNGKeyArray, x: Array, expected: Scalar, draw: Callable[[PRNGKeyArray, Array], Array]
) -> Array:
    """Those of one substep. NaN if they are too frequent for it."""
    first, *keys = jax.random.split(key, _MOST_JUMPS + 1)
    left, mass = jax.random.uniform(first), jnp.exp(-expected)
    for count, key in enumerate(keys, 1):
        left, mass = left - mass, mass * expected / count
        x += jnp.where(left > 0, draw(key, x), 0.0)
    return jnp.where(expected > MOST_EXPECTED_JUMPS, jnp.nan, x)


def jump(model: JumpDiffusion, key: PRNGKeyArray, x: Scalar, t: Scalar, h: Scalar) -> Scalar:
    def draw(key: PRNGKeyArray, x: Scalar) -> Scalar:
        with explained(model, "jump_size", "a NumPyro distribution of one number"):
            return jnp.reshape(held(model, t).jump_size(_just_inside(model, x), t).sample(key), ())

    expected = coefficient(model, "jump_intensity", _just_inside(model, x), t) * h
    return after_jumps(key, x, expected, draw)


def advance(
    model: Diffusion, scheme: str, key: PRNGKeyArray, x: Scalar, t: Scalar, h: Scalar, z: Array
) -> Scalar:
    """One substep from one state, given two standard normal draws (one will do below order 1.5)."""
    x = diffuse(model, scheme, x, t, h, jnp.sqrt(h) * z[0], h**1.5 * (z[0] + z[-1] / 3**0.5) / 2)
    return jump(model, key, x, t + h / 2, h) if has_jumps(model) else x


def path(
    model: Diffusion,
    scheme: str,
    substeps: int,
    key: PRNGKeyArray,
    x0: Scalar,
    dt: Steps,
    t0: Floats,
) -> Rows:
    """The values after each of the steps `dt`, which start at the times `t0`."""
    typical = domain(model).constrain(jnp.full((), 0.3))  # at which all paths look for switches
    model = confined(model, x0, x0, jnp.sum(dt + 0 * t0), t0[0])
    states = domain(model)

    def step(x: Floats, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        key, dt, t0 = row
        times, lengths = substeps_of(model, typical, t0, dt, substeps)
        brownian, poisson = jax.random.split(key)
        z = jax.random.normal(brownian, (2 if scheme == "taylor1.5" else 1, times.size))

        def substep(x: Floats, row: tuple[Array, ...]) -> tuple[Array, None]:
            i, t, h, z = row
            return advance(model, scheme, jax.random.fold_in(poisson, i), x, t, h, z), None

        x = jax.lax.scan(substep, x, (jnp.arange(times.size), times, lengths, z.T))[0]
        return x, jnp.clip(x, states.lower, states.upper)

    return jax.lax.scan(step, x0, (jax.random.split(key, t0.size), dt + 0 * t0, t0))[1]
