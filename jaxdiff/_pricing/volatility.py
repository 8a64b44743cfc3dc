"""Black's and Bachelier's formulas, and the volatilities that prices imply."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiff._runtime.errors import require_choice
from jaxdiff._runtime.shapes import Floats, Numbers
from jaxdiff._runtime.tracing.compiled import jitted
from jaxdiff._runtime.tracing.precision import as_float

_SIGNS = {"call": 1, "put": -1, "payer": 1, "receiver": -1}
_ROOT = math.sqrt(2 * math.pi)


def _below(d: Floats) -> Floats:
    return jax.lax.erfc(-d / math.sqrt(2)) / 2


def _price_and_vega(
    forward: Floats, strike: Floats, deviation: Floats, sign: Floats, quote: str
) -> tuple[Floats, Floats]:
    if quote == "normal":
        d = sign * (forward - strike) / deviation
        vega = jnp.exp(-(d**2) / 2) / _ROOT
        return deviation * (vega + d * _below(d)), vega
    d = jnp.log(forward / strike) / deviation + deviation / 2
    price = sign * (forward * _below(sign * d) - strike * _below(sign * (d - deviation)))
    return price, forward * jnp.exp(-(d**2) / 2) / _ROOT


def undiscounted(
    forward: Numbers, strike: Numbers, deviation: Numbers, sign: Numbers, quote: str
) -> Floats:
    """Black's price, or for `"normal"` Bachelier's. The deviation is the volatility times √T.

    The sign is 1 for a call and −1 for a put.
    """
    given = (jnp.asarray(v, float) for v in (forward, strike, deviation, sign))
    level, struck, width, side = jnp.broadcast_arrays(*given)
    price = _price_and_vega(level, struck, jnp.where(width == 0, 1.0, width), side, quote)[0]
    price = jnp.where(width == 0, jnp.maximum(side * (level - struck), 0.0), price)
    return jnp.where(width < 0, jnp.nan, price)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _deviation(quote: str, price: Floats, forward: Floats, strike: Floats) -> Floats:
    """Of the option that is out of the money.

    The log price is concave in the log deviation, so Newton's method rises from a lower bound.
    """
    sign = jnp.where(strike < forward, -1.0, 1.0)
    if quote == "normal":
        gap, scaled = jnp.abs(forward - strike), price
        square = jnp.maximum(-2 * jnp.log(price / gap), 1.0)
    else:
        gap, scaled = jnp.abs(jnp.log(forward / strike)), price / jnp.sqrt(forward * strike)
        square = -2 * jnp.log(scaled)

    def newton(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        deviation, _, count = state
        found, vega = _price_and_vega(forward, strike, deviation, sign, quote)
        step = jnp.log(price / found) * found / (vega * deviation)
        return deviation * jnp.exp(step), step, count + 1

    start = jnp.maximum(_ROOT * scaled, gap / jnp.sqrt(square)), jnp.ones_like(price), 0
    deviation, step, _ = jax.lax.while_loop(
        lambda state: jnp.any(jnp.abs(state[1]) > 1e-8) & (state[2] < 60), newton, start
    )
    return jnp.where(jnp.abs(step) < 1e-6, deviation, jnp.nan)


@_deviation.defjvp
def _(quote: str, values: tuple[Floats, ...], changes: tuple[Floats, ...]) -> tuple[Floats, Floats]:
    deviation, sign = _deviation(quote, *values), jnp.where(values[2] < values[1], -1.0, 1.0)
    (_, vega), (moved, _) = jax.jvp(
        lambda forward, strike: _price_and_vega(forward, strike, deviation, sign, quote),
        values[1:],
        changes[1:],
    )
    return deviation, (changes[0] - moved) / vega


@jitted
def _implied(sign: int, quote: str, *arguments: Floats) -> Floats:
    price, forward, strike, expiry, annuity = jnp.broadcast_arrays(*arguments)
    is_inside = (strike < forward) == (sign > 0)
    extra = price / annuity - jnp.where(is_inside, sign * (forward - strike), 0.0)
    possible = (expiry > 0) & (annuity > 0)
    if quote == "black":
        possible &= extra < jnp.minimum(forward, strike)
    is_open = possible & (extra > 0)
    # What has no answer is replaced, so that it spoils no other gradient.
    safe = jnp.where(is_open, extra, 0.1), *(jnp.where(is_open, v, 1.0) for v in (forward, strike))
    found = _deviation(quote, *safe) / jnp.sqrt(jnp.where(is_open, expiry, 1.0))
    return jnp.where(is_open, found, jnp.where(possible & (extra == 0), 0.0, jnp.nan))


def implied_volatility(
    price: Numbers,
    forward: Numbers,
    strike: Numbers,
    expiry: Numbers,
    *,
    annuity: Numbers = 1.0,
    kind: str = "call",
    quote: str = "black",
) -> Floats:
    """The volatility at which Black's formula, or Bachelier's, gives an option's price.

    Args:
        price: The option's price today.
        forward: The forward price, or the forward rate.
        strike: The strike, in the same unit.
        expiry: The time until the option can be exercised.
        annuity: The value today of a payoff of 1: the discount factor, or a swap's annuity.
        kind: `"call"` or `"put"`; or for a swaption `"payer"` or `"receiver"`.
        quote: `"black"` for a lognormal volatility, or `"normal"` for one in the forward's unit.

    Returns:
        The volatility, as a decimal. It is NaN if the price is outside the bounds of arbitrage, and
        Black's is NaN unless the forward and the strike are positive.

    Example:
        >>> round(float(jd.implied_volatility(7.9656, 100.0, 100.0, 1.0)), 4)
        0.2
    """
    require_choice("kind", kind, *_SIGNS)
    require_choice("quote", quote, "black", "normal")
    return _implied(_SIGNS[kind], quote, *map(as_float, (price, forward, strike, expiry, annuity)))
