"""Zero-coupon bonds and options on them, by the method that is asked for or the best on offer."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxdiff._densities.exact import Exact
from jaxdiff._densities.fokker_planck import FokkerPlanck
from jaxdiff._errors import ModelError, require_choice
from jaxdiff._models.broadcast import broadcast
from jaxdiff._models.closed_forms import ClosedForms, closed_forms
from jaxdiff._models.diffusion import Diffusion, domain, require_model
from jaxdiff._models.jumps import has_jumps
from jaxdiff._pricing import closed_form, on_grid
from jaxdiff._pricing.monte_carlo import MonteCarlo
from jaxdiff._tracing.precision import as_float

Method = Exact | FokkerPlanck | MonteCarlo


def _choose(
    model: Diffusion, method: Method | None, in_closed_form: Callable[[ClosedForms], object]
) -> Method:
    require_model(model)
    if method is None:
        return Exact() if in_closed_form(closed_forms(model)) else FokkerPlanck()
    if not isinstance(method, Method):
        raise ModelError(f"Price by Exact(), FokkerPlanck() or MonteCarlo(), not {method!r:.60}.")
    return method


def _priced(
    method: Method, price: Callable[..., Array], possible: Array, *arguments: Array
) -> Array:
    """Prices and their Monte Carlo errors, on a new last axis; NaN for impossible terms."""
    if isinstance(method, Exact):
        values = price(*arguments)
    else:
        values = jax.lax.map(lambda row: price(*row), jnp.broadcast_arrays(*arguments))
    if not isinstance(method, MonteCarlo):
        values = jnp.stack([values, jnp.zeros_like(values)], axis=-1)
    return jnp.where(possible[:, None], values, jnp.nan)


def _cells(model: Diffusion, method: FokkerPlanck) -> int:
    """Prices need more digits than densities, and one of them costs less. Jumps are dense."""
    return (3 if has_jumps(model) else 4) * method.nodes


def _is_rate(model: Diffusion, r0: Array) -> Array:
    return (r0 >= domain(model).lower) & (r0 <= domain(model).upper)


def _off_boundary(model: Diffusion, r0: Array) -> Array:
    return jnp.clip(r0, domain(model).lower + 1e-12, domain(model).upper - 1e-12)


@eqx.filter_jit
def _bond(method: Method, model: Diffusion, *arguments: Array) -> Array:
    def price(model: Diffusion, r0: Array, maturity: Array, t0: Array) -> Array:
        if isinstance(method, MonteCarlo):
            return method._discounted(model, jnp.ones_like, r0, maturity, t0)
        if isinstance(method, FokkerPlanck):
            value = on_grid.bond(
                model, _cells(model, method), _off_boundary(model, r0), maturity, t0
            )
            return jnp.where(maturity == 0, 1.0, value)
        return jnp.exp(closed_form.log_bond(model, r0, maturity, t0))

    def flat(model: Diffusion, r0: Array, maturity: Array, t0: Array) -> Array:
        possible = _is_rate(model, r0) & (maturity >= 0)
        return _priced(method, functools.partial(price, model), possible, r0, maturity, t0)

    return broadcast(flat, model, *arguments)


@eqx.filter_jit
def _option(method: Method, sign: int, model: Diffusion, *arguments: Array) -> Array:
    def price(
        model: Diffusion, r0: Array, expiry: Array, maturity: Array, strike: Array, t0: Array
    ) -> Array:
        if isinstance(method, Exact):
            return closed_form.option(model, sign, r0, expiry, maturity, strike, t0)
        r0 = _off_boundary(model, r0)
        if isinstance(method, FokkerPlanck):
            return on_grid.option(
                model, _cells(model, method), sign, r0, expiry, maturity, strike, t0
            )

        def payoff(rates: Array) -> Array:
            if closed_forms(model).log_bond:
                later = jnp.exp(closed_form.log_bond(model, rates, maturity - expiry, t0 + expiry))
            else:
                later = on_grid.bond_at_expiry(model, 256, r0, expiry, maturity, t0)(rates)
            return jnp.maximum(sign * (later - strike), 0.0)

        return method._discounted(model, payoff, r0, expiry, t0)

    def flat(
        model: Diffusion, r0: Array, expiry: Array, maturity: Array, strike: Array, t0: Array
    ) -> Array:
        possible = _is_rate(model, r0) & (expiry >= 0) & (maturity >= expiry) & (strike > 0)
        return _priced(
            method, functools.partial(price, model), possible, r0, expiry, maturity, strike, t0
        )

    return broadcast(flat, model, *arguments)


def bond_price(
    model: Diffusion,
    r0: Any,
    maturity: Any,
    *,
    t0: Any = 0.0,
    method: Method | None = None,
    standard_error: bool = False,
) -> Any:
    """The price at time `t0` of 1 paid `maturity` later, taking the model as risk-neutral.

    Args:
        model: Of the short rate, as a decimal.
        r0: The rate now.
        maturity: The time to wait. If it is negative, the price is NaN.
        t0: The time now, for a model that depends on it.
        method: `Exact()`, `FokkerPlanck()` or `MonteCarlo()`; by default the first that serves.
        standard_error: Return the Monte Carlo error too, which is 0 for the other methods.
    """
    chosen = _choose(model, method, lambda forms: forms.log_bond)
    both = _bond(chosen, model, *map(as_float, (r0, maturity, t0)))
    return (both[..., 0], both[..., 1]) if standard_error else both[..., 0]


def bond_option(
    model: Diffusion,
    r0: Any,
    *,
    expiry: Any,
    maturity: Any,
    strike: Any,
    kind: str = "call",
    t0: Any = 0.0,
    method: Method | None = None,
    standard_error: bool = False,
) -> Any:
    """A European `"call"` or `"put"` on a zero-coupon bond. The rest is as in `bond_price`.

    `expiry` and `maturity` both count from `t0`. For an expiry after the maturity it is NaN.
    """
    require_choice("kind", kind, "call", "put")
    terms = map(as_float, (r0, expiry, maturity, strike, t0))
    both = _option(
        _choose(model, method, lambda forms: forms.has_option),
        1 if kind == "call" else -1,
        model,
        *terms,
    )
    return (both[..., 0], both[..., 1]) if standard_error else both[..., 0]
