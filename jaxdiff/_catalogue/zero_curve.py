"""Today's zero curve, which is smooth enough to differentiate twice."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._data.inputs import as_numbers
from jaxdiff._model.diffusion import with_slope
from jaxdiff._numerics import linalg, smith_wilson
from jaxdiff._numerics.optimize.minimize import with_jacobian
from jaxdiff._runtime.errors import DataError, require_count
from jaxdiff._runtime.shapes import Floats, Matrix, Numbers, Real, Scalar, Vector
from jaxdiff._runtime.tracing.compiled import jitted
from jaxdiff._runtime.tracing.precision import as_float, is_traced
from jaxdiff._runtime.tracing.pytrees import with_fields

MOST_NODES = 600


def checked_curve(maturities: Numbers, rates: Any) -> tuple[np.ndarray, Any]:
    """The rates may be traced, and then only their number is checked."""
    if is_traced(maturities):
        raise DataError("A curve's maturities must be plain numbers. Only its rates can be traced.")
    years = np.atleast_1d(as_numbers(maturities, "maturities"))
    rates = (
        as_float(rates).ravel() if is_traced(rates) else np.atleast_1d(as_numbers(rates, "rates"))
    )
    if years.ndim != 1 or years.shape != rates.shape or not years.size:
        raise DataError("A curve needs one rate for each maturity.")
    is_finite = np.isfinite(years).all() and (is_traced(rates) or np.isfinite(rates).all())
    if not (is_finite and np.all(np.diff(years, prepend=0) > 0)):
        raise DataError("A curve needs finite rates, at maturities that are positive and increase.")
    return years, rates


@functools.lru_cache(maxsize=16)
def _spline_basis(maturities: tuple[float, ...]) -> np.ndarray:
    """What each rate adds to the coefficients of each cubic piece, and of the line after them."""
    from scipy.interpolate import CubicSpline

    knots = np.append(0, maturities)
    values = np.diag(knots)[:, 1:]
    spline = CubicSpline(knots, values, bc_type="natural")
    beyond = np.stack([0 * values[0], 0 * values[0], spline(knots[-1], 1), values[-1]])
    return np.concatenate([spline.c, beyond[:, None]], axis=1)


class ZeroCurve(eqx.Module):
    """Discount factors at all maturities, through the zero rates at some.

    It is a natural cubic spline through their logarithms, with a flat forward rate past the last
    maturity. With an `ultimate` rate it is Smith and Wilson's curve, as under Solvency II. All that
    is computed from it has gradients in its rates.

    Args:
        maturities: In years, ascending.
        rates: The continuously compounded zero rates, as decimals.
        ultimate: The forward rate that it tends to, continuously compounded: log(1.0345) for 3.45%.
        alpha: The speed of that approach. By default it is the least, from 0.05, that is within a
            basis point 40 years after the last maturity, and no earlier than at 60: EIOPA's rule.

    Example:
        >>> curve = jd.ZeroCurve([1, 5, 10], [0.033, 0.042, 0.047])
        >>> round(float(curve.discount(5.0)), 4)
        0.8106
    """

    maturities: tuple[float, ...] = eqx.field(static=True)
    rates: Array
    ultimate: Array | None
    alpha: Array | None

    def __init__(
        self,
        maturities: Numbers,
        rates: Numbers,
        *,
        ultimate: Real | None = None,
        alpha: Real | None = None,
    ) -> None:
        years, given = checked_curve(maturities, rates)
        _check_tail(years, ultimate, alpha)
        self.maturities, self.rates = tuple(years.tolist()), as_float(given)
        self.ultimate = None if ultimate is None else as_float(ultimate)
        if self.ultimate is not None and alpha is None:
            alpha = _speed_of_zeros(self.maturities, self.rates, self.ultimate)
        self.alpha = None if alpha is None else as_float(alpha)

    def __repr__(self) -> str:
        first, last = self.maturities[0], self.maturities[-1]
        how = "a spline" if self.ultimate is None else "Smith–Wilson"
        return (
            f"ZeroCurve({len(self.maturities)} rates from {first:.3g} to {last:.3g} years, {how})"
        )

    @classmethod
    def from_par(
        cls,
        maturities: Numbers,
        yields: Numbers,
        *,
        frequency: int = 2,
        ultimate: Real | None = None,
        alpha: Real | None = None,
    ) -> "ZeroCurve":
        """The curve on which bonds with these coupons are worth their face value.

        Args:
            maturities: In years, ascending. Coupons count back from there, so the first period may
                be short, and a bill earns simple interest.
            yields: The par yields or swap rates, as decimals.
            frequency: The coupons in a year.
            ultimate: As in `ZeroCurve`.
            alpha: As in `ZeroCurve`.

        Returns:
            The curve. With `ultimate`, it has a rate for each date of a coupon.

        Example:
            >>> round(float(jd.ZeroCurve.from_par([1, 2], [0.04, 0.04], frequency=1).rate(2.0)), 5)
            0.03922
        """
        years, given = checked_curve(maturities, yields)
        terms = tuple(years.tolist()), require_count("frequency", frequency, 12)
        if ultimate is None:
            _check_tail(years, ultimate, alpha)
            rates = _spline_from_par(terms, as_float(given))
        else:
            _check_tail(years := _coupons(*terms)[0], ultimate, alpha)
            speed = None if alpha is None else as_float(alpha)
            rates, alpha = _smith_wilson_from_par(terms, as_float(given), as_float(ultimate), speed)
        if not (is_traced(rates) or np.isfinite(rates).all()):
            raise DataError("No curve has these par yields. Check that they are decimals.")
        return cls(years, rates, ultimate=ultimate, alpha=alpha)

    def discount(self, t: Numbers) -> Floats:
        """Today's price of 1 that is paid later.

        Args:
            t: The years until then.

        Returns:
            The discount factors.

        Example:
            >>> round(float(jd.ZeroCurve([10], [0.05]).discount(2.0)), 4)
            0.9048
        """
        return _readings(self, as_float(t))[0]

    def rate(self, t: Numbers) -> Floats:
        """The continuously compounded zero rate.

        Args:
            t: The maturity in years.

        Returns:
            The rates, as decimals.

        Example:
            >>> round(float(jd.ZeroCurve([1, 5], [0.03, 0.04]).rate(5.0)), 4)
            0.04
        """
        return _readings(self, as_float(t))[1]

    def forward(self, t: Numbers) -> Floats:
        """The instantaneous forward rate.

        Args:
            t: The maturity in years.

        Returns:
            The rates, as decimals.

        Example:
            >>> round(float(jd.ZeroCurve([10], [0.05]).forward(2.0)), 4)
            0.05
        """
        return _readings(self, as_float(t))[2]


def require_curve(curve: Any) -> ZeroCurve:
    if not isinstance(curve, ZeroCurve):
        raise DataError(
            f"The curve must be a jaxdiff.ZeroCurve(maturities, rates), not {curve!r:.60}."
        )
    return curve


def _check_tail(years: np.ndarray, ultimate: Real | None, alpha: Real | None) -> None:
    if ultimate is None and alpha is not None:
        raise DataError("alpha is the speed of approach to an ultimate rate. Give ultimate= too.")
    if ultimate is not None and years.size > MOST_NODES:
        raise DataError(f"With ultimate= a curve has at most {MOST_NODES} dates, not {years.size}.")
    if ultimate is not None and not is_traced(ultimate) and not abs(float(ultimate)) < 0.5:
        raise DataError(f"ultimate must be a decimal, such as 0.034 for 3.4%, not {ultimate}.")
    if alpha is not None and not is_traced(alpha) and not 0 < float(alpha) < math.inf:
        raise DataError(f"alpha must be positive, such as 0.1, not {alpha}.")


def _zero_bonds(years: np.ndarray, rates: Vector) -> tuple[np.ndarray, Matrix, Vector]:
    return years, jnp.eye(years.size), jnp.exp(-years * rates)


@jitted
def _speed_of_zeros(maturities: tuple[float, ...], rates: Vector, ultimate: Scalar) -> Scalar:
    return smith_wilson.least_speed(*_zero_bonds(np.array(maturities), rates), ultimate)


def interest(curve: ZeroCurve) -> Callable[[Floats], Floats]:
    """The integral of the forward rate from today, as a function of the time."""
    years, ultimate, alpha = np.array(curve.maturities), curve.ultimate, curve.alpha
    if ultimate is not None and alpha is not None:
        weights = smith_wilson.weights(*_zero_bonds(years, curve.rates), ultimate, alpha)
        return lambda t: ultimate * t - smith_wilson.excess(t, years, weights, alpha)
    knots, coefficients = np.append(0, years), _spline_basis(curve.maturities) @ curve.rates

    def spline(t: Floats) -> Floats:
        piece = jnp.searchsorted(years, t, side="right", method="compare_all")
        (a, b, c, d), u = coefficients[:, piece], t - jnp.asarray(knots)[piece]
        return ((a * u + b) * u + c) * u + d

    return spline


def forwards(curve: ZeroCurve, t: Floats) -> tuple[Array, Array]:
    """The forward rate, and its slope."""
    integral = interest(curve)
    return with_slope(lambda t: with_slope(integral, t)[1], t)


@jitted
def _readings(curve: ZeroCurve, t: Floats) -> tuple[Floats, Floats, Floats]:
    total, forward = (jnp.where(t >= 0, v, jnp.nan) for v in with_slope(interest(curve), t))
    return jnp.exp(-total), jnp.where(t == 0, forward, total / jnp.where(t == 0, 1.0, t)), forward


_Terms = tuple[tuple[float, ...], int]  # the bonds' maturities, and their coupons in a year


def _coupons(maturities: tuple[float, ...], frequency: int) -> tuple[np.ndarray, np.ndarray]:
    """All dates of payment, and the length of each bond's period that ends on each."""
    if maturities[-1] > 200:
        raise DataError(f"A par bond's maturity is at most 200 years, not {maturities[-1]:g}.")
    each = [
        np.round(last - np.arange(max(math.ceil(last * frequency - 1e-6), 1))[::-1] / frequency, 12)
        for last in maturities
    ]
    dates = np.unique(np.concatenate(each))
    accruals = np.zeros((len(each), dates.size))
    for row, own in zip(accruals, each, strict=True):
        row[np.searchsorted(dates, own)] = np.diff(own, prepend=0)
    return dates, accruals


