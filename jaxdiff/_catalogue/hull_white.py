"""The extended Vasicek model that reprices a given zero curve."""

import equinox as eqx
import jax.numpy as jnp

from jaxdiff._catalogue.extended_vasicek import ExtendedVasicek
from jaxdiff._catalogue.gaussian import Vasicek, vasicek_law
from jaxdiff._catalogue.zero_curve import ZeroCurve, forwards, interest, require_curve
from jaxdiff._model.closed_forms import ClosedForms, declare
from jaxdiff._model.diffusion import with_slope
from jaxdiff._model.law import Law
from jaxdiff._model.parameters import parameter
from jaxdiff._numerics.special import exprel
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Floats, Numbers, Real, Scalar
from jaxdiff._runtime.tracing.pytrees import with_fields
from jaxdiff._transitions.exact.autoregression import Autoregression


class HullWhite(ExtendedVasicek):
    """dX = (α(t) − κX) dt + σ dW, with the α that makes today's bond prices those of a curve.

    Args:
        kappa: The speed of mean reversion.
        sigma: The volatility.
        maturities: In years, ascending; or a `ZeroCurve`, in place of these and the rates.
        rates: The continuously compounded zero rates, as decimals.
        curve: That `ZeroCurve`, by name.

    Example:
        >>> model = jd.HullWhite(0.1, 0.01, maturities=[1, 5, 10], rates=[0.033, 0.042, 0.047])
        >>> round(float(jd.bond_yield(model, model.short_rate, 5.0)), 4)
        0.042
    """

    kappa: Real = parameter(lower=0)
    sigma: Real = parameter(lower=0)
    # Python mangles this name, which keeps it clear of those in a user's subclass.
    __curve: ZeroCurve = eqx.field(kw_only=True, default=None)

    def __init__(
        self,
        kappa: Real,
        sigma: Real,
        maturities: Numbers | ZeroCurve | None = None,
        rates: Numbers | None = None,
        *,
        curve: ZeroCurve | None = None,
    ) -> None:
        if isinstance(maturities, ZeroCurve) and curve is None:
            maturities, curve = None, maturities
        if not (maturities is None) == (rates is None) == (curve is not None):
            raise ModelError(
                f"{type(self).__name__} needs its maturities and rates, or else a curve, which a "
                f"fit does not estimate. Pass an instance, {type(self).__name__}(...)."
            )
        if rates is not None and not isinstance(maturities, ZeroCurve | None):
            curve = ZeroCurve(maturities, rates)
        self.kappa, self.sigma, self.__curve = kappa, sigma, require_curve(curve)

    @property
    def short_rate(self) -> Scalar:
        """The `r0` at time 0 for which the model reprices the curve."""
        return self.__curve.forward(0.0)

    def intercept(self, t: Real) -> Real:
        t = jnp.asarray(t, float)
        forward, slope = forwards(self.__curve, t)
        return slope + self.kappa * forward + self.sigma**2 * t * exprel(-2 * self.kappa * t)

    def speed(self, t: Real) -> Real:
        return self.kappa

    def volatility(self, t: Real) -> Real:
        return self.sigma


def _curve_of(model: HullWhite) -> ZeroCurve:
    return vars(model)["_HullWhite__curve"]


def on_curve(model: HullWhite, curve: ZeroCurve) -> HullWhite:
    return with_fields(model, _HullWhite__curve=curve)


# The process is its mean plus a Vasicek process around 0. That spares the spline, whose third
# derivative jumps, a quadrature that is meant for smooth functions.
def _mean(model: HullWhite, t: Floats) -> Floats:
    forward = forwards(_curve_of(model), jnp.asarray(t, float))[0]
    return forward + (model.sigma * t * exprel(-model.kappa * t)) ** 2 / 2


def _law(model: HullWhite, dt: Floats, t0: Floats) -> Law:
    law = vasicek_law(Vasicek(model.kappa, 0.0, model.sigma), dt, t0)
    intercept = _mean(model, t0 + dt) - law.slope * _mean(model, t0)
    return Autoregression(intercept, law.slope, law.variance)


def _log_bond(model: HullWhite, r0: Floats, maturity: Floats, t0: Floats) -> Floats:
    total = interest(_curve_of(model))
    (integral, forward), end = with_slope(total, t0), total(t0 + maturity)
    duration = maturity * exprel(-model.kappa * maturity)
    variance = model.sigma**2 * t0 * exprel(-2 * model.kappa * t0)
    return integral - end + duration * (forward - r0 - variance * duration / 2)


declare(HullWhite, ClosedForms(law=_law, log_bond=_log_bond, has_option=True))
