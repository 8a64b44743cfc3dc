"""The delta method."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._numerics.optimize.minimize import with_jacobian
from jaxdiff._runtime.shapes import Floats, Matrix, Vector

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
