"""A maximum on an edge of the parameters: the limit is a model too, with errors for the rest.

A search approaches an edge in the logarithm of the distance, and what it has still to gain is the
square of its decrement. The other parameters' part of the inverse Hessian tends to the limit's own.
"""

import jax.numpy as jnp
import numpy as np

from jaxdiff._estimation.coordinates import Coordinates
from jaxdiff._estimation.status import Status
from jaxdiff._numerics.optimize.minimize import SLIDING, Minimum
from jaxdiff._numerics.optimize.newton import FLAT
from jaxdiff._runtime.shapes import Count, Flag, Mask, Matrix

_REACHED = 0.1  # a decrement, which leaves 0.01 of log-likelihood


def is_on_edge(found: Minimum, status: Count) -> Flag:
    is_named = (status == Status.no_mean_reversion.value) | (status == Status.on_boundary.value)
    return is_named & jnp.isfinite(found.value) & (found.point.decrement < _REACHED)


def inverse_at_edge(found: Minimum) -> Matrix:
    """Along an edge the curvature is all but zero, and may have either sign."""
    point = found.point
    root = point.directions / point.scale[:, None]
    return (root / jnp.maximum(jnp.abs(point.curvatures), FLAT)[None]) @ root.T


def undetermined(found: Minimum, coordinates: Coordinates) -> Mask:
    """Those that run to the edge, or along with one that does, or that have no effect there."""
    point, covariance = found.point, inverse_at_edge(found)
    errors = jnp.sqrt(jnp.diagonal(covariance))
    bounded = np.array([bounds.bounded for bounds in coordinates.bounds])
    runs = bounded & (jnp.abs(point.step(point.moves)) > 10 * SLIDING) & (errors > 1)
    # In a curved valley the step says little, but the parameter on the edge is the loosest.
    runs |= bounded & (errors >= jnp.minimum(jnp.max(bounded * errors), 10))
    follows = jnp.any(runs[None] & (jnp.abs(covariance) > 0.99 * jnp.outer(errors, errors)), axis=1)
    return follows | (~bounded & (errors > 100 * jnp.abs(found.position)))
