"""When a process first reaches a level."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiff._model.broadcast import broadcast
from jaxdiff._model.closed_forms import is_valid
from jaxdiff._model.diffusion import Diffusion, domain, name_of, require_model
from jaxdiff._model.structure.facts import uses_time
from jaxdiff._model.system import lower
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Floats, Numbers, Scalar
from jaxdiff._runtime.tracing.compiled import jitted
from jaxdiff._runtime.tracing.precision import as_float, require_x64
from jaxdiff._transitions.grid import passage


def _one_state(model: Diffusion) -> Diffusion:
    require_x64()
    require_model(model, composite=True)
    process = lower(model).dynamics
    if not lower(process).is_plain:
        raise ModelError(
            f"First passages need one state and one regime, which {name_of(process)} has not. "
            "Count them among the paths of simulate()."
        )
    return process


def _passage(model: Diffusion, x0: Scalar, level: Scalar, *timing: Scalar) -> Scalar:
    """The chance by a horizon, or with no timing the mean time."""
    states, is_there = domain(model), level == x0
    # Where the answer is plain, the grid gets a harmless problem, so that no gradient is NaN.
    target = jnp.where(is_there, states.constrain(states.unconstrain(x0) + 0.01), level)
    is_defined = states.contains(x0) & states.contains(level) & is_valid(model)
    if timing:
        horizon, t0 = timing
        value = passage.chance(model, x0, target, jnp.where(horizon > 0, horizon, 1.0), t0)
        value = jnp.where(is_there, 1.0, jnp.where(horizon > 0, value, 0.0))
        is_defined &= horizon >= 0
    else:
        value = jnp.where(is_there, 0.0, passage.mean_time(model, x0, target))
    return jnp.where(is_defined, value, jnp.nan)


@jitted
def _each(model: Diffusion, *arguments: Floats) -> Floats:
    def flat(model: Diffusion, *columns: Floats) -> Array:
        return jax.lax.map(lambda row: _passage(model, *row), jnp.broadcast_arrays(*columns))

    return broadcast(flat, model, *arguments)


def first_passage(
    model: Diffusion, x0: Numbers, level: Numbers, horizon: Numbers, *, t0: Numbers = 0.0
) -> Floats:
    """The chance that the state reaches a level, or jumps past it, within a horizon.

    The state is watched all the time, and not only at dates. The chance comes from the generator
    on a grid, and is NaN where the drift so outruns the diffusion that the grid is too coarse.

    Args:
        model: With one state. Of a `StateSpace` it is the process that counts.
        x0: The state now.
        level: Above or below `x0`, and inside the domain: for a boundary, take a level next to it.
        horizon: The time to wait.
        t0: The time now, for a model that depends on it.

    Returns:
        The chance, in the shape that the arguments broadcast to.

    Example:
        >>> round(float(jd.first_passage(jd.CIR(0.5, 0.06, 0.15), 0.05, 0.10, 2.0)), 3)
        0.325
    """
    return _each(_one_state(model), *map(as_float, (x0, level, horizon, t0)))


def expected_passage_time(model: Diffusion, x0: Numbers, level: Numbers) -> Floats:
    """The mean time until the state reaches a level, or jumps past it.

    Args:
        model: As in `first_passage`. It must not depend on time.
        x0: The state now.
        level: Above or below `x0`, and inside the domain.

    Returns:
        The time, in the shape that the arguments broadcast to. It is infinite where the process
        may never arrive or strays too far first, as one with no drift does.

    Example:
        >>> round(float(jd.expected_passage_time(jd.CIR(0.5, 0.06, 0.15), 0.05, 0.10)), 2)
        5.73
    """
    process = _one_state(model)
    if uses_time(process):
        raise ModelError(
            f"{name_of(process)} depends on time. Integrate 1 - first_passage over the horizon."
        )
    return _each(process, as_float(x0), as_float(level))