def _par_bonds(terms: _Terms, yields: Vector) -> tuple[np.ndarray, Matrix, Vector]:
    dates, accruals = _coupons(*terms)
    principal = np.round(terms[0], 12)[:, None] == dates[None]
    return dates, yields[:, None] * accruals + principal, jnp.ones(yields.size)


@jitted
def _spline_from_par(terms: _Terms, yields: Vector) -> Vector:
    dates, flows, prices = _par_bonds(terms, yields)
    shape = ZeroCurve(terms[0], np.zeros(yields.size))

    def gaps(rates: Vector) -> Vector:
        return (
            flows @ jnp.exp(-interest(with_fields(shape, rates=rates))(jnp.asarray(dates))) - prices
        )

    def newton(rates: Vector, _: None) -> tuple[Vector, None]:
        values, slopes = with_jacobian(gaps, rates)
        return rates - linalg.inverse(slopes) @ values, None

    rates = jax.lax.scan(newton, jnp.log1p(yields), length=12)[0]
    return jnp.where(jnp.abs(gaps(rates)).max() < 1e-10, rates, jnp.nan)


@jitted
def _smith_wilson_from_par(
    terms: _Terms, yields: Vector, ultimate: Scalar, alpha: Scalar | None
) -> tuple[Vector, Scalar]:
    bonds = dates, _, _ = _par_bonds(terms, yields)
    alpha = smith_wilson.least_speed(*bonds, ultimate) if alpha is None else alpha
    weights = smith_wilson.weights(*bonds, ultimate, alpha)
    return ultimate - smith_wilson.excess(jnp.asarray(dates), dates, weights, alpha) / dates, alpha
