"""Forecast tables, for a fit and for a posterior."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from jaxdiff._data.covariates import Schedules, by_name
from jaxdiff._data.dataset import Dataset
from jaxdiff._data.future import future_covariates, future_dates, future_timeline
from jaxdiff._data.inputs import checked_steps, show_stamp
from jaxdiff._data.subjects import Subjects
from jaxdiff._filters.covariates import on_dataset, require_complete, with_covariates_in
from jaxdiff._fitting.outcome import Outcome
from jaxdiff._fitting.subjects import values_by_subject
from jaxdiff._model import parameters
from jaxdiff._model.closed_forms import is_valid
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.covariates import declared, schedules_in
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.networks import require_no_network
from jaxdiff._model.periods import overlaps, period_of
from jaxdiff._model.system import lower, process_of
from jaxdiff._numerics import small
from jaxdiff._runtime.errors import (
    DataError,
    ModelError,
    require_choice,
    require_count,
    require_seed,
)
from jaxdiff._runtime.shapes import Matrix
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._runtime.tracing.fingerprint import one_job
from jaxdiff._simulation.forecasts import exact_forecast
from jaxdiff._simulation.futures import PathRequest, future_paths, likelihood_for
from jaxdiff._transitions.density import Density

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
PATHS = 20_000
PATHS_IN_A_FIGURE = 4000
_MAX_ROWS = 40_000
_MAX_VALUES = 50_000_000


def horizons(
    model: Diffusion, data: Dataset, horizon: float | None, *, every_step: bool = False
) -> np.ndarray:
    """One row for each of the data's steps, by default twenty; else up to a hundred rows."""
    length = 20 * data.step if horizon is None else float(checked_steps(horizon, "The horizon"))
    if every_step or schedules_in(model):
        steps = max(round(length / data.step), 1)
        is_free = data.observations.dt.ndim and not (every_step or data.dated)
        step = length / steps if is_free and not lower(model).switches else data.step
        return step * np.arange(1, require_count("The horizon's steps", steps, _MAX_ROWS) + 1)
    rows = min(max(round(length / data.step), 1), 100)
    if (period := period_of(model, data.observations.dt)) is not None:  # averages cannot overlap
        if overlaps(period, length):
            raise ModelError(
                f"Each value is a mean over {period:.6g}, so the horizon must be at least that."
            )
        rows = min(rows, max(math.floor(length / period + 1e-6), 1))
        if lower(model).switches:  # a period must not straddle two regimes
            return data.step * max(round(length / rows / data.step), 1) * np.arange(1, rows + 1)
    return length * np.arange(1, rows + 1) / rows


def _levels(quantiles: Sequence[float]) -> np.ndarray:
    levels = np.atleast_1d(np.asarray(quantiles, float))
    if not np.all((levels > 0) & (levels < 1)):
        raise ModelError(f"Quantiles must lie between 0 and 1, not {quantiles}.")
    return levels


def _by_series(
    values: np.ndarray, index: pd.Index, columns: Sequence[Any], data: Dataset
) -> pd.DataFrame:
    """From the axes (horizon, series, column). Several series are the columns' first level."""
    labels = (
        pd.MultiIndex.from_product([data.names, columns])
        if data.values.ndim > 1
        else pd.Index(columns)
    )
    return pd.DataFrame(values.reshape(len(index), -1), index, labels)


def _table(
    values: np.ndarray, ahead: np.ndarray, levels: np.ndarray, data: Dataset
) -> pd.DataFrame:
    columns = ["mean", *(f"{100 * level:g}%" for level in levels)]
    return _by_series(values, pd.Index(ahead, name="horizon"), columns, data)


