"""A zero curve that is smooth enough to differentiate twice."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._runtime.errors import DataError
from jaxdiff._runtime.shapes import Floats, Numbers
from jaxdiff._runtime.tracing.precision import as_float


def checked_curve(maturities: Numbers, rates: Numbers) -> tuple[np.ndarray, np.ndarray]:
    maturities, rates = (np.atleast_1d(np.asarray(v, float)) for v in (maturities, rates))
    if maturities.ndim != 1 or maturities.shape != rates.shape or not maturities.size:
        raise DataError("A curve needs one rate for each maturity.")
    if not (np.all(np.diff(maturities, prepend=0) > 0) and np.isfinite([maturities, rates]).all()):
        raise DataError("A curve needs finite rates, at maturities that are positive and increase.")
    return maturities, rates


class ZeroCurve(eqx.Module):
    """A natural cubic spline through −log(discount), with a flat forward rate past its end."""

    knots: Array
    coefficients: Array

    def __init__(self, maturities: Numbers, rates: Numbers) -> None:
        from scipy.interpolate import CubicSpline

        maturities, rates = checked_curve(maturities, rates)
        knots, values = np.append(0, maturities), np.append(0, maturities * rates)
        spline = CubicSpline(knots, values, bc_type="natural")
        beyond = [0, 0, float(spline(knots[-1], 1)), values[-1]]
        self.knots = as_float(knots)
        self.coefficients = as_float(np.column_stack([spline.c, beyond]))

    def __call__(self, t: Floats) -> tuple[Array, Array, Array]:
        """The integral of the forward rate up to `t`, that rate, and its slope."""
        piece = jnp.maximum(jnp.searchsorted(self.knots, t, side="right") - 1, 0)
        (a, b, c, d), u = self.coefficients[:, piece], t - self.knots[piece]
        return ((a * u + b) * u + c) * u + d, (3 * a * u + 2 * b) * u + c, 6 * a * u + 2 * b
