"""The market price of risk that best explains a yield curve."""

from __future__ import annotations

import dataclasses
import warnings

import numpy as np
import optax
import pandas as pd
from jax import Array

from jaxdiff._catalogue.zero_curve import checked_curve
from jaxdiff._estimation.estimator import require_optimizer
from jaxdiff._model.checks import check_start
from jaxdiff._model.diffusion import Diffusion, require_model
from jaxdiff._numerics.optimize.minimize import Objective, minimize, with_jacobian
from jaxdiff._pricing.portfolios import bond_yield
from jaxdiff._pricing.risk import risk_neutral
from jaxdiff._report.summary import Summary
from jaxdiff._runtime.errors import FitWarning, ModelError
from jaxdiff._runtime.shapes import Matrix, Numbers, Scalar, Vector
from jaxdiff._runtime.tracing.compiled import compiled

_UNIT = 1e-3  # the search stops within a millionth of this yield


class _Misfit(Objective):
    model: Diffusion
    r0: Numbers
    t0: Numbers
    maturities: np.ndarray
    yields: np.ndarray

    def residuals(self, position: Vector) -> Array:
        pricing = risk_neutral(self.model, position[0])
        return (bond_yield(pricing, self.r0, self.maturities, t0=self.t0) - self.yields) / _UNIT

    def __call__(self, position: Vector) -> Array:
        return (self.residuals(position) ** 2).sum() / 2

    def derivatives(self, position: Vector) -> tuple[Scalar, Vector, Matrix]:
        residuals, slopes = with_jacobian(self.residuals, position)
        return residuals @ residuals / 2, residuals @ slopes, slopes.T @ slopes


@compiled
def _solve(
    misfit: _Misfit, start: Vector, optimizer: optax.GradientTransformation | None
) -> tuple[Scalar, Vector, Matrix]:
    found = minimize(misfit, start, max_step=(1.0,), optimizer=optimizer)
    return (
        found.position[0],
        found.arrived,
        misfit.yields + _UNIT * misfit.residuals(found.position),
    )


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Calibration:
    """The result of `calibrate_risk`.

    Attributes:
        price_of_risk: As `risk_neutral` takes it.
        model: The risk-neutral model.
        yields: The `observed` and the `fitted` ones, by maturity.

    Example:
        >>> found = jd.calibrate_risk(jd.Vasicek(0.5, 0.05, 0.02), 0.03, [1, 5], [0.036, 0.049])
        >>> list(found.yields)
        ['observed', 'fitted']
    """

    price_of_risk: float
    model: Diffusion
    yields: pd.DataFrame

    def __repr__(self) -> str:
        facts = {
            "Price of risk": f"{self.price_of_risk:.6g}",
            "Risk-neutral model": repr(self.model),
        }
        return repr(Summary("Calibration to a yield curve", facts, [self.yields], []))


def warn_of_percent(*rates: float) -> None:
    if large := [rate for rate in rates if abs(rate) > 0.5]:
        warnings.warn(
            f"A rate of {large[0]:g} means {large[0]:.0%} a year, so it looks like percent. Prices "
            "need decimals: divide by 100, or read the file with --percent.",
            FitWarning,
            stacklevel=3,
        )


def calibrate_risk(
    model: Diffusion,
    r0: float,
    maturities: Numbers,
    yields: Numbers,
    *,
    t0: float = 0.0,
    optimizer: optax.GradientTransformation | None = None,
) -> Calibration:
    """Find the market price of risk whose zero rates are closest to `yields`, in least squares.

    Args:
        model: A model with values, such as that of a fit to a history.
        r0: The short rate on the day of the curve, which is the time `t0`.
        maturities: In years, ascending.
        yields: Continuously compounded, as decimals.
        t0: The time of the curve, for a model that depends on time.
        optimizer: Any optax optimiser, in place of the Gauss–Newton method.

    Returns:
        The price of risk, the risk-neutral model and its yields.

    Example:
        >>> found = jd.calibrate_risk(jd.Vasicek(0.5, 0.05, 0.02), 0.03, [1, 5], [0.036, 0.049])
        >>> round(found.price_of_risk, 2)
        -0.26
    """
    require_model(model)
    require_optimizer(optimizer)
    check_start(model, r0)
    maturities, yields = checked_curve(maturities, yields)
    warn_of_percent(r0, *yields)
    misfit = _Misfit(model, np.asarray(r0, float), np.asarray(t0, float), maturities, yields)
    price, arrived, fitted = _solve(misfit, np.zeros(1), optimizer)
    if not arrived:
        raise ModelError("No price of risk brings the model near this curve. Check their units.")
    table = pd.DataFrame(
        {"observed": yields, "fitted": np.asarray(fitted)}, pd.Index(maturities, name="maturity")
    )
    return Calibration(float(price), risk_neutral(model, float(price)), table)
