"""Bond options, caps and swaptions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdiff._model.broadcast import broadcast
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.vector import has_several_states
from jaxdiff._pricing.anchoring import priced_by
from jaxdiff._pricing.instruments import bond_price, checked_dates, is_state, over_periods
from jaxdiff._pricing.pricers import Priced, Pricer, PricingMethod
from jaxdiff._runtime.errors import require_choice
from jaxdiff._runtime.shapes import Floats, Numbers, Rows, Scalar, Steps, Vector
from jaxdiff._runtime.tracing.compiled import jitted
from jaxdiff._runtime.tracing.precision import as_float

Payments = Callable[..., tuple[Vector, Vector]]  # their times and amounts, the expiry's first


def _options(
    how: Pricer, payments: Payments, model: Diffusion, r0: Floats, *terms: Floats
) -> Floats:
    """`payments` takes the model, the state and the terms, of which the first is t0."""

    def flat(model: Diffusion, r0: Rows, *terms: Steps) -> Priced:
        def one(x: Floats, t0: Scalar, *terms: Scalar) -> Array:
            times, amounts = payments(model, x, t0, *terms)
            possible = is_state(model, x[None])[0] & jnp.all(jnp.diff(times, prepend=0) >= 0)
            return jnp.where(possible, how.option(model, x, t0, times, amounts), jnp.nan)

        return how.each(one, r0, *(jnp.broadcast_to(v, len(r0)) for v in terms))

    return broadcast(flat, model, r0, *terms, states=int(has_several_states(model)))


@jitted
def _bond_option(how: Pricer, sign: int, model: Diffusion, *arguments: Floats) -> Floats:
    def payments(*row: Any) -> tuple[Vector, Vector]:
        *_, expiry, maturity, strike = row
        amounts = sign * jnp.stack([-strike, jnp.where(strike > 0, 1.0, jnp.nan)])
        return jnp.stack([expiry, maturity]), amounts

    return _options(how, payments, model, *arguments)


def _swap_amounts(dates: Vector, strike: Scalar) -> Vector:
    """For the payer of the fixed rate. The floating leg is 1 at the start less 1 at the end."""
    return jnp.append(1.0, -strike * jnp.diff(dates)).at[-1].add(-1.0)


@jitted
def _swaption(
    how: Pricer, sign: int, dates: Vector, model: Diffusion, *arguments: Floats
) -> Floats:
    def payments(model: Diffusion, x: Floats, t0: Scalar, *strike: Scalar) -> tuple[Vector, Vector]:
        if not strike:
            bonds = how.bonds(model, x, dates, t0)
            strike = ((bonds[0] - bonds[-1]) / (jnp.diff(dates) @ bonds[1:]),)
        return dates, sign * _swap_amounts(dates, strike[0])

    return _options(how, payments, model, *arguments)


def bond_option(
    model: Diffusion,
    r0: Numbers,
    *,
    expiry: Numbers,
    maturity: Numbers,
    strike: Numbers,
    kind: str = "call",
    t0: Numbers = 0.0,
    method: PricingMethod | None = None,
    standard_error: bool = False,
) -> Any:
    """The price of a European option on a zero-coupon bond.

    Args:
        model: A risk-neutral model of the short rate, as in `bond_price`.
        r0: The short rate now, as a decimal; or the states.
        expiry: The time until the option can be exercised. If it is after the maturity, the price
            is NaN.
        maturity: The time from now until the bond pays.
        strike: The price at which the bond can be bought or sold.
        kind: `"call"` or `"put"`.
        t0: The time now, for a model that depends on time.
        method: How to price, as in `bond_price`.
        standard_error: Return the Monte Carlo error too.

    Returns:
        The price for a bond that repays 1; with `standard_error`, a pair.

    Example:
        >>> model = jd.CIR(0.5, 0.06, 0.15)
        >>> round(float(jd.bond_option(model, 0.05, expiry=1, maturity=5, strike=0.8)), 4)
        0.0132
    """
    require_choice("kind", kind, "call", "put")
    how, model = priced_by(model, method, t0, for_option=True)
    terms = map(as_float, (r0, t0, expiry, maturity, strike))
    both = _bond_option(how, 1 if kind == "call" else -1, model, *terms)
    return (both[..., 0], both[..., 1]) if standard_error else both[..., 0]


def cap_price(
    model: Diffusion,
    r0: Numbers,
    *,
    dates: Numbers,
    strike: Numbers,
    kind: str = "cap",
    t0: Numbers = 0.0,
    method: PricingMethod | None = None,
    fixing: Numbers | None = None,
    standard_error: bool = False,
) -> Any:
    """The price of a cap or a floor on the simple rate of each period.

    Args:
        model: A risk-neutral model of the short rate, as in `bond_price`.
        r0: The short rate now, as a decimal; or the states.
        dates: The times from now until the first period's start, and then until each period's end,
            when it pays.
        strike: The rate above or below which it pays.
        kind: `"cap"` or `"floor"`.
        t0: The time now, for a model that depends on time.
        method: How to price, as in `bond_price`.
        fixing: The simple rate that was set for the period that has begun, whose start is negative.
            Without it such a cap's price is NaN. Periods that have ended are worth nothing.
        standard_error: Return a bound on the Monte Carlo error too: the sum of the periods'.

    Returns:
        The price for the notional 1; with `standard_error`, a pair.

    Example:
        >>> model = jd.CIR(0.5, 0.06, 0.15)
        >>> round(float(jd.cap_price(model, 0.05, dates=[1, 1.5, 2], strike=0.06)), 4)
        0.0076
    """
    require_choice("kind", kind, "cap", "floor")

    how: Any = {"t0": t0, "method": method, "standard_error": True}
    (sign, side), rate = (1, "put") if kind == "cap" else (-1, "call"), as_float(strike)

    def caplet(start: Array, end: Array) -> Array:
        count, has_begun = 1 + rate * (end - start), start < 0
        terms: Any = {
            "expiry": jnp.maximum(start, 0),
            "maturity": jnp.maximum(end, 0),
            "strike": 1 / count,
        }
        each = jnp.stack(bond_option(model, r0, kind=side, **terms, **how), axis=-1)
        paid = jnp.full((), jnp.nan)
        if fixing is not None:
            bond = jnp.stack(bond_price(model, r0, terms["maturity"], **how), axis=-1)
            gain = jnp.maximum(
                sign * jnp.subtract(*jnp.broadcast_arrays(as_float(fixing), rate)), 0
            )
            paid = _times(gain * (end - start), bond)
        paid, option = jnp.broadcast_arrays(paid, _times(count, each))
        return jnp.where(end <= 0, 0.0, jnp.where(has_begun, paid, option))

    both = over_periods(caplet, dates)
    return (both[..., 0], both[..., 1]) if standard_error else both[..., 0]


def _times(amount: Floats, priced: Floats) -> Floats:
    return jnp.multiply(*jnp.broadcast_arrays(amount[..., None], priced))


def swaption_price(
    model: Diffusion,
    r0: Numbers,
    *,
    dates: Numbers,
    strike: Numbers | None = None,
    kind: str = "payer",
    t0: Numbers = 0.0,
    method: PricingMethod | None = None,
    standard_error: bool = False,
) -> Any:
    """The price of a European option to enter a swap, whose floating leg is on the same curve.

    Args:
        model: A risk-neutral model of the short rate, as in `bond_price`.
        r0: The short rate now, as a decimal; or the states.
        dates: The times from now until the expiry, when the swap starts, and then until each fixed
            payment.
        strike: The fixed rate, which may be negative. By default it is the forward swap rate.
        kind: `"payer"` or `"receiver"`, of the fixed rate.
        t0: The time now, for a model that depends on time.
        method: How to price, as in `bond_price`.
        standard_error: Return the Monte Carlo error too.

    Returns:
        The price for the notional 1; with `standard_error`, a pair.

    Example:
        >>> model = jd.CIR(0.5, 0.06, 0.15)
        >>> round(float(jd.swaption_price(model, 0.05, dates=[1, 2, 3], strike=0.06)), 4)
        0.0101
    """
    require_choice("kind", kind, "payer", "receiver")
    how, model = priced_by(model, method, t0, for_option=True)
    terms = map(as_float, (r0, t0) if strike is None else (r0, t0, strike))
    both = _swaption(how, 1 if kind == "payer" else -1, checked_dates(dates), model, *terms)
    return (both[..., 0], both[..., 1]) if standard_error else both[..., 0]