class Source(NamedTuple):
    """A fit or a posterior, as forecasts need it."""

    coordinates: Coordinates
    data: Dataset
    density: Density | None
    covariates: Any = None  # of the future, as the user gave them

    def covariates_ahead(self, spans: np.ndarray) -> Schedules:
        """From the last date, up to these horizons."""
        count = spans.size
        model, given = self.coordinates.template, by_name(self.covariates)
        if not (names := schedules_in(model)):
            if given:
                raise ModelError("This fit took no covariates, so leave them out here too.")
            return {}
        for name in names.keys() - given.keys():
            raise DataError(
                f"A forecast needs the future of the covariate {name!r}. Give covariates= with a "
                f"value for each of the next {count} dates, or one number to hold it at."
            )
        line, measured = future_timeline(self.data, spans), declared(lower(model).observed)
        ahead = future_covariates(self.data, {k: given[k] for k in names}, line, measured)
        seen = np.vstack([self.data.table[-1:], np.zeros((count, self.data.table.shape[1]))])
        require_complete(model, ahead, seen, lambda row: show_stamp(line.stamps[row]))
        return schedules_in(with_covariates_in(model, ahead, seen))

    def _subjects(
        self, vectors: np.ndarray, seed: int
    ) -> Iterator[tuple[Any, "Source", np.ndarray]]:
        """Each one's name, source and vectors. With several vectors, its effects are drawn."""
        data, model, density = cast(Any, (self.data, self.coordinates.template, self.density))
        names, vectors = tuple(parameters.declarations(model.typical)), _few(vectors)
        likelihood, key = likelihood_for(model, data, density), np.asarray(seed)
        values = values_by_subject(
            likelihood, self.coordinates, vectors, key if len(vectors) > 1 else None
        )
        futures = data.future_covariates(self.covariates)
        for i in np.flatnonzero(data.dates > 1):
            one, own = data.one(i), np.asarray(values)[:, i]
            member = parameters.replace(model.typical, dict(zip(names, own[0], strict=True)))
            coordinates = Coordinates(on_dataset(member, one), names)
            yield data.subjects[i], Source(coordinates, one, density.density, futures[i]), own

    def each(self, vectors: np.ndarray, seed: int, job: "_Job") -> pd.DataFrame:
        """A table of one series, or those of all subjects one below the other."""
        if not isinstance(self.data, Subjects):
            return job(self, vectors, seed)
        with one_job():
            tables = {
                name: job(source, own, (seed + 7919 * i) % 2**31)
                for i, (name, source, own) in enumerate(self._subjects(vectors, require_seed(seed)))
            }
        return pd.concat(tables, names=[self.data.subjects.name])

    def paths(
        self,
        vectors: np.ndarray,
        ahead: np.ndarray,
        each: int,
        seed: int,
        *,
        is_risk_neutral: bool = False,
        has_noise: bool = True,
    ) -> np.ndarray:
        """From the last observation, with the axes (horizon, series, path). Horizons are even."""
        dt, seed = np.full(ahead.size, ahead[0]), require_seed(seed)
        request = PathRequest(dt, self.data.step, each, seed, is_risk_neutral, has_noise)
        request = request._replace(covariates=self.covariates_ahead(ahead))
        values = future_paths(self.coordinates, vectors, self.data, self.density, request)
        return values.reshape(len(values), ahead.size, -1).transpose(1, 2, 0)

    def scenarios(self, values: np.ndarray, index: pd.Index) -> pd.DataFrame:
        return _by_series(values, index, range(values.shape[2]), self.data)

    def fan(
        self,
        vectors: np.ndarray,
        ahead: np.ndarray,
        quantiles: Sequence[float],
        seed: int,
        paths: int = PATHS,
    ) -> pd.DataFrame:
        levels, width = _levels(quantiles), self.data.table.shape[1]
        count = min(paths // max(width // 3, 1), _MAX_VALUES // (width * ahead.size))
        values = self.paths(vectors, ahead, max(count // len(vectors), 1), seed)
        finite = np.isfinite(values).all(axis=(0, 1))
        if finite.mean() < 0.99:
            raise ModelError(
                f"{1 - finite.mean():.0%} of the simulated paths are not finite, so there is no "
                "forecast. Use a shorter horizon, or a model that does not explode."
            )
        values = values[..., finite]
        columns = np.stack([values.mean(axis=2), *np.quantile(values, levels, axis=2)], axis=2)
        return _table(columns, ahead, levels, self.data)


_Job = Callable[[Source, np.ndarray, int], pd.DataFrame]


def _few(vectors: np.ndarray) -> np.ndarray:
    """Each takes a search for every subject's effects."""
    return vectors[np.linspace(0, len(vectors) - 1, min(len(vectors), 200)).astype(int)]


@compiled
def _around(
    coordinates: Coordinates, covariance: Matrix, noise: Float[Array, "draws free"]
) -> tuple[Array, Array]:
    centre = coordinates.position(coordinates.template)
    stretch = coordinates.natural(centre, jnp.ones_like(covariance))
    positions = centre[None] + noise @ small.cholesky(covariance / stretch).T
    return jax.vmap(
        lambda u: (coordinates.vector(coordinates.model(u)), is_valid(coordinates.model(u)))
    )(positions)


def _plausible(coordinates: Coordinates, covariance: np.ndarray, seed: int) -> np.ndarray:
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
    dates: bool = False,
    paths: int = PATHS,
    covariates: Any = None,
) -> pd.DataFrame:
    fit.require_estimate()
    ahead, levels = horizons(fit.model, fit.series, horizon, every_step=dates), _levels(quantiles)

    def job(source: Source, vectors: np.ndarray, seed: int) -> pd.DataFrame:
        series = source.data
        index = future_dates(series, ahead.size) if dates else pd.Index(ahead, name="horizon")
        question = source.coordinates.template, series, ahead, levels, source.density
        future = source.covariates_ahead(ahead)
        if uncertainty or (exact := exact_forecast(*question, future)) is None:
            return source.fan(vectors, ahead, quantiles, seed, paths).set_axis(index)
        return _table(exact, ahead, levels, series).set_axis(index)

    source = Source(fit.coordinates, fit.series, fit.problem.density, covariates)
    return source.each(_vectors(fit, uncertainty, seed), seed, job)


def _vectors(fit: Outcome, uncertainty: bool, seed: int) -> np.ndarray:
    if uncertainty:
        require_no_network(fit.model)
        covariance = fit.given_the_edge(fit.covariance)[1] if fit.is_on_edge else fit.covariance
        return _plausible(fit.coordinates, covariance, require_seed(seed))
    return fit.params.to_numpy()[None]


def scenarios(
    fit: Outcome,
    horizon: float,
    paths: int,
    uncertainty: bool,
    seed: int,
    measure: str,
    noise: bool,
    covariates: Any = None,
) -> pd.DataFrame:
    fit.require_estimate()
    require_choice("measure", measure, "physical", "risk-neutral")
    is_priced = lower(fit.model).is_curve
    if measure != "physical" and not (
        is_priced or hasattr(process_of(fit.model), "risk_neutral_drift")
    ):
        raise ModelError(
            "This fit knows no risk-neutral measure. Fit a panel with observed=Yields(), or "
            "simulate risk_neutral(fit.model, price_of_risk)."
        )
    ahead = horizons(fit.model, fit.series, horizon, every_step=True)
    size = ahead.size * fit.series.table.shape[1] * fit.series.lasts.size
    count = require_count("paths", paths, _MAX_VALUES // size)

    def job(source: Source, vectors: np.ndarray, seed: int) -> pd.DataFrame:
        each, series = math.ceil(count / len(vectors)), source.data
        values = source.paths(
            vectors, ahead, each, seed, is_risk_neutral=measure != "physical", has_noise=noise
        )
        # Where some paths are left over, each draw of the parameters keeps its share.
        kept = np.arange(values.shape[2]).reshape(-1, each).T.ravel()[:count]
        index = (
            future_dates(series, ahead.size) if series.dated else pd.Index(ahead, name="horizon")
        )
        return source.scenarios(values[..., kept], index)

    source = Source(fit.coordinates, fit.series, fit.problem.density, covariates)
    return source.each(_vectors(fit, uncertainty, seed)[:count], seed, job)


def for_figure(forecast: Callable[[float], pd.DataFrame], series: Dataset) -> pd.DataFrame | None:
    try:
        return forecast(series.span / 6)
    except (DataError, ModelError):  # the model explodes, or needs the future of covariates
        return None
