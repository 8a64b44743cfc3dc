"""`simulate`."""

from __future__ import annotations

import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxdiff._data.covariates import Timeline, aligned
from jaxdiff._data.observations import Observations
from jaxdiff._filters.covariates import require_complete, require_declared, with_covariates_in
from jaxdiff._model.closed_forms import is_valid
from jaxdiff._model.covariates import at_times, require_values, schedules_in
from jaxdiff._model.diffusion import Diffusion, name_of, require_model
from jaxdiff._model.initial import has_initial_state
from jaxdiff._model.knots import require_knots
from jaxdiff._model.periods import require_period
from jaxdiff._model.structure.facts import uses_time
from jaxdiff._model.structure.traits import is_deterministic, traits
from jaxdiff._model.system import lower, process_of
from jaxdiff._model.vector import ends_of, has_several_states, states_of
from jaxdiff._runtime.errors import DataError, ModelError, require_count
from jaxdiff._runtime.shapes import Floats, Numbers, Steps
from jaxdiff._runtime.tracing.compiled import jitted
from jaxdiff._runtime.tracing.precision import as_float, is_traced
from jaxdiff._simulation.paths import Stepping, checked_scheme, first_state

_SUBSTEPS = 32
_MAX_VALUES = 10**9


def with_covariates_over(model: Diffusion, covariates: Any, n: int, dt: Steps) -> Diffusion:
    """Over n steps from the time 0."""
    dates, xp = np.arange(n + 1), jnp if is_traced(dt) else np
    times = xp.append(0.0, xp.cumsum(xp.broadcast_to(dt, n)))
    given = aligned(covariates, Timeline(dates, times, times, dates, False))
    require_declared([model], given)
    require_complete(model, given, 0.0 * dates, "at index {}".format)
    return with_covariates_in(model, given, 0.0 * dates)


class Simulator(eqx.Module):
    """Everything that decides a path but its key."""

    model: Diffusion
    dt: Steps
    x0: Array | None
    t0: Floats
    n: int = eqx.field(static=True)
    scheme: str = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    seen: Array | None = None  # where a path has values, if it has gaps

    @classmethod
    def of(
        cls,
        model: Diffusion,
        n: int,
        dt: Numbers,
        x0: Numbers | None = None,
        t0: Numbers = 0.0,
        scheme: str | None = None,
        substeps: int | None = None,
        covariates: Any = None,
    ) -> Simulator:
        require_model(model, composite=True)
        require_knots(model)
        n, dt = require_count("n", n, _MAX_VALUES), as_float(dt)
        if dt.shape not in ((), (n,)):
            raise DataError(f"dt must be one number, or one for each of the {n} steps.")
        require_period(model, dt)
        model = model if covariates is None else with_covariates_over(model, covariates, n, dt)
        require_values(model)
        scheme, process = checked_scheme(model, scheme), process_of(model)
        is_drawn = x0 is None and not has_initial_state(process)
        if is_drawn and (
            uses_time(process)
            or is_deterministic(process)
            or (has_several_states(process) and any(traits(process).nonstationary))
        ):
            raise ModelError(f"{name_of(model)} has no stationary law to start from. Give x0.")
        substeps = _SUBSTEPS if substeps is None else require_count("substeps", substeps, 10**6)
        return cls(
            model, dt, None if x0 is None else as_float(x0), as_float(t0), n, scheme, substeps
        )

    @property
    def times(self) -> Float[Array, " dates"]:
        if self.dt.ndim:
            return self.t0 + jnp.append(0.0, jnp.cumsum(self.dt))
        return self.t0 + self.dt * jnp.arange(self.n + 1)

    def timing(self) -> Observations:
        """Blank observations at the times of a path. The steps must not be traced."""
        dt, t0 = np.asarray(self.dt), np.asarray(self.t0)
        times = t0 + (np.append(0, np.cumsum(dt)) if dt.ndim else dt * np.arange(self.n + 1))
        return Observations(np.zeros(self.n + 1), dt, times=times)

    def retimed(self, tree: Any) -> Any:
        """With its covariates at the times of `timing`, which differ from a trading clock's."""
        return at_times(tree, self.timing().times) if schedules_in(tree) else tree

    def __call__(
        self, key: PRNGKeyArray, x0: Array | None = None
    ) -> Float[Array, " dates *series"]:
        first, rest = jax.random.split(key)
        x0, model = self.x0 if x0 is None else x0, at_times(self.model, self.times)
        stepping, dt, times = Stepping(self.scheme, self.substeps), self.dt, self.times
        # An average needs a period before the first date, to be like all the others.
        is_early = x0 is None and lower(self.model).is_averaged
        if is_early:
            dt, times = (
                jnp.append(dt.min(), dt) if dt.ndim else dt,
                jnp.append(times[0] - dt.min(), times),
            )
        x0 = first_state(model, stepping, first, times[0]) if x0 is None else x0
        values = stepping.seen(model, rest, x0, dt, times)[int(is_early) :]
        low, high = ends_of(process_of(self.model))
        state = x0.reshape(-1)[: low.size]
        possible = (
            jnp.all((state >= low) & (state <= high)) & jnp.all(self.dt > 0) & is_valid(self.model)
        )
        return jnp.where(possible if self.seen is None else possible & self.seen, values, jnp.nan)

    @property
    def state_shape(self) -> tuple[int, ...]:
        process = process_of(self.model)
        return (len(states_of(process)),) * has_several_states(process)


