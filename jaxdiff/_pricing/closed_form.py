"""Prices from a model's own formulas."""

import jax.numpy as jnp
from jax import Array

from jaxdiff._model.closed_forms import closed_forms, exact_law
from jaxdiff._model.diffusion import Diffusion, with_slope
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Floats
from jaxdiff._transitions.exact.autoregression import Autoregression, normal_tails


def log_bond(model: Diffusion, r0: Floats, maturity: Floats, t0: Floats) -> Floats:
    formula = closed_forms(model).log_bond
    if formula is None:
        raise ModelError(
            f"{type(model).__name__} has no bond price in closed form. Leave the method out."
        )
    return formula(model, r0, maturity, t0)


def option(
    model: Diffusion,
    sign: int,
    r0: Floats,
    expiry: Floats,
    maturity: Floats,
    strike: Floats,
    t0: Floats,
) -> Array:
    """A call for the sign 1 and a put for −1: each leg's value, times its chance of exercise."""
    if not closed_forms(model).has_option:
        raise ModelError(
            f"{type(model).__name__} has no option price in closed form. Leave the method out."
        )
    r0, expiry, maturity, strike, t0 = jnp.broadcast_arrays(r0, expiry, maturity, strike, t0)
    long = log_bond(model, r0, maturity, t0)
    short = log_bond(model, r0, expiry, t0) + jnp.log(strike)
    settled = (expiry == 0) | (expiry == maturity)
    wait, rest = jnp.where(settled, 1.0, expiry), jnp.where(settled, 1.0, maturity - expiry)
    level, slope = with_slope(lambda r: log_bond(model, r, rest, t0 + wait), jnp.zeros_like(r0))

    forward_law = closed_forms(model).forward_law
    if forward_law:
        critical = jnp.maximum((jnp.log(strike) - level) / slope, 1e-300)
        tails = [forward_law(model, wait, d).tails(critical, r0) for d in (-slope, 0 * slope)]
    else:
        law = exact_law(model, wait, t0)
        assert isinstance(law, Autoregression)
        variance = slope**2 * law.variance
        tails = [normal_tails(long - short, half * variance, variance) for half in (-0.5, 0.5)]
    side = 0 if sign > 0 else 1
    value = sign * (jnp.exp(long) * tails[0][..., side] - jnp.exp(short) * tails[1][..., side])
    return jnp.maximum(jnp.where(settled, sign * (jnp.exp(long) - jnp.exp(short)), value), 0.0)
