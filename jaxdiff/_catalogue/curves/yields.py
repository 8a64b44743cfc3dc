"""A panel of yields, as what is seen of a term-structure model."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._catalogue.curves import maturities as naming
from jaxdiff._catalogue.curves.curve import (
    PaymentDates,
    curve_of,
    slopes_of_curve,
    switching_offsets,
)
from jaxdiff._catalogue.curves.shadow import unfloored
from jaxdiff._data.inputs import as_numbers
from jaxdiff._model import parameters
from jaxdiff._model.diffusion import Diffusion, name_of
from jaxdiff._model.inheritance import replaces
from jaxdiff._model.measures import pricing_model, require_no_own_drift, shock_count
from jaxdiff._model.observed import OfCurve, Reader, StateSpace, noise_layout
from jaxdiff._model.parameters import Declaration, Layout
from jaxdiff._model.structure.traced import Structure, fact
from jaxdiff._model.switching import generator
from jaxdiff._model.system import lower
from jaxdiff._numerics.interval import Interval
from jaxdiff._runtime.errors import DataError, ModelError, require_choice
from jaxdiff._runtime.shapes import Numbers, Real
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._runtime.tracing.precision import as_float
from jaxdiff._runtime.tracing.pytrees import with_fields


def _risk_layout(yields: Yields) -> Layout:
    if yields._shocks is None:
        return Layout((), {})
    return Layout.full((yields._shocks,) * (yields._shocks > 1), Declaration(Interval(), 0.0))


def _sized(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    if np.shape(value) not in ((), shape, (1,)):
        raise ModelError(f"{name} must be one number or {math.prod(shape)}, not {np.size(value)}.")
    return as_float(
        value if np.shape(value) == shape else np.broadcast_to(np.squeeze(value), shape)
    )


class Yields(OfCurve):
    """Each series is the model's yield at one maturity, plus a normal error.

    Args:
        maturities: In years, with 0 for the short rate. By default they come from the names of the
            columns, such as `3M`.
        kind: `"zero"` for continuous compounding, `"forward"` for instantaneous rates, or `"par"`
            for half-yearly coupons, with simple interest up to six months.
        noise: The errors' standard deviations: estimated for `"each"` maturity or in `"common"`, or
            given as values.
        price_of_risk: One for each shock, for a model with no `risk_neutral_drift`. By default a
            fit estimates them.

    Example:
        >>> seen = jd.StateSpace(jd.Vasicek(0.5, 0.05, 0.02), jd.Yields([1, 5, 10], noise=0.001))
        >>> jd.simulate(seen, jax.random.key(0), n=119, dt=1 / 12).shape
        (120, 3)
    """

    maturities: tuple[float, ...] | None = eqx.field(static=True)
    kind: str = eqx.field(static=True)
    columns: tuple[str, ...] | None = eqx.field(static=True)  # of the table that it was fitted to
    _shape: tuple[int, ...] = eqx.field(static=True)
    _shocks: int | None = eqx.field(static=True)
    _is_common: bool = eqx.field(static=True)
    _given: tuple[str, ...] = eqx.field(static=True)
    _offsets: Array | None  # within a regime, what later switches add to its own curve
    price_of_risk: Array = parameters.laid_out(_risk_layout)
    noise: Array = parameters.laid_out(noise_layout)
    counts_first_date: ClassVar[bool] = True

    def __init__(
        self,
        maturities: Numbers | None = None,
        *,
        kind: str = "zero",
        noise: str | Numbers = "each",
        price_of_risk: Numbers | None = None,
    ) -> None:
        require_choice("kind", kind, "zero", "forward", "par")
        if isinstance(noise, str):
            require_choice("noise, unless it is numbers,", noise, "each", "common")
        years = None if maturities is None else np.atleast_1d(as_numbers(maturities, "maturities"))
        if years is not None and not (
            years.ndim == 1 and np.all((years >= 0) & (years <= naming.LONGEST))
        ):
            raise DataError(
                f"The maturities must be years, from 0 to {naming.LONGEST}, not {years.tolist()}."
            )
        self.maturities, self.kind = None if years is None else tuple(years.tolist()), kind
        self.noise = as_float(1e-3 if isinstance(noise, str) else noise)
        self.price_of_risk = as_float(0.0 if price_of_risk is None else price_of_risk)
        self._is_common = noise == "common" if isinstance(noise, str) else not np.ndim(noise)
        self._given = ("noise",) * (not isinstance(noise, str)) + ("price_of_risk",) * (
            price_of_risk is not None
        )
        self._shape, self._shocks, self.columns, self._offsets = (), None, None, None

    def __repr__(self) -> str:
        return f"Yields({self.maturities and list(self.maturities)}, kind={self.kind!r})"

    def given(self) -> tuple[str, ...]:
        return self._given

    def bound(self, process: Diffusion, columns: Sequence[str] | None = None) -> Self:
        if "price_of_risk" in self._given:
            require_no_own_drift(process)
        if hasattr(process, "risk_neutral_drift"):
            found = with_fields(self, _shocks=None)
        else:
            shocks = shock_count(process)
            prices = _sized("price_of_risk", self.price_of_risk, (shocks,) * (shocks > 1))
            found = with_fields(self, _shocks=shocks, price_of_risk=prices)
        years = self.maturities or (naming.from_names(columns) if columns else None)
        if years is None:
            return found
        shape = () if self._is_common else (len(years),)
        return with_fields(
            found, maturities=years, _shape=shape, noise=_sized("noise", self.noise, shape)
        )

    def schedule(self, kind: str | None = None) -> PaymentDates:
        if self.maturities is None:
            raise DataError(
                "The yields have no column names. Give Yields(maturities=...), in years."
            )
        return PaymentDates.of(self.maturities, kind or self.kind)

    def pricing(self, process: Diffusion) -> Diffusion:
        """The process under the risk-neutral measure."""
        return pricing_model(process, None if self._shocks is None else self.price_of_risk)

    def reader(self, process: Diffusion) -> Reader:
        if replaces(self, Yields, "observe"):
            return super().reader(process)
        curve = curve_of(self.pricing(process), self.schedule(), offsets=self._offsets)
        return lambda x, t: curve(x)

    def in_regime(self, model: Any, index: Any) -> Self:
        system, dynamics = lower(model), model.process
        if unfloored(system.process)[1] is not None or not _shares_slopes(model):
            raise ModelError(
                f"The yields of {name_of(dynamics)} have no closed form, since what switches "
                "changes how the curve moves with the state. Let a level switch, or the volatility "
                "of a Gaussian model with no floor."
            )
        regimes = list(map(self.pricing, system.each_regime()))
        offsets = switching_offsets(regimes, generator(dynamics), self.schedule())
        return with_fields(self, _offsets=offsets[index])

    def observe(self, process: Diffusion, x: Any, t: Real) -> Array:
        curve = curve_of(self.pricing(process), self.schedule(), offsets=self._offsets)
        return curve(jnp.atleast_1d(x))


@functools.partial(compiled, optimise_after=None)
def _slopes_by_regime(model: StateSpace) -> Array:
    return jnp.stack(
        [slopes_of_curve(model.observed.pricing(m)) for m in lower(model).each_regime()]
    )


@fact
def _shares_slopes(structure: Structure) -> bool:
    slopes = np.asarray(_slopes_by_regime(structure.arbitrary()))
    return np.allclose(slopes, slopes[:1], rtol=1e-7, atol=1e-10)


def under_pricing_measure(model: Diffusion) -> Diffusion:
    dynamics, _, observed = lower(model)
    if not observed:
        return pricing_model(model)
    if not lower(model).is_curve:
        return with_fields(model, process=pricing_model(dynamics))
    priced = with_fields(observed, _shocks=None)
    return with_fields(model, process=observed.pricing(dynamics), observed=priced)
