"""Prices from the generator on a grid, with the rate as the rate of killing."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxdiff._model.confined import confined
from jaxdiff._model.diffusion import Diffusion, domain
from jaxdiff._model.jumps import has_jumps
from jaxdiff._model.structure.facts import rate_uses_time, uses_time
from jaxdiff._model.vector import short_rates
from jaxdiff._runtime.shapes import Floats, Scalar
from jaxdiff._transitions.grid import grid
from jaxdiff._transitions.grid.backward import expect, nodes_around

Payoff = Callable[[Floats], Floats]  # of the rates at the nodes of a grid


def _discounted(
    model: Diffusion, cells: int, payoff: Payoff, r0: Scalar, start: Scalar, end: Scalar, t0: Scalar
) -> Payoff:
    """The value after `start` of a payoff after `end`, wherever the rate goes from `r0` at `t0`."""
    end = jnp.maximum(end, start + 1e-9)
    priced, is_timed = model, rate_uses_time(model)
    model = confined(model, r0, r0, end, t0)
    states = domain(model)
    # Thirty years of seasons need many steps. With jumps, each of them is a dense solve.
    steps = 48 if not (uses_time(model) or is_timed) else 64 if has_jumps(model) else 480
    # Laid out from today, so that it holds every rate that may be met at `start`.
    nodes, span = nodes_around(model, r0, r0, end, t0, cells), (t0 + start, t0 + end)

    def on(points: Array) -> Array:
        x = states.constrain(points)
        rates = functools.partial(short_rates, priced, x)
        killing = rates if is_timed else rates(t0)
        return expect(model, points, payoff(x)[:, None], killing, span, steps)[:, 0]

    values = grid.richardson(on(nodes), on(grid.bisect(nodes))[::2])
    return lambda rates: grid.Stencil.of(
        nodes, jnp.clip(states.unconstrain(rates), nodes[0], nodes[-1])
    )(values)


def bond_at_expiry(
    model: Diffusion, cells: int, r0: Scalar, expiry: Scalar, maturity: Scalar, t0: Scalar
) -> Payoff:
    """The bond's price at the expiry, wherever the rate may then be."""
    return _discounted(model, cells, jnp.ones_like, r0, expiry, maturity, t0)


def bond(model: Diffusion, cells: int, r0: Scalar, maturity: Scalar, t0: Scalar) -> Scalar:
    return bond_at_expiry(model, cells, r0, jnp.zeros(()), maturity, t0)(r0[None])[0]


def option(
    model: Diffusion,
    cells: int,
    sign: int,
    r0: Scalar,
    expiry: Scalar,
    maturity: Scalar,
    strike: Scalar,
    t0: Scalar,
) -> Scalar:
    later = bond_at_expiry(model, cells, r0, expiry, maturity, t0)

    def payoff(rates: Array) -> Array:
        # Averaged over each node's cell, so that the error does not depend on where the kink falls.
        gain = sign * (later(rates) - strike)
        half = jnp.abs(jnp.asarray(jnp.gradient(gain))) / 2 + 1e-100
        return jnp.where(gain > half, gain, jnp.clip(gain + half, 0, 2 * half) ** 2 / (4 * half))

    today = _discounted(model, cells, payoff, r0, jnp.zeros(()), expiry, t0)
    return jnp.maximum(today(r0[None])[0], 0.0)
