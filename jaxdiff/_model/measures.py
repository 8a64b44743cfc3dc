"""Processes that are derived from a model: under the pricing measure, or without its jumps."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff._model.diffusion import Diffusion, Repriced, name_of
from jaxdiff._model.jumps import JumpDiffusion, has_jumps, has_vector_jumps
from jaxdiff._model.switching import Switching
from jaxdiff._model.system import process_of
from jaxdiff._model.vector import (
    VectorDiffusion,
    has_several_states,
    has_short_rate,
    loadings,
    short_rate,
    states_of,
)
from jaxdiff._numerics import small
from jaxdiff._numerics.interval import Interval
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Floats, Real, Scalar, State
from jaxdiff._runtime.tracing.pytrees import recast, with_fields


def risk_premium(model: Diffusion, prices: Floats, x: State, t: Real) -> State:
    """By how much the price of each shock lowers the drift: λσ if it is Gaussian, λσx for σ√x.

    Each shock's price grows with its own size, so an affine model stays affine.
    """
    root, unit = (
        loadings(model, v, t)
        for v in (x, jnp.array([r.interior for r in states_of(model).values()]))
    )
    sizes = jnp.sqrt(
        jnp.sum(root**2, axis=0) / jnp.maximum(jnp.sum(unit**2, axis=0), 1e-300) + 1e-300
    )
    return small.apply(root, prices * sizes)


def shock_count(model: Diffusion) -> int:
    return jax.eval_shape(lambda x: loadings(model, x, 0.0), np.ones(len(states_of(model)))).shape[
        1
    ]


class _Priced(Repriced):
    price_of_risk: Any  # or None, for the model's own risk-neutral drift

    def drift(self, x: Any, t: Real) -> Any:
        if self.price_of_risk is None:
            return self.physical.risk_neutral_drift(x, t)
        premium = risk_premium(self.physical, jnp.ravel(self.price_of_risk), jnp.atleast_1d(x), t)
        return self.physical.drift(x, t) - premium.reshape(jnp.shape(x))

    def diffusion(self, x: Any, t: Real) -> Any:
        return self.physical.diffusion(x, t)


class _PricedWithJumps(_Priced, JumpDiffusion):
    def jump_intensity(self, x: Real, t: Real) -> Real:
        return self.physical.jump_intensity(x, t)

    def jump_size(self, x: Real, t: Real) -> Any:
        return self.physical.jump_size(x, t)


class _PricedVector(_Priced, VectorDiffusion):
    def discount_rate(self, x: State, t: Real) -> Scalar:
        return short_rate(self.physical, x, t) if has_short_rate(self.physical) else jnp.nan * x[0]


class _Continuous(Repriced):
    def drift(self, x: Any, t: Real) -> Any:
        return self.physical.drift(x, t)

    def diffusion(self, x: Any, t: Real) -> Any:
        return self.physical.diffusion(x, t)


class _ContinuousVector(_Continuous, VectorDiffusion):
    pass


@functools.cache
def with_states(base: type, states: tuple[tuple[str, Interval], ...], name: str) -> Any:
    ranges = {name: (each.lower, each.upper) for name, each in states}
    own = {"states": ranges} if issubclass(base, VectorDiffusion) else {"domain": ranges["state"]}
    build: Any = type(base)
    return build(name, (base,), own | {"__module__": __name__})


def between_jumps(process: Diffusion) -> Diffusion:
    """The diffusion that it follows for as long as it does not jump."""
    if not has_jumps(process):
        return process
    base = _ContinuousVector if has_several_states(process) else _Continuous
    return with_states(base, tuple(states_of(process).items()), name_of(process))(process)


def require_no_vector_jumps(process: Diffusion, job: str) -> None:
    if has_vector_jumps(process):
        raise ModelError(
            f"{job} cannot yet allow for jumps in several states, which {name_of(process)} has. "
            "Use the paths of simulate(), or a model without jumps."
        )


@functools.cache
def _with_priced_regimes(kind: type[Switching]) -> Any:
    def regime(self: Switching, index: Any) -> Diffusion:
        return pricing_model(kind.regime(self, index))

    build: Any = type(kind)
    return build(kind.__name__, (kind,), {"regime": regime, "__module__": kind.__module__})


def require_no_own_drift(model: Diffusion) -> None:
    """For a price of risk, which would take the place of the model's own."""
    if hasattr(model, "risk_neutral_drift"):
        raise ModelError(
            f"{name_of(model)} has its own risk-neutral drift, which prices use. Leave "
            "price_of_risk out, or remove risk_neutral_drift."
        )


def pricing_model(model: Diffusion, price_of_risk: Floats | None = None) -> Diffusion:
    """With the model's own `risk_neutral_drift`, or with these prices of risk, or as it stands."""
    require_no_vector_jumps(process_of(model), "Prices")
    if isinstance(model, Switching) and hasattr(model.base, "risk_neutral_drift"):
        return recast(model, _with_priced_regimes(type(model)))
    if price_of_risk is None and not hasattr(model, "risk_neutral_drift"):
        return model
    base = (
        _PricedVector
        if has_several_states(model)
        else _PricedWithJumps
        if has_jumps(model)
        else _Priced
    )
    return with_states(base, tuple(states_of(model).items()), "RiskNeutral")(model, price_of_risk)


def continuous(model: Diffusion) -> Any:
    """A `StateSpace` in its first regime, and between its jumps."""
    return with_fields(model, process=between_jumps(process_of(model)))
