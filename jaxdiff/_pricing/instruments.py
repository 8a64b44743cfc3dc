"""Bonds, their options, and the portfolios of those."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiff._catalogue.curves.yields import under_pricing_measure
from jaxdiff._model.broadcast import broadcast
from jaxdiff._model.diffusion import Diffusion, domain, physical_of, require_model, with_slope
from jaxdiff._model.system import lower
from jaxdiff._model.vector import ends_of, has_several_states, require_short_rate, short_rate
from jaxdiff._pricing.pricers import Priced, Pricer, PricingMethod, pricer
from jaxdiff._runtime.errors import DataError, require_choice
from jaxdiff._runtime.shapes import Floats, Numbers, Rows, Steps
from jaxdiff._runtime.tracing.compiled import jitted
from jaxdiff._runtime.tracing.precision import as_float


def _is_rate(model: Diffusion, r0: Floats) -> Array:
    if has_several_states(model):
        low, high = ends_of(model)
        return jnp.all((r0 >= low[None]) & (r0 <= high[None]), axis=1)
    return (r0 >= domain(model).lower) & (r0 <= domain(model).upper)


def for_prices(model: Diffusion) -> Diffusion:
    """The process with its risk-neutral drift, if it has one or a fit to yields has found one."""
    require_model(model, composite=True)
    require_short_rate(lower(model).dynamics)
    priced = under_pricing_measure(model)
    return lower(priced).dynamics


@jitted
def _bond(how: Pricer, model: Diffusion, *arguments: Floats) -> Floats:
    def flat(model: Diffusion, r0: Rows, maturity: Steps, t0: Steps) -> Priced:
        possible = _is_rate(model, r0) & (maturity >= 0)
        return jnp.where(possible[:, None], how.bond(model, r0, maturity, t0), jnp.nan)

    return broadcast(flat, model, *arguments, states=int(has_several_states(model)))


@jitted
def _option(how: Pricer, sign: int, model: Diffusion, *arguments: Floats) -> Floats:
    def flat(
        model: Diffusion, r0: Rows, expiry: Steps, maturity: Steps, strike: Steps, t0: Steps
    ) -> Priced:
        possible = _is_rate(model, r0) & (expiry >= 0) & (maturity >= expiry) & (strike > 0)
        values = how.option(model, sign, r0, expiry, maturity, strike, t0)
        return jnp.where(possible[:, None], values, jnp.nan)

    return broadcast(flat, model, *arguments)


def bond_price(
    model: Diffusion,
    r0: Numbers,
    maturity: Numbers,
    *,
    t0: Numbers = 0.0,
    method: PricingMethod | None = None,
    standard_error: bool = False,
) -> Any:
    """The price at time `t0` of 1 paid `maturity` later, taking the model as risk-neutral.

    Args:
        model: Of the short rate, as a decimal; or of any states, with a `discount_rate`. Its
            `risk_neutral_drift` is used if it has one, and so are the prices of risk of `Yields`.
        r0: The rate now, or the states.
        maturity: The time to wait. If it is negative, the price is NaN.
        t0: The time now, for a model that depends on it.
        method: `Exact()`, `Fourier()` for the affine transform, `FokkerPlanck()` or `MonteCarlo()`;
            by default the first that serves.
        standard_error: Return the Monte Carlo error too, which is 0 for the other methods.

    Returns:
        The price, in the shape that the arguments broadcast to; with `standard_error`, a pair.

    Example:
        >>> round(float(jd.bond_price(jd.CIR(0.5, 0.06, 0.15), 0.05, 5.0)), 4)
        0.7587
    """
    model = for_prices(model)
    chosen = pricer(model, method, for_option=False)
    both = _bond(chosen, model, *map(as_float, (r0, maturity, t0)))
    return (both[..., 0], both[..., 1]) if standard_error else both[..., 0]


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
    model, terms = for_prices(model), map(as_float, (r0, expiry, maturity, strike, t0))
    both = _option(
        pricer(model, method, for_option=True),
        1 if kind == "call" else -1,
        model,
        *terms,
    )
    return (both[..., 0], both[..., 1]) if standard_error else both[..., 0]


def _rate_now(model: Diffusion, r0: Numbers, t0: Numbers) -> Numbers:
    if not hasattr(process := physical_of(for_prices(model)), "discount_rate"):
        return r0

    def flat(model: Diffusion, x: Floats, t: Floats) -> Array:
        rows = x.reshape(len(x), -1), jnp.broadcast_to(t, len(x))
        return jax.vmap(lambda x, t: short_rate(model, x, t))(*rows)

    return broadcast(flat, process, as_float(r0), as_float(t0), states=1)


def bond_yield(
    model: Diffusion,
    r0: Numbers,
    maturity: Numbers,
    *,
    t0: Numbers = 0.0,
    method: PricingMethod | None = None,
) -> Floats:
    """The continuously compounded zero rate.

    Args:
        model: A risk-neutral model of the short rate, as in `bond_price`.
        r0: The short rate now, as a decimal; or the states.
        maturity: The time until the payment.
        t0: The time now, for a model that depends on time.
        method: How to price, as in `bond_price`.

    Returns:
        The rate, as a decimal.

    Example:
        >>> round(float(jd.bond_yield(jd.CIR(0.5, 0.06, 0.15), 0.05, 5.0)), 4)
        0.0552
    """
    log_price = jnp.log(bond_price(model, r0, maturity, t0=t0, method=method))
    now, wait = (
        jnp.broadcast_to(as_float(v), log_price.shape) for v in (_rate_now(model, r0, t0), maturity)
    )
    return jnp.where(wait == 0, now, -log_price / jnp.where(wait == 0, 1.0, wait))


def forward_rate(
    model: Diffusion,
    r0: Numbers,
    maturity: Numbers,
    *,
    t0: Numbers = 0.0,
    method: PricingMethod | None = None,
) -> Floats:
    """The instantaneous forward rate at a maturity.

    Args:
        model: A risk-neutral model of the short rate, as in `bond_price`.
        r0: The short rate now, as a decimal; or the states.
        maturity: The time until the payment.
        t0: The time now, for a model that depends on time.
        method: How to price, as in `bond_price`.

    Returns:
        The rate, as a decimal.

    Example:
        >>> round(float(jd.forward_rate(jd.CIR(0.5, 0.06, 0.15), 0.05, 5.0)), 4)
        0.0571
    """
    price, slope = with_slope(
        lambda m: bond_price(model, r0, m, t0=t0, method=method), as_float(maturity)
    )
    now, wait = (
        jnp.broadcast_to(as_float(v), price.shape) for v in (_rate_now(model, r0, t0), maturity)
    )
    return jnp.where(wait == 0, now, -slope / price)


def _over_periods(value: Callable[[Array, Array], Array], dates: Numbers) -> Array:
    dates = as_float(dates)
    if dates.ndim != 1 or dates.size < 2:
        raise DataError("The dates must list the first period's start and then every payment.")
    total = jax.lax.map(lambda period: value(*period), (dates[:-1], dates[1:])).sum(0)
    return jnp.where(jnp.all(jnp.diff(dates) > 0), total, jnp.nan)


def coupon_bond_price(
    model: Diffusion,
    r0: Numbers,
    *,
    dates: Numbers,
    coupon: Numbers,
    t0: Numbers = 0.0,
    method: PricingMethod | None = None,
) -> Floats:
    """The price of a bond that pays interest and repays 1.

    Args:
        model: A risk-neutral model of the short rate, as in `bond_price`.
        r0: The short rate now, as a decimal; or the states.
        dates: The times from now until the current period's start, which may be past, and then
            until each payment.
        coupon: The yearly rate of interest.
        t0: The time now, for a model that depends on time.
        method: How to price, as in `bond_price`.

    Returns:
        The price, accrued interest included.

    Example:
        >>> model = jd.CIR(0.5, 0.06, 0.15)
        >>> round(float(jd.coupon_bond_price(model, 0.05, dates=[0, 1, 2, 3], coupon=0.04)), 4)
        0.958
    """

    def payment(start: Array, end: Array) -> Array:
        amount = as_float(coupon) * (end - start) + (end == as_float(dates)[-1])
        return jnp.prod(
            jnp.stack(
                jnp.broadcast_arrays(amount, bond_price(model, r0, end, t0=t0, method=method))
            ),
            0,
        )

    return _over_periods(payment, dates)


def cap_price(
    model: Diffusion,
    r0: Numbers,
    *,
    dates: Numbers,
    strike: Numbers,
    kind: str = "cap",
    t0: Numbers = 0.0,
    method: PricingMethod | None = None,
) -> Floats:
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

    Returns:
        The price for the notional 1.

    Example:
        >>> model = jd.CIR(0.5, 0.06, 0.15)
        >>> round(float(jd.cap_price(model, 0.05, dates=[1, 1.5, 2], strike=0.06)), 4)
        0.0076
    """
    require_choice("kind", kind, "cap", "floor")

    def caplet(start: Array, end: Array) -> Array:
        count = 1 + as_float(strike) * (end - start)
        side = "put" if kind == "cap" else "call"
        each = bond_option(
            model, r0, expiry=start, maturity=end, strike=1 / count, kind=side, t0=t0, method=method
        )
        return jnp.broadcast_to(count, each.shape) * each

    return _over_periods(caplet, dates)
