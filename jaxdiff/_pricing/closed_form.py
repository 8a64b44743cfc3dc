"""Prices from a model's own formulas."""

import jax.numpy as jnp

from jaxdiff._model.closed_forms import closed_forms, exact_law
from jaxdiff._model.diffusion import Diffusion, with_slope
from jaxdiff._pricing import gaussian
from jaxdiff._pricing.flows import Flows, break_even
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Floats, Scalar
from jaxdiff._transitions.exact.autoregression import Autoregression


def log_bond(model: Diffusion, r0: Floats, maturity: Floats, t0: Floats) -> Floats:
    formula = closed_forms(model).log_bond
    if formula is None:
        raise ModelError(
            f"{type(model).__name__} has no bond price in closed form. Leave the method out."
        )
    return formula(model, r0, maturity, t0)


def option(model: Diffusion, flows: Flows) -> Scalar:
    """Each payment's value, times the chance of exercise under the measure of its own bond."""
    if not closed_forms(model).has_option:
        raise ModelError(
            f"{type(model).__name__} has no option price in closed form. Leave the method out."
        )
    rest, later = flows.times - flows.expiry, flows.t0 + flows.expiry
    levels, slopes = with_slope(lambda r: log_bond(model, r, rest, later), jnp.zeros_like(rest))
    if forward_law := closed_forms(model).forward_law:
        root, sign = break_even(flows.amounts * jnp.exp(levels), slopes, steps=8)
        laws = forward_law(model, flows.expiry + 0 * rest, -slopes)
        tails = laws.tails(jnp.maximum(root, 1e-300) + 0 * rest, flows.x + 0 * rest)
        return flows.values @ jnp.where(sign > 0, tails[:, 1], tails[:, 0])
    law = exact_law(model, flows.expiry, flows.t0)
    assert isinstance(law, Autoregression)
    return gaussian.option(flows.values, slopes[:, None], jnp.reshape(law.variance, (1, 1)))
