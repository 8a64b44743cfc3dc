"""Series like the data, each from its own draw of the parameters."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import PRNGKeyArray

from jaxdiff._data.dataset import Dataset
from jaxdiff._data.subjects import Subjects
from jaxdiff._filters.base import uncounted_dates
from jaxdiff._filters.kalman.start import diffuse_states
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.initial import has_initial_state
from jaxdiff._model.observed import shows_states
from jaxdiff._model.structure.facts import uses_time
from jaxdiff._model.system import counts_first_date, lower, process_of
from jaxdiff._model.vector import ends_of
from jaxdiff._runtime.errors import FitWarning, ModelError, require_count, require_seed
from jaxdiff._runtime.shapes import Count, Vector
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._simulation.futures import likelihood_for, replica
from jaxdiff._simulation.paths import best_scheme
from jaxdiff._simulation.simulate import Simulator
from jaxdiff._transitions.density import Density
from jaxdiff._transitions.likelihood import Likelihood

_MOST_VALUES = 100_000_000
_LOST = (
    "{} of the {} series have values that are not finite: at those draws the model is not valid, "
    "explodes or has no law to start from. Tighter priors avoid that."
)


def checked_count(draws: int, series: Dataset) -> int:
    return require_count("draws", draws, _MOST_VALUES // series.table.size)


def prior_draws(priors: Mapping[str, Any], count: int, seed: int) -> np.ndarray:
    """By (draw, parameter)."""
    # Apart from the keys of the paths, which come from the same seed.
    key, columns = jax.random.fold_in(jax.random.key(require_seed(seed)), 2**31), []
    for i, (name, prior) in enumerate(priors.items()):
        if isinstance(prior, str):
            raise ModelError(
                f"The file kept only a description of the prior of {name}. Give the prior itself "
                "to jaxdiff.prior_predictive."
            )
        try:
            columns.append(prior.sample(jax.random.fold_in(key, i), (count,)))
        except NotImplementedError:
            raise ModelError(
                f"The prior of {name} has no draws, as an improper one has not. Give it a proper "
                "prior."
            ) from None
    return np.column_stack(columns)


@compiled
def _series(
    simulator: Simulator,
    coordinates: Coordinates,
    vectors: Array,
    seed: Count,
    likelihood: Likelihood | None,
    smooth: bool,
) -> Array:
    """With a `likelihood`, the first state is drawn from what that knows of it."""

    def one(vector: Vector, key: PRNGKeyArray) -> Array:
        model, (first, rest) = coordinates.from_vector(vector), jax.random.split(key)
        own = dataclasses.replace(simulator, model=model)
        if likelihood is None:
            return own(rest)
        belief = likelihood.near(model).beliefs(model, smooth=smooth).at(0)
        return own(rest, belief.draw(first, ends_of(process_of(model)))[0].reshape(own.state_shape))

    keys = jax.random.split(jax.random.key(seed), len(vectors))
    return jax.lax.map(lambda row: one(*row), (vectors, keys))


def _has_law_to_start_from(model: Diffusion) -> bool:
    """As opposed to a likelihood that is given the first date."""
    process = process_of(model)
    return has_initial_state(process) or (
        counts_first_date(model) and not (diffuse_states(model).any() or uses_time(process))
    )


def _first_date_settles(model: Diffusion, series: Dataset) -> bool:
    """Whether it shows each state that starts diffusely."""
    seen = lower(model).observed
    places = np.array(seen.places(process_of(model)) if shows_states(seen) else (), int)
    shown = places[~np.isnan(series.table[0, : places.size])]
    return not np.delete(diffuse_states(model), shown).any()


def _simulator(
    model: Diffusion, series: Dataset, density: Density | None
) -> tuple[Simulator, Likelihood | None]:
    """With the likelihood that gives its first state, if that is hidden and has no law."""
    is_measured = lower(model).observed is not None
    if isinstance(series, Subjects) or not is_measured:
        found = replica(model, series, density)
        if is_measured and found.x0 is not None:
            raise ModelError(
                "The subjects' hidden states have no law to start from, so new subjects cannot be "
                "drawn. Give the model an initial_state."
            )
        return found, None
    timing, is_free = series.observations, _has_law_to_start_from(model)
    unused = None if is_free else np.zeros(1)  # each draw has a start of its own
    found = Simulator.of(model, series.nobs, timing.dt, unused, timing.times[0], best_scheme(model))
    return found, None if is_free else likelihood_for(model, series, density)


def replicates(
    coordinates: Coordinates,
    vectors: np.ndarray,
    series: Dataset,
    density: Density | None,
    seed: int,
) -> np.ndarray:
    """By (vector, date, series), with the gaps of the data."""
    model = coordinates.template
    simulator, likelihood = _simulator(model, series, density)
    smooth = likelihood is not None and not _first_date_settles(model, series)
    key = np.asarray(require_seed(seed))
    found = _series(simulator, coordinates, vectors, key, likelihood, smooth)
    values, gaps = np.array(found).reshape(-1, *series.table.shape), np.isnan(series.table)
    if lost := np.sum(~(np.isfinite(values) | gaps).all(axis=(1, 2))):
        warnings.warn(_LOST.format(lost, len(values)), FitWarning, stacklevel=3)
    if likelihood is not None and uncounted_dates(model, series.table.shape[1]):
        values[:, 0] = series.table[0]
    return np.where(gaps, np.nan, values)


def as_table(values: np.ndarray, series: Dataset) -> pd.DataFrame:
    """A row for each date and a column for each draw, under its series if there are several."""
    index = series.index if isinstance(series, Subjects) else series.labels
    columns: pd.Index = pd.RangeIndex(len(values), name="draw")
    if series.values.ndim > 1:
        columns = pd.MultiIndex.from_product([series.names, columns])
    return pd.DataFrame(values.transpose(1, 2, 0).reshape(len(index), -1), index, columns)
