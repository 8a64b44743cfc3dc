"""From the measure of a history to the measure of prices."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

from jaxdiff._model.closed_forms import closed_forms
from jaxdiff._model.diffusion import Diffusion, Repriced, require_model, volatility
from jaxdiff._model.jumps import JumpDiffusion, has_jumps
from jaxdiff._model.measures import pricing_model, require_no_own_drift, shock_count
from jaxdiff._model.parameters import parameter
from jaxdiff._model.vector import has_several_states
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Numbers, Real
from jaxdiff._runtime.tracing.precision import as_float

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class RiskNeutral(Repriced):
    """A model whose drift is lowered by `price_of_risk` times its diffusion."""

    price_of_risk: Real = parameter()

    def drift(self, x: Real, t: Real) -> Real:
        return self.physical.drift(x, t) - self.price_of_risk * volatility(self.physical, x, t)

    def diffusion(self, x: Real, t: Real) -> Real:
        return self.physical.diffusion(x, t)


class RiskNeutralJumps(RiskNeutral, JumpDiffusion):
    """The risk of jumps is not priced."""

    def jump_intensity(self, x: Real, t: Real) -> Real:
        return self.physical.jump_intensity(x, t)

    def jump_size(self, x: Real, t: Real) -> Distribution:
        return self.physical.jump_size(x, t)


@functools.cache
def _on_domain(base: type[RiskNeutral], domain: tuple[float, float]) -> type[RiskNeutral]:
    build: Any = type(base)
    return build("RiskNeutral", (base,), {"domain": domain, "__module__": __name__})


def risk_neutral(model: Diffusion, price_of_risk: Numbers) -> Diffusion:
    """The model's pricing counterpart, whose drift is lower by Λ(x) times the diffusion.

    Λ is `price_of_risk` itself, or `price_of_risk`·√x for `CIR` and `ThreeHalves`, which keeps
    their closed forms. A negative value gives long bonds a positive premium. With several states
    there is a price for each shock, by the rule of `Yields`. A model with a `risk_neutral_drift`
    needs none, and is refused.

    Args:
        model: A model with values, such as `CIR(0.5, 0.06, 0.15)`.
        price_of_risk: The market price of risk.

    Returns:
        A model to price with.

    Example:
        >>> pricing = jd.risk_neutral(jd.Vasicek(0.5, 0.05, 0.02), -0.2)
        >>> round(float(jd.bond_price(pricing, 0.05, 5.0)), 4)
        0.7607
    """
    require_model(model, composite=has_several_states(model))
    require_no_own_drift(model)
    if has_several_states(model):
        prices = as_float(price_of_risk)
        if prices.size not in (1, shocks := shock_count(model)):
            raise ModelError(
                f"Give a price of risk for each of {shocks} shocks, not {prices.size}."
            )
        return pricing_model(model, prices)
    own = closed_forms(model).under_risk
    if own:
        return own(model, as_float(price_of_risk))
    base = RiskNeutralJumps if has_jumps(model) else RiskNeutral
    return _on_domain(base, tuple(model.domain))(model, as_float(price_of_risk))
