"""The public log-densities and likelihoods."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._data.covariates import elapsed_of, on_other_dates
from jaxdiff._data.observations import Observations
from jaxdiff._filters.choice import choose_density
from jaxdiff._filters.columns import by_name, data_for
from jaxdiff._model.broadcast import broadcast
from jaxdiff._model.closed_forms import is_valid
from jaxdiff._model.covariates import schedules_in, with_schedules
from jaxdiff._model.diffusion import Diffusion, domain, require_model
from jaxdiff._model.system import lower
from jaxdiff._model.vector import contains, ends_of, sanitize
from jaxdiff._runtime.shapes import Floats, Numbers, Rows
from jaxdiff._runtime.tracing.compiled import jitted
from jaxdiff._runtime.tracing.precision import as_float, is_traced
from jaxdiff._transitions.density import Density, likelihood_of
from jaxdiff._transitions.stationary import log_stationary


def _has_nan(x: Floats) -> Array:
    return jnp.isnan(x).any(axis=1) if x.ndim > 1 else jnp.isnan(x)


@jitted
def _log_density(density: Density, model: Diffusion, *arguments: Floats) -> Floats:
    def flat(model: Diffusion, x: Floats, x0: Floats, dt: Floats, t0: Floats) -> Array:
        possible = contains(model, x) & contains(model, x0) & (dt > 0) & is_valid(model)
        step = jnp.where(dt > 0, dt, 1.0)
        value = density.log_density(model, sanitize(model, x), sanitize(model, x0), step, t0)
        return jnp.where(
            _has_nan(x + x0) | jnp.isnan(dt), jnp.nan, jnp.where(possible, value, -jnp.inf)
        )

    return broadcast(flat, model, *arguments, states=2)


def log_density(
    model: Diffusion,
    x: Numbers,
    x0: Numbers,
    dt: Numbers,
    *,
    t0: Numbers = 0.0,
    density: Density | None = None,
) -> Floats:
    """The log-density of moving from `x0` at time `t0` to `x` at time `t0 + dt`.

    It is −inf outside the model's domain, and for parameters outside their bounds. The default
    density is the exact law where the model has one, `Fourier()` or else
    `FokkerPlanck()` for jumps, and otherwise `Expansion(2)`. Several states lie on the last axis.

    Args:
        model: A model with values, such as `CIR(0.5, 0.06, 0.15)`.
        x: The value at the end of the step.
        x0: The value at the start of the step.
        dt: The length of the step.
        t0: The time at the start, for a model that depends on time.
        density: The transition density, if not the model's default.

    Returns:
        The log-density, in the shape that the arguments broadcast to.

    Example:
        >>> round(float(jd.log_density(jd.CIR(0.5, 0.06, 0.15), 0.06, 0.05, 1.0)), 4)
        2.5392
    """
    return _log_density(choose_density(model, density), model, *map(as_float, (x, x0, dt, t0)))


def _without_blank_dates(
    model: Diffusion, observations: Observations
) -> tuple[Diffusion, Observations]:
    """As a fit has them: a date with no value is part of a longer step."""
    values, dt = observations.values, observations.dt
    if not lower(model).observed or is_traced((values, schedules_in(model))):
        return model, observations
    has_value = ~np.isnan(np.reshape(np.asarray(values), (len(values), -1))).all(axis=1)
    if lower(model).is_averaged:  # the steps give its period
        has_value = np.maximum.accumulate(has_value)
    kept = np.flatnonzero(has_value)
    if not 2 <= kept.size < len(values):
        return model, observations
    xp = jnp if is_traced(dt) else np
    steps = xp.diff(xp.append(0, xp.cumsum(dt))[kept]) if dt.ndim else dt * np.diff(kept)
    found = Observations(values[kept], steps, times=observations.times[kept])
    if own := schedules_in(model):
        elapsed = elapsed_of(dt, len(values))
        model = with_schedules(model, on_other_dates(own, elapsed, elapsed[kept], found.times))
    return model, found


@jitted
def _log_likelihood(density: Density, model: Diffusion, observations: Observations) -> Floats:
    def one(model: Diffusion, _: Array) -> Array:
        likelihood = likelihood_of(model, density, data_for(model, observations))
        return likelihood.near(model).checked_total(model)[None]

    return broadcast(one, model, jnp.zeros(()))


def log_likelihood(
    model: Diffusion, observations: Observations, *, density: Density | None = None
) -> Floats:
    """The sum of the transitions' log-densities: the likelihood given the first observation.

    For a hidden state it is the filter's. It is NaN, rather than wrong, when the density's `nodes`
    are too few for the data's range.

    Args:
        model: A model with values, such as `CIR(0.5, 0.06, 0.15)`.
        observations: The series, as `Observations`. Columns go to states and maturities by name.
        density: The transition density, if not the model's default.

    Returns:
        The log-likelihood: one number, or one for each set of parameters in a batch.

    Example:
        >>> round(float(jd.log_likelihood(jd.Vasicek(0.5, 0.05, 0.02), jd.Observations(rates))), 2)
        644.92
    """
    model, observations = _without_blank_dates(*by_name(model, observations, density))
    return _log_likelihood(choose_density(model, density), model, observations)


@jitted
def _tails(density: Density, model: Diffusion, *arguments: Floats) -> Floats:
    """P(X ≤ x) and P(X > x) for the arguments x, x0, dt and t0, on a new last axis."""

    def flat(model: Diffusion, x: Floats, x0: Floats, dt: Floats, t0: Floats) -> Array:
        low, high = (jnp.broadcast_to(end, x.shape) for end in ends_of(model))
        inside = density.tails(model, sanitize(model, x), sanitize(model, x0), dt, t0)
        outside = jnp.stack([x >= high, x <= low], axis=-1)
        both = jnp.where(outside.any(axis=-1, keepdims=True), outside, jnp.clip(inside, 0, 1))
        defined = contains(model, x0) & (dt > 0) & is_valid(model) & ~_has_nan(x)
        return jnp.where(jnp.expand_dims(defined, range(1, both.ndim)), both, jnp.nan)

    return broadcast(flat, model, *arguments, states=2)


def cdf(
    model: Diffusion,
    x: Numbers,
    x0: Numbers,
    dt: Numbers,
    *,
    t0: Numbers = 0.0,
    density: Density | None = None,
) -> Floats:
    """The probability of being at or below `x` after `dt`, from `x0` at time `t0`.

    With several states it is each one's own. It is NaN for a start outside the domain, and for
    parameters outside their bounds.

    Args:
        model: A model with values, such as `CIR(0.5, 0.06, 0.15)`.
        x: The value at the end of the step.
        x0: The value at the start of the step.
        dt: The length of the step.
        t0: The time at the start, for a model that depends on time.
        density: The transition density, if not the model's default.

    Returns:
        The probability, in the shape that the arguments broadcast to.

    Example:
        >>> round(float(jd.cdf(jd.CIR(0.5, 0.06, 0.15), 0.06, 0.05, 1.0)), 4)
        0.6409
    """
    return _tails(choose_density(model, density), model, *map(as_float, (x, x0, dt, t0)))[..., 0]


@jitted
def _stationary_log_density(model: Diffusion, x: Rows) -> Floats:
    def flat(model: Diffusion, x: Floats) -> Array:
        states = domain(model)
        value = log_stationary(model, states.sanitize(x))
        value = jnp.where(states.contains(x) & is_valid(model), value, -jnp.inf)
        return jnp.where(jnp.isnan(x), jnp.nan, value)

    return broadcast(flat, model, x)


def stationary_log_density(model: Diffusion, x: Numbers) -> Floats:
    """The log-density of the law that the process settles into.

    It is NaN where the parameters allow no stationary law, as for `GeometricBrownian`. A model
    that depends on time has none at any parameters, and raises a `ModelError`.

    Args:
        model: A model with values, such as `CIR(0.5, 0.06, 0.15)`.
        x: The states at which it is wanted.

    Returns:
        The log-density, in the shape of `x`.

    Example:
        >>> round(float(jd.stationary_log_density(jd.CIR(0.5, 0.06, 0.15), 0.05)), 4)
        2.4944
    """
    require_model(model)
    return _stationary_log_density(model, as_float(x))
