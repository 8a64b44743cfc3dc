"""The public log-densities and likelihoods."""

import jax.numpy as jnp
from jax import Array

from jaxdiff._data.observations import Observations, as_transitions
from jaxdiff._densities.choice import choose_density
from jaxdiff._densities.density import Density, likelihood_of
from jaxdiff._densities.stationary import log_stationary
from jaxdiff._models.broadcast import broadcast
from jaxdiff._models.closed_forms import is_valid
from jaxdiff._models.diffusion import Diffusion, domain, require_model
from jaxdiff._shapes import Floats, Numbers, Rows
from jaxdiff._tracing.compiled import jitted
from jaxdiff._tracing.precision import as_float


@jitted
def _log_density(density: Density, model: Diffusion, *arguments: Floats) -> Floats:
    def flat(model: Diffusion, x: Floats, x0: Floats, dt: Floats, t0: Floats) -> Array:
        states = domain(model)
        possible = states.contains(x) & states.contains(x0) & (dt > 0) & is_valid(model)
        step = jnp.where(dt > 0, dt, 1.0)
        value = density.log_density(model, states.sanitize(x), states.sanitize(x0), step, t0)
        return jnp.where(jnp.isnan(x + x0 + dt), jnp.nan, jnp.where(possible, value, -jnp.inf))

    return broadcast(flat, model, *arguments)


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
    density is the exact law where the model has one, `FokkerPlanck()` for jumps, and
    else `Expansion(2)`.
    """
    return _log_density(choose_density(model, density), model, *map(as_float, (x, x0, dt, t0)))


@jitted
def _log_likelihood(density: Density, model: Diffusion, observations: Observations) -> Floats:
    def one(model: Diffusion, _: Array) -> Array:
        likelihood = likelihood_of(density, as_transitions(observations))
        return likelihood.near(model).checked_total(model)[None]

    return broadcast(one, model, jnp.zeros(()))


def log_likelihood(
    model: Diffusion, observations: Observations, *, density: Density | None = None
) -> Floats:
    """The sum of the transitions' log-densities: the likelihood given the first observation.

    It is NaN, rather than wrong, when the density's `nodes` are too few for the data's range.
    """
    return _log_likelihood(choose_density(model, density), model, observations)


@jitted
def _tails(density: Density, model: Diffusion, *arguments: Floats) -> Floats:
    """P(X ≤ x) and P(X > x) for the arguments x, x0, dt and t0, on a new last axis."""

    def flat(model: Diffusion, x: Floats, x0: Floats, dt: Floats, t0: Floats) -> Array:
        states = domain(model)
        inside = density.tails(model, states.sanitize(x), states.sanitize(x0), dt, t0)
        outside = jnp.stack([x >= states.upper, x <= states.lower], axis=-1)
        both = jnp.where(states.contains(x)[:, None], jnp.clip(inside, 0, 1), outside)
        defined = states.contains(x0) & (dt > 0) & is_valid(model) & ~jnp.isnan(x)
        return jnp.where(defined[:, None], both, jnp.nan)

    return broadcast(flat, model, *arguments)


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

    It is NaN for a start outside the domain, and for parameters outside their bounds.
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
    """
    require_model(model)
    return _stationary_log_density(model, as_float(x))
