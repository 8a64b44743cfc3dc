"""What a fit to a panel of yields says about the curve."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxdiff._catalogue.curves.curve import curve_of
from jaxdiff._catalogue.curves.maturities import listed
from jaxdiff._catalogue.curves.shadow import unfloored
from jaxdiff._fitting import premia, remarks
from jaxdiff._fitting.bootstrap import Bootstrap
from jaxdiff._fitting.covariances import covariance
from jaxdiff._fitting.outcome import Outcome
from jaxdiff._inference.delta import delta_method
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.population import is_population
from jaxdiff._model.system import lower
from jaxdiff._model.vector import short_rate
from jaxdiff._report.summary import Summary
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Matrix, Numbers
from jaxdiff._runtime.tracing.compiled import compiled


def _parts(model: Any, factors: Array, times: Array) -> tuple[Array, Array]:
    expected = curve_of(model.process, model.observed.schedule(), is_expected=True)
    read = model.observed.reader(model.process)
    return jax.vmap(lambda x, t: (read(x, t), expected(x)))(factors, times)


@compiled
def _analysis(
    coordinates: Coordinates, covariance: Matrix, factors: Array, times: Array
) -> dict[str, Array]:
    model: Any = coordinates.template
    fitted, expected = _parts(model, factors, times)
    premium = delta_method(
        lambda m: jnp.subtract(*_parts(m, factors, times)),
        coordinates,
        coordinates.vector(model),
        covariance,
    )
    return {
        "fitted": fitted,
        "expected": expected,
        "variance": premium.variance.reshape(fitted.shape),
        "loadings": jax.jacfwd(model.observed.reader(model.process))(
            factors.mean(axis=0), times[-1]
        ),
        "shadow": jax.vmap(lambda x: short_rate(unfloored(model.process)[0], x, 0.0))(factors),
    }


def has_curve(model: Diffusion) -> bool:
    is_single = not (lower(model).switches or is_population(model))
    return lower(model).is_curve and is_single


class Curve:
    """The curve behind a fit to a panel of yields. Rates are decimals, by date and maturity.

    Attributes:
        maturities: In years, by the name of each column.
        observed: The data.

    Example:
        >>> seen = jd.StateSpace(jd.Vasicek(0.5, 0.05, 0.02), jd.Yields([1, 5, 10], noise=0.001))
        >>> panel = jd.simulate(seen, jax.random.key(0), n=119, dt=1 / 12)
        >>> curve = jd.fit(seen, panel, dt=1 / 12).curve
        >>> curve.premium.shape
        (120, 3)
    """

    def __init__(self, fit: Outcome) -> None:
        model: Any = fit.model
        if not has_curve(model):
            raise ModelError(
                "Only a fit with observed=jaxdiff.Yields(), one regime and no subjects has a "
                "curve. Use its states() and fittedvalues."
            )
        fit.require_estimate()
        self._fit = fit
        self.maturities = pd.Series(model.observed.maturities, fit.series.names, name="years")
        self.observed = self._table(fit.series.table)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _table(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, self._fit.series.labels, self.maturities.index)

    @functools.cached_property
    def factors(self) -> pd.DataFrame:
        """The smoothed states."""
        return self._fit.states(smooth=True)[0]

    @functools.cached_property
    def _found(self) -> dict[str, Any]:
        fit, factors = self._fit, self.factors.to_numpy()
        times = fit.series.observations.times
        return _analysis(fit.coordinates, covariance(fit.estimated), factors, times)

    @property
    def fitted(self) -> pd.DataFrame:
        """The model's yields at the smoothed states."""
        return self._table(self._found["fitted"])

    @property
    def errors(self) -> pd.DataFrame:
        """In basis points, the `mean`, `rmse` and `largest` of observed less fitted yields."""
        gaps = 1e4 * (self.observed - self.fitted)
        return pd.DataFrame(
            {"mean": gaps.mean(), "rmse": (gaps**2).mean() ** 0.5, "largest": gaps.abs().max()}
        )

    @property
    def loadings(self) -> pd.DataFrame:
        """How much each yield moves with each factor, at the factors' means and the last date."""
        return pd.DataFrame(self._found["loadings"], self.maturities.index, self.factors.columns)

    @property
    def expected(self) -> pd.DataFrame:
        """The yields that the expected short rates alone would give."""
        return self._table(self._found["expected"])

    @property
    def premium(self) -> pd.DataFrame:
        """The term premium: `fitted` less `expected`, so convexity is part of it."""
        return self.fitted - self.expected

    @property
    def premium_bse(self) -> pd.DataFrame:
        """Its standard error from the parameters, given the factors. It leaves their bias out.

        It is NaN if no free parameter moves the premium, or one does that has no error.
        """
        errors = self._table(np.sqrt(np.abs(self._found["variance"])))
        return errors.where(errors > 0)

    @property
    def short_rate(self) -> pd.Series:
        """Of a model from `shadow_rate`, it is the shadow rate, which may lie below the floor."""
        return pd.Series(self._found["shadow"], self.factors.index, name="short_rate")

    def term_premia(
        self,
        maturities: Numbers | None = None,
        *,
        start: Numbers = 0.0,
        smoothed: bool = True,
        bootstrap: Bootstrap | None = None,
    ) -> pd.DataFrame:
        """Split the model's zero-coupon or forward rates into expected short rates and a premium.

        The rates are continuously compounded, whatever kind of yields was fitted.

        Args:
            maturities: In years, one or several. By default those of the data.
            start: In how many years each rate begins. Five years in five is 5 with `start=5`.
            smoothed: Whether the factors come from all dates, or in real time from those up to
                each one. The parameters are the fit's either way.
            bootstrap: `fit.bootstrap()`, to take its mean bias off the physical speeds of mean
                reversion. The factors, their long-run means and the fitted rates stay. If the
                factors would not be stationary, only a share is taken off, with a `FitWarning`;
                the table's `attrs["share_of_bias_removed"]` holds it.

        Returns:
            By date: `fitted`, `expected`, `premium` and `premium_bse`, each with a column for each
            maturity, such as `10Y` or `5Y5Y`. The error is from the parameters, given the factors.

        Example:
            >>> truth = jd.Vasicek(0.5, 0.05, 0.02)
            >>> seen = jd.StateSpace(truth, jd.Yields([1, 5, 10], noise=0.001))
            >>> panel = jd.simulate(seen, jax.random.key(0), n=119, dt=1 / 12)
            >>> curve = jd.fit(seen, panel, dt=1 / 12).curve
            >>> list(curve.term_premia([10, 5], start=[0, 5])["premium"])
            ['10Y', '5Y5Y']
        """
        years = self.maturities.to_numpy() if maturities is None else maturities
        spans = premia.checked_spans(years, start)
        factors = self.factors if smoothed else self._fit.states(smooth=False)[0]
        return premia.term_premia(self._fit, factors, spans, bootstrap)

    def summary(self) -> Summary:
        """The errors by maturity, and the split of each yield on the last date.

        Returns:
            A `Summary`, to print or to show in a notebook.
        """
        last = {
            "yield": self.fitted,
            "expected rates": self.expected,
            "term premium": self.premium,
            "its std. error": self.premium_bse,
        }
        table = self.errors[["mean", "rmse"]].set_axis(["mean error", "RMS error"], axis=1)
        table = table.assign(**{name: 1e4 * each.iloc[-1] for name, each in last.items()}).round(1)
        printed = [(table + 0.0).map("{:.1f}".format)]
        facts = {"Maturities": listed(self.maturities.tolist())}
        title, notes = (
            "Errors, and the last curve, in basis points",
            remarks.richer_curve(self._fit.model),
        )
        return Summary(title, facts, [table], notes, printed)
