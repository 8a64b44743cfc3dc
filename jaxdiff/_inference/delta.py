"""The delta method."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdiff._estimators.coordinates import Coordinates
from jaxdiff._models.diffusion import Diffusion
from jaxdiff._optimize.minimize import with_jacobian

Quantity = Callable[[Diffusion], Any]


def delta_method(
    function: Quantity, coordinates: Coordinates, vector: Any, covariance: Any
) -> tuple[Array, Array]:
    """A function's values at the parameters `vector`, flattened, and their covariance."""

    def flat(vector: Array) -> Array:
        return jnp.ravel(jnp.asarray(function(coordinates.from_vector(vector)), float))

    values, slopes = with_jacobian(flat, vector)
    return values, slopes @ covariance @ slopes.T
