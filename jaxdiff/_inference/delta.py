"""First-order effects on an estimate: the delta method, and the step to a better likelihood."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._numerics.optimize.minimize import with_jacobian
from jaxdiff._runtime.shapes import Flag, Floats, Matrix, Real, Scalar, Vector
from jaxdiff._transitions.likelihood import Likelihood

Quantity = Callable[[Diffusion], Any]


class Derived(NamedTuple):
    value: Floats
    variance: Floats
    slopes: Floats  # by (value, parameter)

    @property
    def error(self) -> np.ndarray:
        return np.sqrt(np.abs(self.variance))


def delta_method(
    function: Quantity, coordinates: Coordinates, vector: Vector, covariance: Matrix
) -> Derived:
    """A function's values at the parameters `vector`, flattened, and their variances."""

    def flat(vector: Vector) -> Floats:
        return jnp.ravel(jnp.asarray(function(coordinates.from_vector(vector)), float))

    values, slopes = with_jacobian(flat, vector)
    # A parameter with no error spoils only the values that depend on it.
    is_known = ~jnp.any((slopes != 0) & jnp.isnan(jnp.diagonal(covariance))[None], axis=1)
    variances = jnp.sum(slopes @ jnp.nan_to_num(covariance) * slopes, axis=1)
    is_known &= ~jnp.isnan(covariance).all()
    return Derived(values, jnp.where(is_known, variances, jnp.nan), slopes)


ACCURATE = 0.05  # standard errors between an approximate estimate and the exact one


class Correction(NamedTuple):
    """What a better likelihood changes."""

    moves: Vector  # of each parameter, in standard errors
    move: Real  # the largest of those, or infinity if that is not known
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
    return Correction(moves, move, jnp.abs(value - llf), likelihood.is_resolved(model))
