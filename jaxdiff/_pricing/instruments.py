"""Zero-coupon bonds and options on them, by the method that is asked for or the best on offer."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdiff._catalogue.curves.yields import under_pricing_measure
from jaxdiff._model.broadcast import broadcast
from jaxdiff._model.diffusion import Diffusion, domain, require_model
from jaxdiff._model.system import lower
from jaxdiff._model.vector import ends_of, has_several_states, require_short_rate
from jaxdiff._pricing.pricers import Priced, Pricer, PricingMethod, pricer
from jaxdiff._runtime.errors import require_choice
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
