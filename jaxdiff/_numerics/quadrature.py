"""Quadrature rules, and the jumps and kinks that none of them may span."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree
from numpy.polynomial import legendre

from jaxdiff._runtime.shapes import Floats, Scalar
from jaxdiff._runtime.tracing.precision import stop_gradient


def gauss_legendre(start: Floats, end: Floats, count: int) -> tuple[Array, Array]:
    """Points and weights for each interval, on a new last axis."""
    half = ((end - start) / 2)[..., None]
    z, weights = (jnp.expand_dims(v, range(half.ndim - 1)) for v in legendre.leggauss(count))
    return start[..., None] + half * (z + 1), half * weights


def half_line() -> tuple[Array, Array]:
    """A double-exponential rule on (0, ∞), for integrands that decay on a scale from 0.1 to 300."""
    step = 0.18
    u = step * np.arange(-19, 53)
    points = np.exp(u - np.exp(-u))
    return jnp.asarray(points), jnp.asarray(step * points * (1 + np.exp(-u)))


_HALVINGS = 32


def cut_at_breaks(function: Callable[[Scalar], PyTree], edges: Floats) -> Floats:
    """The edges of some panels, and between each two the place where the function is roughest.

    That is a jump or a kink, if the panel has one, and otherwise a place that does no harm.
    """
    edges = stop_gradient(edges)

    def sample(start: Scalar, width: Scalar) -> Array:
        times = start + width * np.linspace(0, 1, 5)
        return stop_gradient(jax.vmap(lambda t: ravel_pytree(function(t))[0])(times))

    def roughest(start: Scalar, width: Scalar) -> Scalar:
        def halve(i: Array, state: tuple[Scalar, Array]) -> tuple[Scalar, Array]:
            (start, sizes), length = state, width / 2.0**i
            values = sample(start, length)
            sizes = jnp.fmax(sizes, jnp.abs(values).max(axis=0))
            # The three halves overlap, so that a kink in the middle is not lost.
            bends = jnp.nansum(jnp.abs(jnp.diff(values, 2, axis=0)) / sizes[None], axis=1)
            return start + jnp.argmax(bends) * length / 4, sizes

        sizes = jnp.full(jax.eval_shape(sample, start, width).shape[1], 1e-300)
        return jax.lax.fori_loop(0, _HALVINGS, halve, (start, sizes))[0]

    cuts = jax.vmap(roughest)(edges[:-1], jnp.diff(edges))
    return jnp.append(jnp.column_stack([edges[:-1], cuts]), edges[-1])
