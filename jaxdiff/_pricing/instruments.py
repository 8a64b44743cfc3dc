"""Bonds, and their yields."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiff._model.broadcast import broadcast
from jaxdiff._model.diffusion import Diffusion, domain, physical_of, with_slope
from jaxdiff._model.vector import ends_of, has_several_states, short_rate
from jaxdiff._pricing.anchoring import for_prices, priced_by
from jaxdiff._pricing.pricers import Priced, Pricer, PricingMethod
from jaxdiff._runtime.errors import DataError
from jaxdiff._runtime.shapes import Floats, Numbers, Rows, Steps, Vector
from jaxdiff._runtime.tracing.compiled import jitted
from jaxdiff._runtime.tracing.precision import as_float


def is_state(model: Diffusion, r0: Floats) -> Array:
    if has_several_states(model):
        low, high = ends_of(model)
        return jnp.all((r0 >= low[None]) & (r0 <= high[None]), axis=1)
    return (r0 >= domain(model).lower) & (r0 <= domain(model).upper)


@jitted
def _bond(how: Pricer, model: Diffusion, *arguments: Floats) -> Floats:
    def flat(model: Diffusion, r0: Rows, maturity: Steps, t0: Steps) -> Priced:
        possible = is_state(model, r0) & (maturity >= 0)
        return jnp.where(possible[:, None], how.bond(model, r0, maturity, t0), jnp.nan)

    return broadcast(flat, model, *arguments, states=int(has_several_states(model)))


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
    both = _bond(
        *priced_by(model, method, t0, for_option=False), *map(as_float, (r0, maturity, t0))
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


def checked_dates(dates: Numbers) -> Vector:
    if (dates := as_float(dates)).ndim != 1 or dates.size < 2:
        raise DataError("The dates must list the first period's start and then every payment.")
    return dates


def over_periods(value: Callable[[Array, Array], Array], dates: Numbers) -> Array:
    dates = checked_dates(dates)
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

    return over_periods(payment, dates)
