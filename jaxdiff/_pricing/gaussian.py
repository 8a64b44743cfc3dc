"""Options where the bonds' prices at the expiry are jointly lognormal."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.polynomial.hermite_e import hermegauss

from jaxdiff._numerics import linalg, small
from jaxdiff._numerics.special import exprel
from jaxdiff._pricing.flows import break_even, sides
from jaxdiff._runtime.shapes import Scalar, Square, Vector
from jaxdiff._runtime.tracing.precision import stop_gradient
from jaxdiff._transitions.affine.coefficients import AffineProcess
from jaxdiff._transitions.affine.linear import linear_moments
from jaxdiff._transitions.affine.riccati import bond_loadings

_NODES = 1, 8, 6, 4, 3  # in each direction but the first, by their number


def slopes(process: AffineProcess, maturities: Vector) -> Float[Array, "bonds states"]:
    """Of the bonds' log prices in the states."""
    if not process.form.is_uncoupled:
        return jax.vmap(functools.partial(bond_loadings, process))(maturities)[:, 1:]
    speeds, years = jnp.diagonal(process.terms.drift[1:]), maturities[:, None]
    return -process.terms.rate[None, 1:] * years * exprel(speeds[None] * years)


def covariance(process: AffineProcess, horizon: Scalar) -> Square:
    """Of the states."""
    terms = process.terms
    if not process.form.is_uncoupled:
        return linear_moments(terms.drift, terms.covariance[:1], horizon).covariance[0]
    speeds = jnp.diagonal(terms.drift[1:])
    return terms.covariance[0] * horizon * exprel((speeds[None] + speeds[:, None]) * horizon)


def _rule(size: int) -> tuple[np.ndarray, np.ndarray]:
    line, masses = hermegauss(_NODES[size])
    places = np.array(list(itertools.product(range(line.size), repeat=size)), int)
    return line[places], (masses / masses.sum())[places].prod(axis=1)


def _rotated(values: Vector, exposures: Array) -> Array:
    """To shocks of which the first moves the flows most, and at most four others matter."""
    plain, size = stop_gradient(exposures), exposures.shape[1]
    if size == 1:
        return exposures
    first = sides(stop_gradient(values), plain)[1] + 1e-100
    first *= jnp.where(first[0] < 0, -1, 1) / jnp.linalg.norm(first)
    mirror = first.at[0].add(1.0)
    basis = jnp.eye(size) - jnp.outer(mirror, mirror) / mirror[0]  # Householder's reflection
    if size > len(_NODES):
        rest = plain @ basis[:, 1:]
        largest = linalg.eigh(rest.T @ rest)[1][:, 1 - len(_NODES) :]
        basis = jnp.column_stack([basis[:, 0], basis[:, 1:] @ largest])
    return small.product(exposures, basis)


def option(values: Vector, slopes: Float[Array, "bonds states"], covariance: Square) -> Scalar:
    """On flows with these values today, whose logarithms have these slopes in the later states.

    It is in closed form along one shock, as Jamshidian's (1989), and by quadrature over the others.
    """
    exposures = _rotated(values, small.product(slopes, small.cholesky(covariance)))
    first, others = exposures[:, 0], exposures[:, 1:]

    def given(shocks: Vector) -> Scalar:
        worth = values * jnp.exp(jnp.sum(others * (shocks[None] - others / 2), axis=1))
        root, sign = break_even(worth * jnp.exp(-(first**2) / 2), first)
        return jnp.sum(worth * jax.lax.erfc(sign * (root - first) / np.sqrt(2))) / 2

    points, masses = _rule(others.shape[1])
    return masses @ jax.vmap(given)(jnp.asarray(points))
