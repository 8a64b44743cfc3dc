"""A model's curve at given maturities, as a function of its state."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jaxtyping import Float

from jaxdiff._catalogue.curves.shadow import unfloored
from jaxdiff._model.diffusion import Diffusion, name_of, physical_of, with_slope
from jaxdiff._model.structure.traits import to_logs
from jaxdiff._model.vector import require_short_rate
from jaxdiff._numerics import chebyshev, linalg, small
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Scalar, Square, State
from jaxdiff._transitions.affine import riccati
from jaxdiff._transitions.affine.coefficients import AffineProcess, affine_form
from jaxdiff._transitions.affine.linear import linear_moments, with_integral

_NODES = 40


class PaymentDates(NamedTuple):
    """The dates on which quotes of one kind depend."""

    kind: str
    times: np.ndarray
    ends: np.ndarray  # the place of each maturity among the times
    coupons: np.ndarray  # for each maturity, half a year at each payment
    accrued: np.ndarray

    @classmethod
    def of(cls, maturities: tuple[float, ...], kind: str) -> "PaymentDates":
        payments = [
            np.round(np.arange(m, 1e-6, -0.5) if kind == "par" and m > 0.5 else [m], 10)
            for m in maturities
        ]
        times = np.unique(np.concatenate(payments))
        coupons = np.array([0.5 * np.isin(times, each) for each in payments])
        accrued = np.array([0.5 - each[-1] for each in payments])
        return cls(
            kind, times, times.searchsorted([each[0] for each in payments]), coupons, accrued
        )

    def quotes(self, integrals: Array, forwards: Array) -> Array:
        """From the forward rates at the times, and their integrals up to them."""
        years = self.times[self.ends]
        if self.kind == "forward":
            return forwards[self.ends]
        if years.all():
            return self._yields(integrals, years)
        # At 0 every kind is the short rate. Dividing by 0 would spoil the gradient even so.
        later = self._yields(integrals, np.where(years > 0, years, 0.5))
        return jnp.where(years > 0, later, forwards[self.ends])

    def _yields(self, integrals: Array, years: np.ndarray) -> Array:
        if self.kind == "zero":
            return integrals[self.ends] / years
        prices, is_bill = jnp.exp(-integrals), years <= 0.5
        annuity = jnp.where(
            is_bill, years * prices[self.ends], self.coupons @ prices - self.accrued
        )
        return -jnp.expm1(-integrals[self.ends]) / annuity


def affine_curve(model: Diffusion) -> AffineProcess:
    form = affine_form(model)
    require_short_rate(model)
    if not (form and form.has_affine_rate):
        raise ModelError(
            "Yields need a model whose drift (or risk_neutral_drift), covariance and short rate "
            "(discount_rate) are affine in its states and free of time, with no where or maximum "
            f"that acts on them, which {name_of(physical_of(model))} is not."
        )
    return AffineProcess.of(model)


def _mean_drift(process: AffineProcess) -> Float[Array, "terms states"]:
    """With what the jumps add."""
    if not process.jumps:
        return process.terms.drift
    mean_jump = with_slope(process.jumps, jnp.zeros((), jnp.complex128))[1].real
    return process.terms.drift + process.terms.intensity[:, None] * mean_jump


def drift_slopes(model: Diffusion) -> Square:
    """Of the states' expected changes, with a row for each state that acts on them."""
    return _mean_drift(affine_curve(unfloored(model)[0]))[1:]


def _with_slopes(process: AffineProcess, added: Square) -> AffineProcess:
    """With these added to the `drift_slopes`, and the same long-run mean."""
    drift = _mean_drift(process)
    mean = -drift[0] @ linalg.inverse(drift[1:])
    changed = process.terms.drift + jnp.vstack([-mean @ added, added])
    return process._replace(terms=process.terms._replace(drift=changed))


def _expected(process: AffineProcess, time: Scalar) -> tuple[Array, Array, Scalar]:
    """The terms of the expected short rate's integral and of that rate, and its variance."""
    terms, drift = process.terms, _mean_drift(process)
    law = linear_moments(*with_integral(drift, terms.covariance[:1], terms.rate[:, None]), time)
    means, slopes = jnp.column_stack([law.shift, law.slope[:, :-1]]), terms.rate[1:]
    return (
        means[-1],
        (slopes @ means[:-1]).at[0].add(terms.rate[0]),
        slopes @ law.covariance[0, :-1, :-1] @ slopes,
    )