@jitted
def _simulate(
    simulator: Simulator, key: PRNGKeyArray, paths: int | None
) -> Float[Array, "*paths dates"]:
    if paths is None:
        return simulator(key)
    starts = (
        None
        if simulator.x0 is None
        else jnp.broadcast_to(simulator.x0, (paths, *simulator.state_shape))
    )
    return jax.vmap(simulator)(jax.random.split(key, paths), starts)


def require_key(key: Any) -> PRNGKeyArray:
    if isinstance(key, numbers.Integral):
        raise ModelError(f"The key must come from jax.random.key({key}).")
    return key


def require_start(simulator: Simulator, first_values: Any) -> None:
    if simulator.x0 is None and np.isnan(first_values).all() and is_valid(simulator.model):
        raise ModelError(f"{simulator.model!r} has no stationary law to start from. Give x0.")


def simulate(
    model: Diffusion,
    key: PRNGKeyArray,
    *,
    n: int,
    dt: Numbers,
    x0: Numbers | None = None,
    t0: Numbers = 0.0,
    paths: int | None = None,
    scheme: str | None = None,
    substeps: int | None = None,
    covariates: Any = None,
) -> Float[Array, "*paths dates"]:
    """Simulate paths of a model, or of what is seen of it.

    Args:
        model: With its parameter values. The path is NaN if they are out of bounds.
        key: From `jax.random.key`.
        n: The number of steps.
        dt: Their length: one number, or one for each step.
        x0: The start, or one for each path. By default it comes from the model's
            `initial_state`, or else from the stationary law.
        t0: The time of the start.
        paths: How many independent paths.
        scheme: `"exact"`, `"euler"`, `"milstein"` or `"taylor1.5"`. By default exact draws where
            a built-in law is known, Milstein's scheme with jumps, and else Taylor's. Several states
            have `"exact"` if they are linear, and `"moments"`.
        substeps: How many parts a scheme cuts each step into; 32 by default.
        covariates: A DataFrame or a mapping by name, with a row for each of the n + 1 dates.

    Returns:
        An array of the shape (n + 1,) or (paths, n + 1), with a last axis for several series.

    Example:
        >>> model = jd.Vasicek(0.5, 0.05, 0.02)
        >>> jd.simulate(model, jax.random.key(0), n=120, dt=1 / 12, paths=10).shape
        (10, 121)
    """
    simulator = Simulator.of(model, n, dt, x0, t0, scheme, substeps, covariates)
    if paths is not None:
        paths = require_count("paths", paths, _MAX_VALUES // simulator.n)
    own = simulator.state_shape
    if simulator.x0 is not None and simulator.x0.shape not in (own, (paths, *own)):
        raise DataError(
            f"x0 must be one {'value of each state' if own else 'number'}, or one for each of the "
            f"paths."
        )
    values = _simulate(simulator, require_key(key), paths)
    if x0 is None and not is_traced(values) and np.all(np.asarray(simulator.dt) > 0):
        require_start(simulator, np.asarray(values).take(0, axis=int(paths is not None)))
    return values
