"""Natural cubic splines, given by their values at the knots."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._runtime.shapes import Floats, Nodes


def _bends(widths: Nodes) -> Float[Array, "knots pieces"]:
    """The matrix from the chords' slopes to the second derivatives, which are 0 at both ends."""
    inner, spans = widths.size - 1, 2 * (widths[:-1] + widths[1:])[:, None]
    power = -(np.eye(inner, k=-1) * widths[:-1, None] + np.eye(inner, k=1) * widths[1:, None])
    power, found = power / spans, 6 * np.diff(np.eye(inner + 1), axis=0) / spans
    # Each row of `power` sums to a half at most, so 64 terms of Neumann's series are exact. Unlike
    # a call of LAPACK, the compiler shares them between calls and takes them out of loops.
    for _ in range(6):
        found, power = found + power @ found, power @ power
    return jnp.pad(found, ((1, 1), (0, 0)))


def _pieces(knots: Nodes, values: Nodes) -> Float[Array, "pieces 4"]:
    """Taylor's coefficients: of the lower line at the first knot, and onward from each knot."""
    widths = jnp.diff(knots)
    widths = jnp.where(widths > 0, widths, jnp.nan)
    chords = jnp.diff(values) / widths
    bends = _bends(widths) @ chords
    slopes = chords - widths * (2 * bends[:-1] + bends[1:]) / 6
    slopes = jnp.append(slopes, chords[-1] + widths[-1] * bends[-2] / 6)
    cubes = jnp.append(jnp.diff(bends) / (6 * widths), 0.0)
    onward = jnp.stack([values, slopes, bends / 2, cubes], axis=1)
    return jnp.concatenate([onward[:1] * np.array([[1, 1, 0, 0]]), onward])


@jax.jit
def spline(knots: Nodes, values: Nodes, x: Floats) -> Floats:
    """It is linear beyond the outer knots, and NaN unless the knots rise."""
    x, edges = jnp.asarray(x, float), jnp.pad(knots, 1, constant_values=(-jnp.inf, jnp.inf))
    flat = x.reshape(-1, 1)
    # A product picks the piece, since the derivative of a lookup is a slow scatter.
    is_inside = 1.0 * ((edges[None, :-1] <= flat) & (flat < edges[None, 1:]))
    a, b, c, d = (is_inside @ _pieces(knots, values)).T
    offset = flat[:, 0] - is_inside @ jnp.append(knots[0], knots)
    return (a + offset * (b + offset * (c + offset * d))).reshape(x.shape)
