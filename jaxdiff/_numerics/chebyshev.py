"""Chebyshev tables on [−1, 1]: a smooth function is its values at the nodes.

The matrices depend on the number of nodes alone, so NumPy builds each of them once.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.polynomial import chebyshev, legendre

from jaxdiff._runtime.shapes import Floats, Rows


def nodes(count: int) -> np.ndarray:
    return chebyshev.chebpts1(count)


@functools.cache
def to_coefficients(count: int) -> np.ndarray:
    """Values at the nodes to Chebyshev coefficients."""
    matrix = chebyshev.chebvander(nodes(count), count - 1).T * 2 / count
    matrix[0] /= 2
    return matrix


def interpolation(count: int, points: np.ndarray) -> np.ndarray:
    """Values at the nodes to values at fixed points."""
    return chebyshev.chebvander(points, count - 1) @ to_coefficients(count)


@functools.cache
def differentiation(count: int) -> np.ndarray:
    """Values at the nodes to derivatives at the nodes."""
    derivative = chebyshev.chebder(to_coefficients(count))
    return chebyshev.chebvander(nodes(count), count - 2) @ derivative


@functools.cache
def integration(count: int) -> np.ndarray:
    """Values at the nodes to the `count + 1` coefficients of an antiderivative."""
    return chebyshev.chebint(to_coefficients(count))


@functools.cache
def segment_average(count: int, power: int, anchor: float | None) -> np.ndarray:
    """Values of f to ∫₀¹ u^power f(anchor + u(z − anchor)) du at each node z.

    Without an anchor the matrices are stacked, with each node as the anchor in turn.
    """
    if anchor is None:
        return np.stack([segment_average(count, power, float(z)) for z in nodes(count)])
    u, weights = legendre.leggauss((count + power) // 2 + 1)
    u = (u + 1) / 2
    rows = interpolation(count, anchor + np.outer(nodes(count) - anchor, u))
    return np.einsum("u,zuf->zf", weights * u**power / 2, rows)


def polynomials(z: Floats, count: int) -> Array:
    """T₀(z), ..., T_(count − 1)(z) on a new first axis."""

    def step(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], 2 * z * pair[1] - pair[0]), pair[0]

    return jax.lax.scan(step, (jnp.ones_like(z), z), length=count)[1]


def basis(z: Floats, count: int) -> Array:
    """One row for each point of `z`, which takes values at the nodes to the value there."""
    return jnp.tensordot(polynomials(z, count), to_coefficients(count), (0, 0))


def tail(values: Float[Array, "*batch nodes"]) -> Array:
    """The size of the last coefficients along the last axis: an estimate of the table's error."""
    return jnp.max(jnp.abs(values @ to_coefficients(values.shape[-1])[-2:].T))


def without_tail(values: Float[Array, "*batch nodes"]) -> Array:
    """The values with the coefficients that `tail` measures taken out."""
    to_series = to_coefficients(values.shape[-1])
    return values - values @ (np.linalg.inv(to_series)[:, -2:] @ to_series[-2:]).T


def node_weights(z: Floats, weight: Rows, root: int) -> Array:
    """Weights at `root²` nodes that give Σ weight·f(z) for any f which those nodes resolve.

    The products T_a(T_root(z))·T_b(z) span the same polynomials as the first `root²` of T, and
    their sums over the data are one small matrix product.
    """
    inner = polynomials(z, root + 1)
    sums = (polynomials(inner[root], root) * weight[None]) @ inner[:root].T
    return sums.ravel() @ _product_basis_inverse(root)


@functools.cache
def _product_basis_inverse(root: int) -> np.ndarray:
    full = chebyshev.chebvander(nodes(root**2), root**2 - 1)
    return np.linalg.inv((full[:, ::root, None] * full[:, None, :root]).reshape(root**2, -1))


@functools.cache
def antiderivative(count: int) -> np.ndarray:
    """From a function's values at the nodes to those of its integral."""
    return np.polynomial.chebyshev.chebvander(nodes(count), count) @ integration(count)
