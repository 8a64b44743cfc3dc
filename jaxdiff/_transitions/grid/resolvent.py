"""The grid's transition law, by inverting its Laplace transform in time.

With a constant drift in each cell, (λ − generator)u = 0 is solved exactly from node to node. If
ψ is the solution that rises and φ the one that falls, the transform of the density of Y is

    2·ψ(y₀)/ψ(y) / (ψ′/ψ − φ′/φ)(y) for y₀ ≤ y, and the same with φ(y₀)/φ(y) above.

So two sweeps serve every pair of states. On λ = w²/2dt, with w on a vertical line, the inversion
is a Gaussian integral. The line through its saddle point has no cancellation, which keeps the
density's relative accuracy far into the tails, where a matrix exponential has only noise.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float

from jaxdiff._numerics import complex
from jaxdiff._runtime.shapes import Nodes, Rows, Scalar
from jaxdiff._transitions.grid.grid import Cells, Stencil, richardson

_SPACING = 0.6
_HEIGHTS = _SPACING * np.arange(18)
LINES = np.array([3.0, 9.0, 15.0])  # a line serves moves within 3 standard deviations of it


def _sweeps(cells: Array, beyond: Float[Array, " 2"], rates: Array) -> tuple[Array, Array]:
    """log ψ and log φ at the nodes, and ψ′/ψ and −φ′/φ, with the axes (node, side, λ).

    The rows of `cells` are each cell's width, drift and rate of killing.
    """
    sides = jnp.stack([cells, cells[:, ::-1] * np.array([[1], [-1], [1]])], axis=-1)

    def cross(state: tuple[Array, Array], cell: Array) -> tuple[Any, tuple[Array, Array]]:
        log, slope = state
        width, m, killing = cell[:, :, None]
        twice = 2 * (rates[None] + killing)
        root = complex.sqrt(m**2 + twice)
        larger = root + jnp.abs(m)
        # root − m, which must not cancel: next to a boundary m is huge.
        growth = jnp.where(m > 0, twice * complex.inverse(larger), larger)
        mixing = -0.5 * complex.expm1(-2 * root * width) * complex.inverse(root)
        gain = 1 + (slope - growth) * mixing
        slope += mixing * (twice - slope * (slope + 2 * m)) * complex.inverse(gain)
        state = log + growth * width + complex.log(gain), slope
        return state, state

    def by_node(start: Array, rest: Array) -> Array:
        whole = jnp.concatenate([start[None], rest])
        return jnp.stack([whole[:, 0], whole[::-1, 1]], axis=1)

    slope = 2 * beyond[:, None] * rates[None]
    first = jnp.zeros_like(slope), slope
    logs, slopes = jax.lax.scan(cross, first, sides.swapaxes(0, 1))[1]
    return by_node(first[0], logs), by_node(first[1], slopes)


class Transform(NamedTuple):
    """The Laplace transform at the nodes, along each line of w."""

    w: Complex[Array, "lines heights"]  # (line, height)
    dt: Scalar
    distance: Nodes  # Y at the nodes, in standard deviations
    logs: Complex[Array, "nodes 2 rates"]
    slopes: Complex[Array, "nodes 2 rates"]

    @classmethod
    def of(cls, fine: Cells, killing: Nodes, dt: Scalar, lines: Array) -> "Transform":
        """From a bisected grid, at every other node."""
        w = lines[:, None] + 1j * _HEIGHTS[None]
        coarse = fine.merged()
        drifts = fine.rise / (2 * fine.width), jnp.repeat(coarse.rise / (2 * coarse.width), 2)
        # Two halves with one drift are the coarse cell, so both grids share one compiled sweep.
        cells = jnp.stack([jnp.stack([fine.width, m, killing]) for m in drifts])
        both = jax.vmap(_sweeps, (0, None, None))(cells, fine.beyond, w.ravel() ** 2 * (0.5 / dt))
        distance = jnp.append(0.0, jnp.cumsum(coarse.width)) / jnp.sqrt(dt)
        return cls(w, dt, distance, *(richardson(v[1, ::2], v[0, ::2]) for v in both))

    def invert(self, start: Stencil, end: Stencil, upward: Array, tail: bool = False) -> Rows:
        """The log-density of Y, or with `tail` the log-probability of lying beyond the end."""
        log_w = complex.log(self.w)
        at_end = -complex.log(self.slopes.sum(1, keepdims=True) / 2) - self.logs
        if tail:
            at_end += complex.log(self.slopes[:, ::-1] * self.dt) - 2 * log_w.reshape(1, 1, -1)
        side = jnp.where(upward, 0, 1)[:, None]

        def along(line: Array | slice, heights: slice) -> Array:
            def read(stencil: Stencil, table: Array) -> Array:
                near = table.reshape(-1, 2, *self.w.shape)[..., heights][stencil.nodes, side, line]
                return jnp.einsum("ps,ps...->p...", stencil.weight, near)

            return read(start, self.logs) + read(end, at_end)

        # A move past the last line is moved back onto it, along the Gaussian tail.
        distance = jnp.abs(end(self.distance) - start(self.distance))
        served = jnp.minimum(distance, self.w[-1, 0].real + 3)
        excess, kernel = (distance - served)[:, None], self.w**2 / 2 + log_w

        # On the real axis the saddle point is the minimum.
        bounds = (
            along(slice(None), slice(1))[..., 0] + kernel[None, :, 0] + excess * self.w[None, :, 0]
        )
        line = jnp.argmin(bounds.real, axis=1)
        terms = along(line[:, None], slice(None)) + kernel[line] + excess * self.w[line]
        peak = jax.lax.stop_gradient(terms[:, 0].real)
        values = 1 + complex.expm1(terms - peak[:, None])
        total = values.real.sum(1) - values[:, 0].real / 2
        # A drift of many standard deviations per step outruns the line: no number, not a wrong one.
        total = jnp.where(jnp.abs(values[:, -1]) < 1e-5 * total, total, jnp.nan)
        return (
            peak + jnp.log(total * _SPACING / (math.pi * self.dt)) + (served**2 - distance**2) / 2
        )
