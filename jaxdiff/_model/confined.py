"""A process between the zeros of its diffusion, where its domain does not declare them.

σ√(x − floor) ends at a parameter, which no fixed domain can say. Grids and schemes need that end
as they need any other, and they need it to move with the parameters: past a grid that stood still,
the derivatives of a likelihood or a price would be those of its last cell.
"""

import functools
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._model.diffusion import Diffusion, coefficient, domain, drift, volatility
from jaxdiff._model.jumps import JumpDiffusion, has_jumps, jump_moments_at
from jaxdiff._model.structure.facts import may_end
from jaxdiff._numerics.interval import MovingInterval
from jaxdiff._runtime.shapes import Floats, Real, Scalar, Steps
from jaxdiff._runtime.tracing.precision import stop_gradient

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

_PROBES = np.geomspace(1e-10, 1e4, 256)  # in spreads of the process
_SKIN = 1e-4  # of the way from a zero to the states: closer in, the variance is mostly rounding


class _Confined(Diffusion):
    """The same process, with its ends in the place of its domain."""

    model: Diffusion
    ends: MovingInterval
    skins: Float[Array, " 2"]  # how far from each end the variance is taken to fall along a line

    domain: ClassVar[Any] = property(lambda self: self.ends)

    def drift(self, x: Real, t: Real) -> Real:
        return drift(self.model, x, t)

    def diffusion(self, x: Real, t: Real) -> Real:
        above, below = x - self.ends.lower, self.ends.upper - x
        gap, sign = jnp.minimum(above, below), jnp.where(above < below, 1.0, -1.0)
        skin = jnp.where(above < below, self.skins[0], self.skins[1])
        depth, skin = jnp.where(gap < skin, gap, 1.0), jnp.where(gap < skin, skin, 1.0)
        sigma = coefficient(self.model, "diffusion", x + sign * (skin - depth), t)
        return sigma * jnp.sqrt(depth / skin)


class _ConfinedWithJumps(_Confined, JumpDiffusion):
    model: JumpDiffusion

    def jump_intensity(self, x: Real, t: Real) -> Real:
        return self.model.jump_intensity(x, t)

    def jump_size(self, x: Real, t: Real) -> "Distribution":
        return self.model.jump_size(x, t)

    def jump_moments(self, x: Real, t: Real, order: int) -> Float[Array, " order"] | list[Scalar]:
        return jump_moments_at(self.model, x, t, order)


def _end(
    model: Diffusion, t: Scalar, edge: Scalar, reach: Scalar, declared: Scalar
) -> tuple[Array, Array]:
    """The first end of the process from `edge` toward `reach`, or the declared one; its skin."""
    still = stop_gradient(model)

    def goes_on(x: Floats) -> Array:
        sigma = volatility(still, x, t)
        return (sigma > 0) | (sigma == 0) & (drift(still, x, t) * reach > 0)

    def halve(_: int, pair: Array) -> Array:
        return pair.at[jnp.where(goes_on(pair.mean()), 0, 1)].set(pair.mean())

    probes = edge + reach * _PROBES
    probes = jnp.where((declared - probes) * reach > 0, probes, declared + 1e-9 * (edge - declared))
    past = ~goes_on(probes)
    found = past.any() & jnp.isfinite(volatility(still, edge, t))
    zero = jax.lax.fori_loop(0, 64, halve, jnp.stack([edge, probes[jnp.argmax(past)]]))[0]

    # A square root has no derivative at its zero, so follow a contour of the variance beside it.
    beside = jnp.where(found, zero + _SKIN**2 * (edge - zero), edge)
    level = volatility(still, beside, t) ** 2
    moved = jax.lax.custom_root(
        lambda x: jnp.where(found, volatility(model, x, t) ** 2 - level, x - beside),
        beside,
        lambda _, known: known,
        lambda linear, change: change / linear(jnp.ones(())),
    )
    return jnp.where(found, zero + (moved - beside), declared), found * _SKIN * jnp.abs(edge - zero)


def confined(model: Diffusion, low: Scalar, high: Scalar, dt: Steps, t: Scalar) -> Diffusion:
    """The process between its nearest ends below `low` and above `high`, for a time of `dt`."""
    if not may_end(model):
        return model
    states, (edges, dt, t) = domain(model), stop_gradient((jnp.stack([low, high]), dt, t))
    noise = volatility(stop_gradient(model), edges, t) * jnp.sqrt(dt)
    spread = edges[1] - edges[0] + jnp.max(jnp.abs(edges) + noise)
    ends, skins = jax.vmap(functools.partial(_end, model, t))(
        edges, spread * np.array([-1, 1]), jnp.array([states.lower, states.upper])
    )
    kind: Any = _ConfinedWithJumps if has_jumps(model) else _Confined
    return kind(model, MovingInterval(ends[0], ends[1]), skins)
