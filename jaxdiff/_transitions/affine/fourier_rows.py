"""Fourier inversion with a line of its own for each transition."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._numerics import complex
from jaxdiff._runtime.shapes import Complexes, Rows, Scalar, Steps
from jaxdiff._runtime.tracing.batching import in_any_batch
from jaxdiff._runtime.tracing.precision import stop_gradient
from jaxdiff._transitions.affine.coefficients import AffineProcess
from jaxdiff._transitions.affine.contours import Ladder
from jaxdiff._transitions.affine.riccati import exponents

_CHUNK = 64
_DEPTH = 32.0
_TOLERANCE = 1e-6


def _windows(count: int) -> np.ndarray:
    """The trapezoid weights, faded out smoothly at two places, by chunk.

    Next to a boundary the transform falls only as a power. Where the two sums agree, both hold.
    """
    share = np.arange(count) / count
    weights = np.vectorize(math.erfc)((share - np.array([[0.78], [0.6]])) / 0.045) / 2
    weights[:, 0] /= 2
    return weights.reshape(2, -1, _CHUNK).transpose(1, 2, 0)


def invert(
    process: AffineProcess, y: Rows, y0: Rows, dt: Steps, nodes: int, points: int, *, tail: bool
) -> tuple[Rows, Rows]:
    """The log-density, or the log-probability beyond y on the side of the tilt; and that tilt.

    It is NaN where `nodes` are too few, or where rounding swamps the result.
    """
    by_row, typical = 0 if dt.ndim else None, jnp.mean(y0)

    def line(y: Scalar, y0: Scalar, dt: Scalar) -> tuple[Scalar, Scalar]:
        return Ladder.of(process, typical, dt, points).line(y[None], y0, _DEPTH)

    def logs(u: Complexes, y: Scalar, y0: Scalar, dt: Scalar) -> Complexes:
        a, b = exponents(process, u, dt, points)
        return a + b * y0 - u * y

    s, period = jax.vmap(line, (0, 0, by_row))(y, y0, dt)

    @jax.checkpoint
    def add(state: tuple[Array, ...], chunk: tuple[Array, Array]) -> tuple[tuple[Array, ...], None]:
        def more(peak: Array, sums: Array, mass: Array, _: Array) -> tuple[Array, ...]:
            u = s[:, None] + 1j * jnp.outer(2 * math.pi / period, chunk[0])
            exponent = jax.vmap(logs, (0, 0, 0, by_row))(u, y, y0, dt)
            peak = jnp.where(chunk[0][0] == 0, stop_gradient(exponent[:, 0].real), peak)
            terms = complex.exp(exponent - peak[:, None])
            terms = terms * complex.inverse(u) * jnp.sign(s)[:, None] if tail else terms
            sizes = stop_gradient(jnp.abs(terms.real) + jnp.abs(terms.imag))
            return peak, sums + terms.real @ chunk[1], mass + sizes.sum(1), sizes[:, -8:].max(1)

        unfinished = in_any_batch(jnp.any(state[3] > 1e-14 * state[2]))
        return jax.lax.cond(unfinished, more, lambda *same: same, *state), None

    count, zeros = nodes + -nodes % _CHUNK, jnp.zeros_like(s)
    chunks = np.arange(float(count)).reshape(-1, _CHUNK), _windows(count)
    peak, sums, mass, _ = jax.lax.scan(
        add, (zeros, jnp.zeros((s.size, 2)), zeros, zeros + 1), chunks
    )[0]
    if tail:  # the probability is 1 far on the other side, and that is folded in too
        sums -= (
            period / 2 * jnp.exp(-peak - jnp.abs(s) * period) / -jnp.expm1(-jnp.abs(s) * period)
        )[:, None]
    error = jnp.abs(sums[:, 0] - sums[:, 1]) + 3e-14 * mass
    total = jnp.where(error < _TOLERANCE * sums[:, 0], sums[:, 0], jnp.nan)
    return peak + jnp.log(2 * total / period), s