def _priced(process: AffineProcess, time: Scalar) -> tuple[Array, Array]:
    loadings = riccati.bond_loadings(process, time)
    return -loadings, -riccati.rates(process, loadings[1:], 1.0)


def slopes_of_curve(model: Diffusion) -> Array:
    """Of the short rate, and of two bonds' logarithms, in the states."""
    return jax.vmap(lambda t: _priced(affine_curve(model), t)[1][1:])(np.array([0.0, 0.7, 3.0]))


def switching_offsets(
    regimes: list[Diffusion], generator: Array, schedule: PaymentDates
) -> Float[Array, "regimes 2 times"]:
    """What later switches add to each regime's own forward rates' integrals, and to those rates.

    If all regimes have the same slopes, the constant factors A of their bonds' prices follow
    A′ = (generator − diag f)A, where f holds their own forward rates' constants (Landén 2000).
    """
    times = np.union1d(schedule.times, np.linspace(0, 1, 97) ** 2 * schedule.times[-1])
    own = jnp.stack(
        [
            jax.vmap(functools.partial(_priced, affine_curve(m)))(jnp.asarray(times))[0][:, 0]
            for m in regimes
        ],
        1,
    )
    steps = jax.vmap(lambda h, rise: small.expm1(h * generator - jnp.diag(rise)))(
        np.diff(times), jnp.diff(own, axis=0)
    )

    def further(prices: Array, step: Array) -> tuple[Array, Array]:
        return (prices := prices + small.apply(step, prices)), prices

    ones, kept = jnp.ones(len(regimes)), times.searchsorted(schedule.times)
    prices = jnp.vstack([ones, jax.lax.scan(further, ones, steps)[1]])[kept]
    return -jnp.stack([jnp.log(prices) + own[kept], prices @ generator.T / prices]).transpose(
        2, 0, 1
    )


def curve_of(
    model: Diffusion,
    schedule: PaymentDates,
    *,
    is_expected: bool = False,
    offsets: Array | None = None,
    correction: Square | None = None,
) -> Callable[[State], Array]:
    """The quotes under a pricing model; or those that its expected short rates alone would give.

    A `correction` is added to the `drift_slopes`.
    """
    plain, floor = unfloored(model)
    process = affine_curve(plain)
    process = process if correction is None else _with_slopes(process, correction)

    def loadings(times: np.ndarray) -> tuple[Array, ...]:
        return jax.vmap(lambda t: (_expected if is_expected else _priced)(process, t))(times)[:2]

    def terms(x: State) -> Array:
        return jnp.append(1.0, to_logs(process.form.logs, x))

    if floor is None:
        integrals, forwards = loadings(schedule.times)
        if offsets is not None:
            integrals, forwards = (
                integrals.at[:, 0].add(offsets[0]),
                forwards.at[:, 0].add(offsets[1]),
            )
        return lambda x: schedule.quotes(integrals @ terms(x), forwards @ terms(x))
    if not process.form.is_gaussian:
        raise ModelError(f"A shadow rate needs a Gaussian model, which {name_of(plain)} is not.")
    # A table in the root of the maturity, since the short end bends most.
    longest, roots = schedule.times[-1] or 1.0, (chebyshev.nodes(_NODES) + 1) / 2
    places, times = 2 * np.sqrt(schedule.times / longest) - 1, longest * roots**2
    primitives = np.polynomial.chebyshev.chebvander(
        np.append(places, -1), _NODES
    ) @ chebyshev.integration(_NODES)
    summing = (primitives[:-1] - primitives[-1]) * longest * roots
    reading = chebyshev.interpolation(_NODES, places)
    shadow = loadings(times)[1]
    spread = jnp.sqrt(jax.vmap(lambda t: _expected(process, t)[2])(times))

    def floored(x: State) -> Array:
        z = (shadow @ terms(x) - floor) / spread
        forwards = floor + spread * (z * ndtr(z) + jnp.exp(-z * z / 2) / math.sqrt(2 * math.pi))
        at_times = reading @ forwards
        if not schedule.times[0]:  # the table would round off the kink
            at_times = at_times.at[0].set(jnp.maximum(process.terms.rate @ terms(x), floor))
        return schedule.quotes(summing @ forwards, at_times)

    return floored
