"""The generator on a grid, for densities, moments and prices alike.

In Y = ∫dx/σ the generator is ½ d²/dy² + m d/dy. The grid holds m at its average across each
cell. That is exact for the scale and the speed of the process at the nodes, so boundaries and
strong drifts need no special case. The error is of second order in the cell's width, and
Richardson's rule on a grid and its bisection removes that term.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._model.diffusion import (
    Diffusion,
    domain,
    drift,
    unit_diffusion,
    volatility,
    with_slope,
)
from jaxdiff._numerics.quadrature import gauss_legendre
from jaxdiff._numerics.special import exprel
from jaxdiff._runtime.shapes import Floats, Nodes, Scalar
from jaxdiff._runtime.tracing.precision import stop_gradient

MARCH_STEPS = 48
_UNLIKELY = 18.0  # a path leaves the grid with a probability under e^(−18)
_STENCIL = 6
_THINNEST, _THINS_WITHIN = 10.0, 10.0  # times the usual spacing; standard deviations


def _march(model: Diffusion, start: Array, sign: Scalar, dt: Scalar, t0: Scalar) -> Array:
    """Points of the unbounded coordinate, out from `start` to where paths do not get within `dt`.

    The chance of getting there is at most exp(λ·dt − ∫(√(m² + 2λ) − m) dy), for any λ > 0.
    """
    longest = jnp.where(domain(model).bounded, 0.4, jnp.inf)
    times = t0 + dt * np.array([0.0, 0.3, 0.6, 1.0])

    def stride(line: Floats) -> Array:
        slope, m = unit_diffusion(model, jnp.full(4, line), jnp.ones(()), times)
        rate = slope * (jnp.sqrt(m**2 + 2 * _UNLIKELY / dt) - sign * m)
        return jnp.minimum(2 * _UNLIKELY / MARCH_STEPS / jnp.min(rate), longest)

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        line, length = state
        ahead = line + sign * length
        following = stride(ahead)
        fine = following > length / 3  # not so after a leap into a wall of drift, or into NaN
        line = jnp.where(fine, ahead, line)
        return (line, jnp.where(fine, following, length / 3)), line

    return jax.lax.scan(step, (start, stride(start)), length=MARCH_STEPS)[1]


def margins(model: Diffusion, ends: Float[Array, " 2"], dt: Scalar, t0: Scalar) -> Array:
    """The march down from `ends[0]`, and the one up from `ends[1]`."""
    model, ends, dt, t0 = stop_gradient((model, ends, dt, t0))
    return jax.vmap(lambda end, sign: _march(model, end, sign, dt, t0))(
        ends, jnp.array([-1.0, 1.0])
    )


def lay_out(
    model: Diffusion,
    low: Scalar,
    high: Scalar,
    cells: int,
    dt: Scalar,
    t: Scalar,
    core: Float[Array, " 2"] | None = None,
) -> Nodes:
    """Nodes between two points of the unbounded coordinate.

    Some are spread evenly in Y, and the rest evenly in the coordinate, which follows the drift's
    singularity into a boundary. Beyond a `core` they thin out.
    """
    model, low, high, dt, t = stop_gradient((model, low, high, dt, t))
    fine = jnp.linspace(low, high, 4 * cells + 1)
    slope = unit_diffusion(model, (fine[1:] + fine[:-1]) / 2, jnp.ones(()), t)[0]
    deviations = slope / jnp.sqrt(dt)
    even = jnp.maximum(0.3 * deviations.mean(), 1.0 * domain(model).bounded)
    share = jnp.append(0.0, jnp.cumsum(deviations + even))
    if core is not None:
        first, last = jnp.interp(stop_gradient(core), fine, share)
        beyond = jnp.abs(share - jnp.clip(share, first, last))[1:] * (fine[1] - fine[0])
        thinning = 1 + (_THINNEST - 1) * jnp.tanh((beyond / _THINS_WITHIN) ** 2)
        share = jnp.append(0.0, jnp.cumsum((deviations + even) / thinning))
    return jnp.interp(jnp.linspace(0, share[-1], cells + 1), share, fine)


def bisect(nodes: Nodes) -> Nodes:
    middles = (nodes[1:] + nodes[:-1]) / 2
    return jnp.append(jnp.stack([nodes[:-1], middles], axis=1).ravel(), nodes[-1])


def richardson(coarse: Array, fine: Nodes) -> Array:
    return fine + (fine - coarse) * (1 / 3)


class Stencil(NamedTuple):
    """Interpolation from the nodes to some points."""

    nodes: Nodes
    weight: Array

    @classmethod
    def of(cls, nodes: Nodes, points: Array) -> "Stencil":
        first = jnp.clip(jnp.searchsorted(nodes, points) - _STENCIL // 2, 0, nodes.size - _STENCIL)
        windows = np.arange(nodes.size - _STENCIL + 1)[:, None] + np.arange(_STENCIL)[None]
        # Lagrange's weights. Spelt-out products are much quicker to differentiate than jnp.prod.
        others = [nodes[np.roll(windows, k, axis=1)] for k in range(1, _STENCIL)]
        scales: Any = math.prod(nodes[windows] - other for other in others)
        index = first[:, None] + np.arange(_STENCIL)[None]
        offsets = points[:, None] - nodes[index]
        products = math.prod(jnp.roll(offsets, k, axis=1) for k in range(1, _STENCIL))
        return cls(index, products / scales[first])

    def __call__(self, values: Array) -> Array:
        """Along the first axis of `values`."""
        return jnp.einsum("ps,ps...->p...", self.weight, values[self.nodes])


def integrals(model: Diffusion, start: Array, end: Array, t: Scalar, points: int = 2) -> Array:
    """∫dx/σ and ∫2μ/σ² dx between points of the unbounded coordinate."""
    states = domain(model)
    line, weights = gauss_legendre(start, end, points)
    x = states.constrain(line)
    sigma = volatility(model, x, t)
    dy = weights * states.stretch(line) / sigma
    return jnp.stack([dy, 2 * drift(model, x, t) / sigma * dy]).sum(-1)


def log_speed_factor(model: Diffusion, line: Floats, t: Any = 0.0) -> Floats:
    """The speed density in the unbounded coordinate is this factor times exp ∫2μ/σ² dx."""
    states = domain(model)
    return jnp.log(states.stretch(line)) - 2 * jnp.log(volatility(model, states.constrain(line), t))


def speed_slope(model: Diffusion, line: Floats, t: Any = 0.0) -> Floats:
    """The derivative of the log speed density."""
    states = domain(model)
    x = states.constrain(line)
    pull = 2 * drift(model, x, t) * states.stretch(line) / volatility(model, x, t) ** 2
    return pull + with_slope(lambda line: log_speed_factor(model, line, t), line)[1]


class Cells(NamedTuple):
    """The diffusion part of the generator, at one time."""

    width: Float[Array, " cells"]  # in Y
    rise: Float[Array, " cells"]  # of the log speed density across the cell: 2·m·width
    beyond: Float[Array, " 2"]  # the speed measure past each end, over its density there

    @classmethod
    def of(cls, model: Diffusion, nodes: Nodes, t: Scalar) -> "Cells":
        width, pull = integrals(model, nodes[:-1], nodes[1:], t)
        log_sigma = jnp.log(volatility(model, domain(model).constrain(nodes), t))
        rise = pull - jnp.diff(log_sigma)

        # Toward a boundary the speed density is a power of the state, which is easy to integrate.
        # Where its mass is infinite, the boundary absorbs.
        ends = nodes[np.array([0, -1])]
        decay = np.array([1, -1]) * speed_slope(model, ends, t)
        slope = domain(model).stretch(ends) / jnp.exp(log_sigma[np.array([0, -1])])
        return cls(width, rise, slope / jnp.maximum(decay, 1e-9))

    def merged(self) -> "Cells":
        """The cells of the grid that was bisected to give these."""
        width, rise = (v[::2] + v[1::2] for v in (self.width, self.rise))
        return Cells(width, rise, self.beyond)

    def chain(self) -> tuple[Array, Array, Array]:
        """A Markov chain on the nodes: its rates down and up, and each node's length in Y."""
        rise = jnp.clip(self.rise, -500, 500)
        lower_share = exprel(-rise, 2) / exprel(-rise)
        length = jnp.append(self.width * lower_share, self.beyond[1])
        length += jnp.append(self.beyond[0], self.width * (1 - lower_share))
        down = jnp.append(0.0, 0.5 / (self.width * exprel(rise)))
        up = jnp.append(0.5 / (self.width * exprel(-rise)), 0.0)
        return down / length, up / length, length


def likely_points(
    model: Diffusion, x: Scalar, x0: Scalar, dt: Scalar, t0: Scalar
) -> tuple[Array, Array]:
    """Points and weights for an integral over where the diffusion goes from x0, split at x."""
    states = domain(model)
    ends = jnp.sort(states.unconstrain(jnp.stack([x, x0])))
    down, up = margins(model, ends, dt, t0)[:, 3::4]
    edges = jnp.concatenate([down[::-1], jnp.linspace(ends[0], ends[1], 7), up])
    line, weights = (v.ravel() for v in gauss_legendre(edges[:-1], edges[1:], 5))
    return states.constrain(line), weights * states.stretch(line)


def integrated_tails(
    model: Diffusion, log_density: Callable[[Floats], Floats], x: Scalar, *start: Array
) -> Array:
    """A density's integral below x and above it, for the start x0, dt and t0."""
    points, weights = likely_points(model, x, *start)
    mass = weights * jnp.exp(log_density(points))
    return jnp.stack([mass @ (points < x), mass @ (points >= x)])
