"""Conditional moments by one matrix exponential: Zhou's (2003) Itô moment generator.

If the drift is linear, the variance quadratic and the k-th jump moment of degree k, the generator
maps the polynomials of each degree into themselves. The constant stays in the basis, so nothing
is inverted and κ → 0 is safe.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._model.diffusion import Diffusion, domain, drift, volatility, with_slope
from jaxdiff._model.jumps import all_jump_rates, has_jumps
from jaxdiff._model.structure.facts import dependences
from jaxdiff._numerics import chebyshev, small
from jaxdiff._runtime.shapes import Floats, Moments, Rows, Steps


def _variance(model: Diffusion, x: Rows) -> Array:
    return volatility(model, x, 0.0) ** 2


def _taylor(function: Callable[[Floats], Floats], centre: Array, degree: float) -> Array:
    """The coefficients of a polynomial of degree 2 or less, in powers of x − centre."""
    value, slope = with_slope(function, centre)
    # A derivative that is 0 in theory is rounding error times 1/x next to a boundary.
    bend = with_slope(lambda x: with_slope(function, x)[1], centre)[1] / 2 if degree > 1 else 0.0
    return jnp.array([value, slope, bend])


def _generator(model: Diffusion, centre: Array, order: int) -> Array:
    """Row k holds the generator's image of (x − centre)^k in the same powers."""
    # It is Σ_j a_j(x)/j! d^j/dx^j, where a_j is the j-th moment of the change per unit of time.
    rates = jnp.zeros((max(order, 2), max(order, 2) + 1))
    rates = rates.at[0, :3].set(_taylor(lambda x: drift(model, x, 0.0), centre, 1))
    if order > 1:
        degree = dependences(model).variance_degree
        rates = rates.at[1, :3].set(_taylor(lambda x: _variance(model, x), centre, degree))
    rates = rates[:order, : order + 1]
    if has_jumps(model):
        states, z = domain(model), chebyshev.nodes(order + 1)
        half = jnp.minimum(centre - states.lower, states.upper - centre) / 2
        half = half if states.bounded else jnp.abs(centre) + volatility(model, centre, 0.0)
        values = all_jump_rates(model, centre + half * z, jnp.zeros(()), order)
        powers = np.linalg.inv(np.vander(z, increasing=True))
        rates += values @ powers.T / (half ** np.arange(order + 1))[None]

    placing = np.zeros((order + 1, order + 1, order, order + 1))
    for k in range(1, order + 1):
        for j in range(1, k + 1):
            for i in range(j + 1):
                placing[k, k - j + i, j - 1, i] = math.comb(k, j)
    return jnp.tensordot(placing, rates, 2)


def moments_of_change(model: Diffusion, x0: Rows, dt: Steps, order: int, shared: bool) -> Moments:
    """E[(X − x0)^k] for k = 1, ..., order, on a new last axis.

    In powers of x − x0 nothing cancels. With `shared`, one exponential around the mean of x0
    serves all, at the price of a few digits.
    """
    if not shared or dt.ndim:
        return jax.vmap(lambda x0, dt: small.expm1(_generator(model, x0, order) * dt)[1:, 0])(
            *jnp.broadcast_arrays(x0, dt)
        )
    centre = jax.lax.stop_gradient(jnp.mean(x0))
    powers = jnp.stack([(x0 - centre) ** k for k in range(order + 1)], axis=-1)
    changes = powers @ small.expm1(_generator(model, centre, order) * dt)[1:].T
    return shifted(changes, centre - x0, mass=0.0)


def shifted(moments: Array, shift: Array, mass: float = 1.0) -> Array:
    """E[(Z + shift)^k] from E[Z^k], for k = 1, 2, ... on the last axis."""
    columns = [
        mass * shift**k
        + sum(math.comb(k, j) * moments[..., j - 1] * shift ** (k - j) for j in range(1, k + 1))
        for k in range(1, moments.shape[-1] + 1)
    ]
    return jnp.stack(columns, axis=-1)
