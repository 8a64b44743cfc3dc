"""Forecast tables, for a fit and for a posterior."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from jaxdiff._data.dataset import Dataset
from jaxdiff._data.inputs import checked_steps
from jaxdiff._errors import ModelError, require_seed
from jaxdiff._estimators.coordinates import Coordinates
from jaxdiff._families.posing import family_of
from jaxdiff._fitting.outcome import Outcome
from jaxdiff._models.closed_forms import is_valid
from jaxdiff._shapes import Matrix
from jaxdiff._tracing.compiled import compiled

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
PATHS = 20_000
_MAX_STEPS = 2000


def horizons(data: Dataset, horizon: float | None) -> np.ndarray:
    """One row for each of the data's steps, up to a hundred; by default twenty steps."""
    length = 20 * data.step if horizon is None else float(checked_steps(horizon, "The horizon"))
    rows = min(max(round(length / data.step), 1), 100)
    return length * np.arange(1, rows + 1) / rows


def _levels(quantiles: Sequence[float]) -> np.ndarray:
    levels = np.atleast_1d(np.asarray(quantiles, float))
    if not np.all((levels > 0) & (levels < 1)):
        raise ModelError(f"Quantiles must lie between 0 and 1, not {quantiles}.")
    return levels


def _table(values: np.ndarray, ahead: np.ndarray, levels: np.ndarray) -> pd.DataFrame:
    columns = ["mean", *(f"{100 * level:g}%" for level in levels)]
    return pd.DataFrame(values, pd.Index(ahead, name="horizon"), columns)


def paths(
    coordinates: Coordinates,
    vectors: np.ndarray,
    data: Dataset,
    horizon: float | None,
    each: int,
    seed: int,
) -> pd.DataFrame:
    """A column for each path from the last observation, and a row for each horizon."""
    ahead = horizons(data, horizon)
    parts = min(math.ceil(ahead[0] / data.step / 4), _MAX_STEPS // ahead.size)  # a scheme's steps
    dt = np.full(ahead.size * parts, ahead[0] / parts)
    family = family_of(coordinates.template)
    values = family.future_paths(coordinates, vectors, data, dt, require_seed(seed), each)
    return pd.DataFrame(values[:, parts::parts].T, pd.Index(ahead, name="horizon"))


def of_paths(simulated: pd.DataFrame, quantiles: Sequence[float]) -> pd.DataFrame:
    values, levels = simulated.to_numpy(), _levels(quantiles)
    finite = np.isfinite(values).all(axis=0)
    if finite.mean() < 0.99:
        raise ModelError(
            f"{1 - finite.mean():.0%} of the simulated paths are not finite, so there is no "
            "forecast. Use a shorter horizon, or a model that does not explode."
        )
    values = values[:, finite]
    columns = np.column_stack([values.mean(axis=1), np.quantile(values, levels, axis=1).T])
    return _table(columns, simulated.index.to_numpy(), levels)


@compiled
def _around(
    coordinates: Coordinates, covariance: Matrix, noise: Float[Array, "draws free"]
) -> tuple[Array, Array]:
    centre = coordinates.position(coordinates.template)
    stretch = coordinates.natural(centre, jnp.ones_like(covariance))
    positions = centre[None] + noise @ jnp.linalg.cholesky(covariance / stretch).T
    return jax.vmap(
        lambda u: (coordinates.vector(coordinates.model(u)), is_valid(coordinates.model(u)))
    )(positions)


def _plausible(coordinates: Coordinates, covariance: Matrix, seed: int) -> np.ndarray:
    """A thousand valid parameter vectors, normal around the template in its coordinates."""
    noise = np.random.default_rng(seed).normal(size=(1000, len(coordinates.names)))
    vectors, valid = _around(coordinates, covariance, noise)
    return np.resize(np.asarray(vectors)[np.asarray(valid)], noise.shape)


def of_fit(
    fit: Outcome,
    horizon: float | None,
    quantiles: Sequence[float] = QUANTILES,
    uncertainty: bool = False,
    seed: int = 0,
) -> pd.DataFrame:
    fit.require_estimate()
    if uncertainty:
        vectors = _plausible(fit.coordinates, fit.estimate.covariance, require_seed(seed))
    else:
        ahead, levels = horizons(fit.series, horizon), _levels(quantiles)
        exact = fit.family.exact_forecast(fit.model, fit.series, ahead, levels)
        if exact is not None:
            return _table(exact, ahead, levels)
        vectors = fit.params.to_numpy()[None]
    each = PATHS // len(vectors)
    return of_paths(paths(fit.coordinates, vectors, fit.series, horizon, each, seed), quantiles)


def for_figure(forecast: Callable[[float], pd.DataFrame], series: Dataset) -> pd.DataFrame | None:
    try:
        return forecast(series.span / 6)
    except ModelError:  # the model explodes
        return None
