"""What kind of end a search came to."""

import math

import jax.numpy as jnp
import numpy as np

from jaxdiff._estimation.estimator import Task
from jaxdiff._estimation.rules import Cause, Ending
from jaxdiff._estimation.status import Status
from jaxdiff._numerics.optimize.minimize import SLIDING, Minimum
from jaxdiff._runtime.shapes import Count, Data, Mask

_SPENT = 1e-3  # standard errors by which doubling a parameter then moves the fit


def first_of(*cases: Cause) -> Count:
    """The status of the first case that holds, or `converged`."""
    status = jnp.array(int(Status.converged))
    for holds, outcome in reversed(cases):
        status = jnp.where(holds, int(outcome) if isinstance(outcome, Status) else outcome, status)
    return status


def diagnose(
    found: Minimum, task: Task, data: Data, *, is_likelihood: bool = True
) -> tuple[Count, Mask]:
    """The status of a minimum, and which parameters are to blame for it."""
    point, coordinates = found.point, task.coordinates
    # At a true minimum the Newton step vanishes. On the way to a bound, its logarithm never stops.
    bounded = np.array([bounds.bounded for bounds in coordinates.bounds])
    sliding = bounded & (jnp.abs(point.step(point.moves)) > SLIDING)
    # A search that is still going has a parameter at its bound once that has lost all effect.
    sliding = jnp.where(found.arrived, sliding, bounded & (point.scale < _SPENT))
    on_boundary = jnp.any(sliding)
    flat = point.curvatures < found.flat + jnp.linalg.norm(point.slopes)
    redundant = jnp.sum(flat[None, :] * point.directions**2, axis=1) > 1e-3
    failed = ~found.arrived | on_boundary | jnp.any(flat)

    # A density that narrows onto some values gains in proportion to the logarithm of its width.
    is_between = np.array([math.isfinite(each.upper - each.lower) for each in coordinates.bounds])
    rises, is_far = jnp.abs(point.gradient), sliding | is_between & (jnp.abs(found.position) > 20)
    is_unbounded = is_likelihood & ~found.arrived & jnp.any(bounded & (rises > 0.4) & is_far)
    model, nearby = (coordinates.model(found.position * k + (k - 1)) for k in (1, 1.001))
    status = first_of(
        (~jnp.isfinite(found.value), Status.not_finite),
        (is_unbounded, Status.vanishing_diffusion),
        *task.rules.causes(model, data, Ending(found.arrived, failed, is_likelihood, nearby)),
        (on_boundary, Status.on_boundary),
        (~found.arrived, Status.out_of_steps),
        (failed, Status.not_identified),
    )
    blamed = (sliding & (status == Status.on_boundary.value)) | (
        redundant & (status == Status.not_identified.value)
    )
    return status, blamed
