"""Forecasts from many dates under a hidden volatility, from one run of its filter."""

import itertools
from collections.abc import Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._data.dataset import Dataset
from jaxdiff._data.panel import as_panel
from jaxdiff._estimation.coordinates import Coordinates
from jaxdiff._families import sampled
from jaxdiff._families.composite.futures import batch_size
from jaxdiff._families.family import ForecastRequest
from jaxdiff._filters import discrete
from jaxdiff._filters.volatility_grid import VolatilityGridLikelihood
from jaxdiff._runtime.shapes import Vector
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._simulation.paths import Stepping, checked_scheme

_SUBSTEPS = 4  # in a step of the data, which the filter itself takes whole


@compiled
def _beliefs(
    likelihood: VolatilityGridLikelihood, coordinates: Coordinates, vector: Vector
) -> tuple[Array, Array, Array]:
    model = coordinates.from_vector(vector)
    return likelihood.near(model).beliefs(model)


@compiled
def _ends(coordinates: Coordinates, vector: Vector, origin: tuple[Array, Array, Array]) -> Array:
    """What is seen after some steps, from states with these chances. The model ignores the time."""
    model, (points, law, dt) = coordinates.from_vector(vector), origin
    stepping = Stepping(checked_scheme(model, None), _SUBSTEPS)
    first, rest = jax.random.split(jax.random.key(0))
    times = jnp.append(0.0, jnp.cumsum(dt))
    return jax.lax.map(
        lambda row: stepping.seen(model, row[0], row[1], dt, times)[-1],
        (jax.random.split(rest, sampled.PATHS), points[discrete.draw(first, law, sampled.PATHS)]),
        batch_size=batch_size(sampled.PATHS, dt.size),
    )


def _from_one_run(
    coordinates: Coordinates,
    vector: np.ndarray,
    series: Dataset,
    questions: Mapping[int, ForecastRequest],
    nodes: int,
) -> Iterator[np.ndarray]:
    last, final = list(questions.items())[-1]
    past, is_next = series.between(0, last + 1), final.steps == 1
    seen = (
        past.followed_by(final.values, np.array([final.horizon])) if is_next else past.observations
    )
    likelihood = VolatilityGridLikelihood(as_panel(seen, final.length), nodes)
    points, laws, terms = _beliefs(likelihood, coordinates, vector)
    starts = (
        (points[origin], laws[origin], np.full(asked.steps, asked.horizon / asked.steps))
        for origin, asked in questions.items()
    )
    ends = _ends.each((coordinates, vector), starts, runs=len(questions))
    for (origin, question), draws in zip(questions.items(), ends, strict=True):
        found = sampled.from_draws(draws, question)
        if is_next:  # then the filter knows the density
            found[0, -1] = terms[origin]
        yield found if np.isfinite(laws[origin]).all() else np.nan * found


def predict_each(
    coordinates: Coordinates,
    vector: np.ndarray,
    series: Dataset,
    questions: Mapping[int, ForecastRequest],
    nodes: int,
) -> Iterator[np.ndarray]:
    """The grid depends on the shortest step, so a shorter one than before starts another run."""
    shortest = np.minimum.accumulate(np.broadcast_to(series.observations.dt, series.nobs))

    def spacing(pair: tuple[int, ForecastRequest]) -> float:
        origin, asked = pair
        step = min(shortest[origin - 1], asked.horizon if asked.steps == 1 else np.inf)
        return round(float(np.log(step)), 6)

    for _, group in itertools.groupby(questions.items(), spacing):
        yield from _from_one_run(coordinates, vector, series, dict(group), nodes)
