"""Any short-rate model, shifted in time so that it reprices today's curve.

A function of time in the short rate multiplies each bond by a ratio of discount factors, so the
model keeps its formulas (Brigo and Mercurio, Finance and Stochastics 5, 2001).
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxdiff._catalogue.curves.yields import under_pricing_measure
from jaxdiff._catalogue.zero_curve import ZeroCurve, forwards, interest, require_curve
from jaxdiff._model.diffusion import Diffusion, name_of, require_model, with_slope
from jaxdiff._model.jumps import JumpDiffusion, has_jumps
from jaxdiff._model.measures import with_states
from jaxdiff._model.system import lower
from jaxdiff._model.vector import (
    VectorDiffusion,
    ends_of,
    has_several_states,
    require_short_rate,
    short_rate,
    states_of,
)
from jaxdiff._pricing.flows import Flows
from jaxdiff._pricing.pricers import Priced, Pricer, PricingMethod, pricer
from jaxdiff._runtime.errors import DataError
from jaxdiff._runtime.shapes import Numbers, Real, Rows, Scalar, Steps
from jaxdiff._runtime.tracing.precision import as_float, is_traced


def for_prices(model: Diffusion) -> Any:
    """The process with its risk-neutral drift, if it has one or a fit to yields has found one."""
    require_model(model, composite=True)
    require_short_rate(lower(model).dynamics)
    return lower(under_pricing_measure(model)).dynamics


class Anchored(Diffusion):
    """Its states are those of the model, under the risk-neutral measure."""

    model: Any
    x0: Array
    curve: ZeroCurve

    def __repr__(self) -> str:
        return f"anchored({self.model!r}, {self.curve!r})"

    def drift(self, x: Any, t: Real) -> Any:
        return for_prices(self.model).drift(x, t)

    def diffusion(self, x: Any, t: Real) -> Any:
        return for_prices(self.model).diffusion(x, t)

    def discount_rate(self, x: Any, t: Real) -> Scalar:
        model, later = for_prices(self.model), jnp.asarray(t, float)[None]
        how = pricer(model, None, for_option=False)
        price, slope = with_slope(lambda t: how.bonds(model, self.x0, t, jnp.zeros(())), later)
        own = jnp.where(later > 0, -slope / price, short_rate(model, jnp.atleast_1d(self.x0), 0.0))
        return short_rate(model, jnp.atleast_1d(x), t) + (forwards(self.curve, later)[0] - own)[0]


class _AnchoredVector(Anchored, VectorDiffusion):
    pass


class _AnchoredJumps(Anchored, JumpDiffusion):
    def jump_intensity(self, x: Real, t: Real) -> Real:
        return for_prices(self.model).jump_intensity(x, t)

    def jump_size(self, x: Real, t: Real) -> Any:
        return for_prices(self.model).jump_size(x, t)


def anchored(model: Diffusion, x0: Numbers, curve: ZeroCurve) -> Diffusion:
    """The model, with a function of time added to its short rate so that it reprices a curve.

    `Vasicek` becomes Hull and White's model, `CIR` becomes CIR++, and `G2` becomes G2++. The states
    stay the model's own, so give `x0` as `r0` for prices today, which is the time 0.

    Args:
        model: Any model that `bond_price` takes, such as that of a fit to yields.
        x0: Its state today.
        curve: Today's `ZeroCurve`.

    Returns:
        A risk-neutral model, with the fields `model`, `x0` and `curve`.

    Example:
        >>> curve = jd.ZeroCurve([1, 5, 10], [0.033, 0.042, 0.047])
        >>> model = jd.anchored(jd.CIR(0.5, 0.03, 0.1), 0.02, curve)
        >>> round(float(jd.bond_yield(model, 0.02, 5.0)), 4)
        0.042
    """
    model, state = model.model if isinstance(model, Anchored) else model, as_float(x0)
    priced = for_prices(model)
    require_model(priced, composite=(has_several := has_several_states(priced)))
    states, (low, high) = states_of(priced), ends_of(priced)
    is_known = state.size == len(states) and not is_traced(state)
    if state.size != len(states) or (is_known and not _is_within(state, low, high)):
        listed = ", ".join(f"{name} in {ends}" for name, ends in states.items())
        raise DataError(f"x0 must be the state of {name_of(priced)} today ({listed}), not {state}.")
    base = _AnchoredVector if has_several else _AnchoredJumps if has_jumps(priced) else Anchored
    kind = with_states(base, tuple(states.items()), "Anchored")
    return kind(model, state.reshape((-1,) * has_several), require_curve(curve))


def _is_within(state: Array, low: Any, high: Any) -> bool:
    values = jax.device_get(state).ravel()
    return bool(((values >= low) & (values <= high)).all())


class _Shifted(Pricer):
    """It is given the model inside."""

    inner: Pricer
    x0: Array
    curve: ZeroCurve
    from_today: bool = eqx.field(static=True)  # whether t0 is known to be 0

    @property
    def is_quick(self) -> bool:
        return self.inner.is_quick

    def _factor(self, model: Diffusion, wait: Steps, t0: Steps) -> Steps:
        """The discount factor of the shift alone."""

        def since_today(t: Steps) -> Steps:
            own = self.inner.bonds(model, self.x0, jnp.atleast_1d(t), jnp.zeros(()))
            return jnp.exp(-interest(self.curve)(jnp.atleast_1d(t))) / own

        if self.from_today:
            return since_today(wait)
        return jnp.where(t0 >= 0, since_today(t0 + wait) / since_today(t0), jnp.nan)

    def bond(self, model: Diffusion, r0: Rows, maturity: Steps, t0: Steps) -> Priced:
        change = self.inner.log_change(model, r0, self.x0, maturity) if self.from_today else None
        if change is None:
            return (
                self.inner.bond(model, r0, maturity, t0)
                * self._factor(model, maturity, t0)[:, None]
            )
        return jnp.outer(jnp.exp(change - interest(self.curve)(maturity)), jnp.array([1.0, 0.0]))

    def flows(self, model: Diffusion, flows: Flows) -> Array:
        amounts = flows.amounts * self._factor(model, flows.times, flows.t0)
        return self.inner.flows(model, flows._replace(amounts=amounts))


def priced_by(
    model: Diffusion, method: PricingMethod | None, t0: Numbers, *, for_option: bool
) -> tuple[Pricer, Diffusion]:
    """A way to price, and the risk-neutral process to give it."""
    if not isinstance(process := for_prices(model), Anchored):
        return pricer(process, method, for_option=for_option), process
    inner = for_prices(process.model)
    from_today = isinstance(t0, int | float) and t0 == 0
    how = pricer(inner, method, for_option=for_option)
    return _Shifted(how, process.x0, process.curve, from_today), inner
