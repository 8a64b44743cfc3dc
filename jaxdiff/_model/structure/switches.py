"""Where within a step a model's coefficients switch, as they do at a `where` on the time."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._model.diffusion import Diffusion, with_slope
from jaxdiff._model.jumps import has_jumps, intensity_at
from jaxdiff._model.structure.facts import is_smooth_in_time
from jaxdiff._model.vector import covariance_rate, drift_vector
from jaxdiff._numerics.quadrature import cut_at_breaks
from jaxdiff._runtime.shapes import Flag, Floats, Rows, Scalar, Steps
from jaxdiff._runtime.tracing.batching import map_in_blocks
from jaxdiff._runtime.tracing.precision import stop_gradient

_HAIR = 1e-8  # of a step


def _coefficients(model: Diffusion, x: Floats, t: Scalar) -> Array:
    x = jnp.atleast_1d(x)
    found = jnp.append(drift_vector(model, x, t), covariance_rate(model, x, t))
    if has_jumps(model):
        return jnp.append(found, intensity_at(model, x, t))
    return found


def substeps_of(
    model: Diffusion, x: Floats, t0: Scalar, dt: Scalar, count: int
) -> tuple[Floats, Floats]:
    """The start and the length of each. If the model switches they are more, and end there."""
    if is_smooth_in_time(model):
        return t0 + jnp.arange(count) * (dt / count), jnp.full(count, dt / count)
    even = t0 + dt * np.linspace(0, 1, max(count, 100) + 1)
    edges = cut_at_breaks(lambda t: _coefficients(model, x, t), even)
    return edges[:-1] + _HAIR * dt, jnp.maximum(jnp.diff(edges), _HAIR**2 * dt)


def switches_within(model: Diffusion, x0: Floats, t0: Steps, dt: Steps) -> Rows:
    """For each step, whether a coefficient jumps or kinks before its end."""

    def one(row: tuple[Floats, Scalar, Scalar]) -> Flag:
        x, t0, dt = row

        def at(t: Scalar) -> Array:
            value, slope = with_slope(lambda t: _coefficients(model, x, t), t)
            return jnp.stack([value, slope * dt])

        even = t0 + dt * np.linspace(0, 1 - 100 * _HAIR, 26)
        cuts = cut_at_breaks(lambda t: _coefficients(model, x, t), even)[1::2]
        before, after = (jax.vmap(at)(jnp.maximum(cuts + k * _HAIR * dt, t0)) for k in (-1, 1))
        sizes = jnp.abs(before).max(axis=(0, 1), keepdims=True)
        return jnp.any(jnp.abs(after - before) > 1e-5 * sizes)

    model, x0 = stop_gradient((model, x0))
    return map_in_blocks(one, (x0, *(jnp.broadcast_to(v, len(x0)) for v in (t0, dt))), 256)
