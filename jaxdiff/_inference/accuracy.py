"""How far an approximate likelihood's estimate lies from the exact one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiff._model.coordinates import Coordinates
from jaxdiff._runtime.shapes import Flag, Matrix, Real, Scalar, Vector
from jaxdiff._transitions.likelihood import Likelihood

ACCURATE = 0.05  # standard errors between an approximate estimate and the exact one


class Correction(NamedTuple):
    """What a better likelihood changes."""

    move: Real  # the largest of any parameter, in standard errors
    change: Real  # in the log-likelihood
    resolved: Flag | bool  # whether it had nodes enough to tell


def correction(
    better: Likelihood,
    coordinates: Coordinates,
    vector: Vector,
    covariance: Matrix,
    llf: Scalar,
    inverse_hessian: Matrix | None = None,
) -> Correction:
    """One Newton step on a better likelihood (Aït-Sahalia 1999, equation 33)."""
    model = coordinates.from_vector(vector)
    likelihood = better.near(model)
    value, score = jax.value_and_grad(lambda v: likelihood.total(coordinates.from_vector(v)))(
        vector
    )
    step = (covariance if inverse_hessian is None else inverse_hessian) @ score
    moves = jnp.where(step == 0, 0.0, step / jnp.sqrt(jnp.diagonal(covariance)))
    largest = jnp.where(jnp.isfinite(value), jnp.max(jnp.abs(moves)), jnp.nan)
    move = jnp.where(jnp.isnan(largest), jnp.inf, largest)
    return Correction(move, jnp.abs(value - llf), likelihood.is_resolved(model))
