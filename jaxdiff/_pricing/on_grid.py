"""Prices from the generator on a grid, with the rate as the rate of killing."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiff._model.confined import confined
from jaxdiff._model.diffusion import Diffusion, domain
from jaxdiff._model.jumps import has_jumps
from jaxdiff._model.structure.facts import rate_uses_time, uses_time
from jaxdiff._model.vector import short_rates
from jaxdiff._pricing.flows import Flows
from jaxdiff._runtime.shapes import Floats, Scalar
from jaxdiff._transitions.grid import grid
from jaxdiff._transitions.grid.backward import expect, nodes_around

Payoff = Callable[[Floats], Floats]  # of the rates at the nodes of a grid


def _discounted(model: Diffusion, cells: int, payoff: Payoff, flows: Flows) -> Payoff:
    """The value at the expiry of the payoff times each amount, wherever the rate may then be."""
    r0, t0, start = flows.x, flows.t0, flows.expiry
    ends = jnp.maximum(flows.times, start + 1e-9)
    end = ends.max()
    priced, is_timed = model, rate_uses_time(model)
    model = confined(model, r0, r0, end, t0)
    states = domain(model)
    # Thirty years of seasons need many steps. With jumps, each of them is a dense solve.
    steps = 48 if not (uses_time(model) or is_timed) else 64 if has_jumps(model) else 480
    # Laid out from today, so that it holds every rate that may be met at `start`.
    nodes = nodes_around(model, r0, r0, end, t0, cells)

    def on(points: Array) -> Array:
        x = states.constrain(points)
        rates = functools.partial(short_rates, priced, x)
        killing = rates if is_timed else rates(t0)
        paid = payoff(x)[:, None]

        def one(end: Scalar) -> Array:
            return expect(model, points, paid, killing, (t0 + start, t0 + end), steps)[:, 0]

        return flows.amounts @ jax.lax.map(one, ends)

    values = grid.richardson(on(nodes), on(grid.bisect(nodes))[::2])
    return lambda rates: grid.Stencil.of(
        nodes, jnp.clip(states.unconstrain(rates), nodes[0], nodes[-1])
    )(values)


def _today(
    model: Diffusion, cells: int, payoff: Payoff, r0: Scalar, wait: Scalar, t0: Scalar
) -> Scalar:
    once = Flows(r0, t0, jnp.zeros(()), wait[None], jnp.ones(1), jnp.ones(1))
    return _discounted(model, cells, payoff, once)(r0[None])[0]


def at_expiry(model: Diffusion, cells: int, flows: Flows) -> Payoff:
    return _discounted(model, cells, jnp.ones_like, flows)


def bond(model: Diffusion, cells: int, r0: Scalar, maturity: Scalar, t0: Scalar) -> Scalar:
    return _today(model, cells, jnp.ones_like, r0, maturity, t0)


def option(model: Diffusion, cells: int, flows: Flows) -> Scalar:
    later = at_expiry(model, cells, flows)

    def payoff(rates: Array) -> Array:
        # Averaged over each node's cell, so that the error does not depend on where the kink falls.
        gain = later(rates)
        half = jnp.abs(jnp.asarray(jnp.gradient(gain))) / 2 + 1e-100
        return jnp.where(gain > half, gain, jnp.clip(gain + half, 0, 2 * half) ** 2 / (4 * half))

    return _today(model, cells, payoff, flows.x, flows.expiry, flows.t0)
