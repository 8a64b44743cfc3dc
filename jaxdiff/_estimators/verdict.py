"""What kind of end a search came to."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._estimators.barrier import is_pinched
from jaxdiff._estimators.coordinates import Coordinates
from jaxdiff._estimators.status import Status
from jaxdiff._laws.transitions import Transitions
from jaxdiff._models.closed_forms import underlying, underlying_data
from jaxdiff._models.diffusion import Diffusion, drift, with_slope
from jaxdiff._optimize.minimize import Minimum
from jaxdiff._optimize.newton import FLAT

_SPENT = 1e-3  # standard errors by which doubling a parameter then moves the fit


def first_of(*cases: tuple[Array, Status | Array]) -> Array:
    """The status of the first case that holds, or `converged`."""
    status = jnp.array(int(Status.converged))
    for holds, outcome in reversed(cases):
        status = jnp.where(holds, int(outcome) if isinstance(outcome, Status) else outcome, status)
    return status


def _reversion(model: Diffusion, data: Transitions) -> tuple[Array, Array]:
    """The fitted pull per step, averaged over the data, and the data's own lag-one slope."""
    model, data = underlying(model), underlying_data(model, data)
    slope = with_slope(lambda x: drift(model, x, data.t0), data.x0)[1]
    return -data.mean(slope * data.dt), data.lag_slope()


def verdict(found: Minimum, coordinates: Coordinates, data: Transitions) -> tuple[Array, Array]:
    """The status of a minimum, and which parameters are to blame for it."""
    point = found.point
    # At a true minimum the Newton step vanishes. On the way to a bound, its logarithm never stops.
    bounded = np.array([bounds.bounded for bounds in coordinates.bounds])
    sliding = bounded & (jnp.abs(point.step(point.moves)) > 0.01)
    # A search that is still going has a parameter at its bound once that has lost all effect.
    sliding = jnp.where(found.arrived, sliding, bounded & (point.scale < _SPENT))
    on_boundary = jnp.any(sliding)
    flat = point.curvatures < 10 * FLAT + jnp.linalg.norm(point.slopes)
    redundant = jnp.sum(flat[None, :] * point.directions**2, axis=1) > 1e-3
    failed = ~found.arrived | on_boundary | jnp.any(flat)

    model = coordinates.model(found.position)
    pull, lag_slope = _reversion(model, data)
    faded = (pull > 0) & (pull * data.n < 0.05)
    status = first_of(
        (~jnp.isfinite(found.value), Status.not_finite),
        ((lag_slope <= 0) & (failed | (pull >= 1)), Status.negative_slope),
        (~found.arrived & is_pinched(model, data), Status.vanishing_diffusion),
        (failed & (faded | (~found.arrived & (lag_slope >= 1))), Status.no_mean_reversion),
        (on_boundary, Status.on_boundary),
        (~found.arrived, Status.out_of_steps),
        (failed, Status.not_identified),
    )
    blamed = (sliding & (status == Status.on_boundary.value)) | (
        redundant & (status == Status.not_identified.value)
    )
    return status, blamed
