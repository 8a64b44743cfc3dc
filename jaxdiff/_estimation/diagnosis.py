"""What kind of end a search came to.

A maximum on an edge of the parameters is a model too, with errors for the other parameters.
A search approaches an edge in the logarithm of the distance, and what it has still to gain is the
square of its decrement. The other parameters' part of the inverse Hessian tends to the limit's own.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxdiff._data.series import Transitions
from jaxdiff._estimation.estimator import Task
from jaxdiff._estimation.result import Status
from jaxdiff._estimation.reversion import pull_per_step
from jaxdiff._estimation.search import is_pinched, is_spike
from jaxdiff._filters.columns import as_states
from jaxdiff._model.closed_forms import underlying, underlying_data
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.jumps import has_jumps
from jaxdiff._model.population import is_population
from jaxdiff._model.structure.traits import is_deterministic
from jaxdiff._model.system import lower
from jaxdiff._model.vector import has_several_states
from jaxdiff._numerics.optimize.minimize import SLIDING, Minimum
from jaxdiff._numerics.optimize.newton import FLAT
from jaxdiff._runtime.shapes import Count, Data, Flag, Mask, Matrix

_SPENT = 1e-3  # standard errors by which doubling a parameter then moves the fit


Cause = tuple[Flag, Status | Count]  # whether it applies, and the status that it gives


class _Ending(NamedTuple):
    """How a search ended, as far as the objective alone shows."""

    arrived: Flag
    failed: Flag  # also if it arrived on a boundary or a flat
    is_likelihood: bool  # which may grow without limit, as other objectives do not
    nearby: Diffusion  # with every free parameter changed a little


def _fades(process: Diffusion, moves: Transitions) -> Flag:
    pull = pull_per_step(underlying(process), underlying_data(process, moves))
    return (pull > 0) & (pull * moves.n < 0.05)


def _causes(model: Diffusion, data: Data, ending: _Ending) -> list[Cause]:
    """The reasons for a failure that the moves of one state show, the likeliest first."""
    system = lower(model)
    is_shown = not system.observed or (
        system.shows_all_states and not is_deterministic(system.process)
    )
    if has_several_states(system.process) or not is_shown or is_population(model):
        return []
    moves = as_states(model, data) if system.observed else data
    faded = jnp.stack([_fades(each, moves) for each in system.each_regime()]).all()
    spikes = ending.failed & ending.is_likelihood & is_spike(model, data)
    if not system.is_plain:
        return [
            (spikes, Status.vanishing_diffusion),
            (ending.failed & faded, Status.no_mean_reversion),
        ]
    rows = underlying_data(model, data)
    pull, lag_slope = pull_per_step(underlying(model), rows), rows.lag_slope()
    growing = ~ending.arrived & (lag_slope >= 1) & (pull > 0 if has_jumps(model) else True)
    is_held = abs(pull_per_step(underlying(ending.nearby), rows) - pull) < 1e-9 * abs(pull)
    return [
        ((lag_slope <= 0) & (ending.failed | (pull >= 1) & ~is_held), Status.negative_slope),
        (spikes | ~ending.arrived & is_pinched(model, data), Status.vanishing_diffusion),
        (ending.failed & (faded | growing), Status.no_mean_reversion),
    ]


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
        *_causes(model, data, _Ending(found.arrived, failed, is_likelihood, nearby)),
        (on_boundary, Status.on_boundary),
        (~found.arrived, Status.out_of_steps),
        (failed, Status.not_identified),
    )
    blamed = (sliding & (status == Status.on_boundary.value)) | (
        redundant & (status == Status.not_identified.value)
    )
    return status, blamed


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
