"""Zero-coupon and forward rates, split into expected short rates and a term premium."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxdiff._catalogue.curves.curve import PaymentDates, curve_of, drift_slopes
from jaxdiff._catalogue.curves.maturities import LONGEST
from jaxdiff._data.inputs import as_numbers
from jaxdiff._fitting.bootstrap import Bootstrap
from jaxdiff._fitting.covariances import covariance
from jaxdiff._fitting.outcome import Outcome
from jaxdiff._inference.delta import delta_method
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.system import process_of
from jaxdiff._runtime.errors import DataError, FitWarning, ModelError
from jaxdiff._runtime.shapes import Matrix, Numbers, Square
from jaxdiff._runtime.tracing.compiled import compiled

_SHORTEST = 1e-3  # years. A forward rate over less would lose its digits in the difference.
_SHRUNK = (
    "Less all of their bias the factors would not be stationary, so {:.0%} of it is removed. The "
    "slowest factor is then close to a random walk, and the sample too short to say more."
)


def _in_words(years: float) -> str:
    months = 12 * years
    is_in_months = 0 < years < 1 and abs(months - round(months)) < 1e-9
    return f"{months:.0f}M" if is_in_months else f"{years:g}Y"


class Span(NamedTuple):
    """The years that a rate covers."""

    start: float
    length: float

    @property
    def label(self) -> str:
        return _in_words(self.start) * (self.start > 0) + _in_words(self.length)


def checked_spans(maturities: Numbers, start: Numbers) -> tuple[Span, ...]:
    lengths = np.atleast_1d(as_numbers(maturities, "maturities"))
    starts = np.atleast_1d(as_numbers(start, "start"))
    if lengths.ndim > 1 or not lengths.size or starts.shape not in ((1,), lengths.shape):
        raise DataError("Give one maturity or a list of them, with one start or one for each.")
    pairs = zip(np.resize(starts, lengths.size).tolist(), lengths.tolist(), strict=True)
    spans = tuple(dict.fromkeys(Span(*pair) for pair in pairs))
    for first, length in spans:
        if not (first >= 0 and length >= 0 and first + length <= LONGEST):
            raise DataError(
                f"A maturity and its start are in years, from 0 to {LONGEST} together, not "
                f"{length:g} and {first:g}."
            )
        if first > 0 and length < _SHORTEST:
            raise DataError("A forward rate needs a maturity above 0. Give one such as 1/12.")
    return spans


@compiled
def _slopes(coordinates: Coordinates, vectors: Array) -> Array:
    return jax.lax.map(lambda v: drift_slopes(process_of(coordinates.from_vector(v))), vectors)


def bias_correction(fit: Outcome, bootstrap: Bootstrap) -> tuple[np.ndarray, float]:
    """What to add to the slopes of the physical drift, and the share of their bias that this is.

    As by Kilian (1998), the share falls from 1 in steps of 0.01 until the result is stationary.
    """
    if not (isinstance(bootstrap, Bootstrap) and bootstrap.params.equals(fit.params)):
        raise ModelError("bootstrap must come from this fit, as fit.bootstrap(200) does.")
    vectors = np.vstack([fit.params, bootstrap.estimates.dropna()])
    slopes = np.asarray(_slopes(fit.estimated.coordinates, vectors))
    bias = slopes[1:].mean(axis=0) - slopes[0]

    def is_stationary(share: float) -> bool:
        return bool(np.linalg.eigvals(slopes[0] - share * bias).real.max() < 0)

    if not is_stationary(0):
        raise ModelError(
            "The correction for bias needs factors that revert to a mean, and these do not. "
            "Leave bootstrap out."
        )
    share = next(filter(is_stationary, np.linspace(1, 0, 101).tolist()))
    if share < 1:
        warnings.warn(_SHRUNK.format(share), FitWarning, stacklevel=4)
    return -share * bias, share


@compiled
def _split(
    coordinates: Coordinates,
    covariance: Matrix,
    factors: Array,
    spans: tuple[Span, ...],
    correction: Square | None,
) -> Array:
    """By (date, part, span): the fitted rate, the expected one, the premium and its variance."""
    starts, lengths = np.array(spans).T
    schedule = PaymentDates.of((*starts, *(starts + lengths)), "zero")
    before = starts / np.where(starts > 0, lengths, 1.0)

    def parts(model: Any) -> Array:
        priced = curve_of(model.observed.pricing(model.process), schedule)
        expected = curve_of(model.process, schedule, is_expected=True, correction=correction)

        def at(x: Array) -> Array:
            near, far = jnp.split(jnp.stack([priced(x), expected(x)]), 2, axis=1)
            rates = far + before[None] * (far - near)
            return jnp.vstack([rates, rates[0] - rates[1]])

        return jax.vmap(at)(factors)

    found = delta_method(parts, coordinates, coordinates.vector(coordinates.template), covariance)
    values, variances = (v.reshape(len(factors), 3, -1) for v in (found.value, found.variance))
    return jnp.concatenate([values, variances[:, 2:]], axis=1)


def term_premia(
    fit: Outcome, factors: pd.DataFrame, spans: tuple[Span, ...], bootstrap: Bootstrap | None
) -> pd.DataFrame:
    correction, share = (None, 0.0) if bootstrap is None else bias_correction(fit, bootstrap)
    # Padded as the data is, so that a further month runs the same compiled code.
    states = np.resize(factors.to_numpy(), (len(fit.data.weight), factors.shape[1]))
    found = _split(fit.coordinates, covariance(fit.estimated), states, spans, correction)
    values = np.array(found)[: len(factors)]
    errors = np.sqrt(np.abs(values[:, 3]))
    values[:, 3] = np.where(errors > 0, errors, np.nan)
    columns = pd.MultiIndex.from_product(
        [["fitted", "expected", "premium", "premium_bse"], [span.label for span in spans]],
        names=[None, "maturity"],
    )
    table = pd.DataFrame(values.reshape(len(factors), -1), factors.index, columns)
    table.attrs["share_of_bias_removed"] = share
    return table
