"""The outcome of a fit to subjects: each one's effects, residuals and states."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxdiff._data.subjects import Subjects
from jaxdiff._filters.base import uncounted_dates
from jaxdiff._filters.pooled import PooledLikelihood
from jaxdiff._fitting.outcome import Outcome, listed, state_moments
from jaxdiff._model import parameters
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.population import Population
from jaxdiff._model.structure.facts import dependences
from jaxdiff._model.system import counts_first_date, lower
from jaxdiff._report.caution import Caution, Concern
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._simulation.forecasts import one_step_means

_SHORT = "Too few dates to inform anything, and so left out: the subject{} {}."
_BIASED = (
    "With {} for each subject and about {} dates each, the shared parameters keep a bias that more "
    "subjects do not remove. random= has less of it."
)
_FIRST = (
    "The likelihood is given each subject's first value, and takes its {} as independent of that. "
    "If the subjects were near their own levels by then, speeds and spreads come out too low{}."
)
_FEW = (
    "{} subjects are too few for a spread: its estimate runs low, and its standard error does not "
    "hold. Use separate=, or the profile's interval."
)


@compiled
def _states(likelihood: PooledLikelihood, model: Population, smooth: bool) -> tuple[Array, Array]:
    return likelihood.near(model).at_modes(model, functools.partial(state_moments, smooth=smooth))


@compiled
def _means(likelihood: PooledLikelihood, model: Population) -> Array:
    return likelihood.near(model).at_modes(
        model, lambda own, member: one_step_means(member, own, vars(own)["data"])
    )


@compiled
def values_by_subject(
    likelihood: PooledLikelihood, coordinates: Coordinates, vectors: Array, seed: Any
) -> Array:
    """By (vector, subject, parameter). Effects are drawn if there is a seed, and else likeliest."""
    likelihood = likelihood.near(coordinates.template)

    def of_vector(row: tuple[Array, Array]) -> Array:
        model: Any = coordinates.from_vector(row[0])

        def one(place: Array) -> Array:
            centre, root = likelihood.mode(model, place)
            if seed is not None:
                key = jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), row[1]), place)
                centre += root @ jax.random.normal(key, centre.shape)
            return jnp.stack(list(parameters.values(model.member(place, centre)).values()))

        return likelihood.each(model, one, 1 + 6 * len(model.random))

    return jax.lax.map(of_vector, (vectors, jnp.arange(len(vectors))))


@dataclasses.dataclass(frozen=True, eq=False)
class PooledOutcome(Outcome):
    """What it gives by date is given each subject's likeliest effects."""

    series: Subjects

    @property
    def population(self) -> Any:
        return self.model

    def _by_date(self, values: Any, skipped: int) -> np.ndarray:
        """From the axes (subject, date), where those are without so many first dates."""
        values = np.asarray(values)
        return values[np.arange(values.shape[1]) < self.series.dates[:, None] - skipped]

    @property
    def _given(self) -> int:
        return uncounted_dates(self.model, self.series.table.shape[1])

    @functools.cached_property
    def counted_rows(self) -> np.ndarray:
        places = np.arange(len(self.series.labels)) - self.series.firsts[self.series.owners]
        return np.flatnonzero(places >= self._given)

    @property
    def counted(self) -> Any:
        return self.series.index[self.counted_rows]

    @property
    def size(self) -> int:
        return super().size + self.population.count * self.population.counts_first

    def of_counted(self, values: Any) -> np.ndarray:
        return self._by_date(values, self._given)

    @property
    def fixed(self) -> dict[str, float]:
        return {k: v for k, v in super().fixed.items() if k not in self.population.separate}

    @functools.cached_property
    def effects(self) -> pd.DataFrame:
        self.require_estimate()
        model, vectors = self.population, self.params.to_numpy()[None]
        found = values_by_subject(
            self.problem.likelihood(self.data), self.coordinates, vectors, None
        )
        table = pd.DataFrame(found[0], self.series.subjects, list(parameters.values(model.typical)))
        table = table[[name for name in table if name in (*model.separate, *model.random)]]
        # A subject of which nothing is known has the median of a random parameter.
        medians = {name: float(parameters.values(model)[name]) for name in model.random}
        every = self.series.subjects.append(pd.Index(self.series.too_short, tupleize_cols=False))
        return (
            table.reindex(every.rename(table.index.name)).fillna(medians)
            if self.series.too_short
            else table
        )

    @functools.cached_property
    def one_step_means(self) -> np.ndarray:
        self.require_estimate()
        means = np.asarray(_means(self.problem.likelihood(self.data), self.model))
        means = np.pad(means, ((0, 0), (1, 0), (0, 0)), constant_values=np.nan)
        return self._by_date(means, 0)[self.counted_rows]

    def states(self, *, smooth: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
        self.require_estimate()
        found = _states(self.problem.likelihood(self.data), self.model, smooth)
        labels = self.series.index, lower(self.model).state_names
        means, spreads = (pd.DataFrame(self._by_date(each, 0), *labels) for each in found)
        return means, spreads

    def _of_theory(self) -> list[Caution]:
        model, found = self.population, []
        if model.separate and (usual := round(self.series.dates.mean())) < 10 * model.count:
            text = _BIASED.format(f"its own {listed(model.separate)}", usual)
            found.append(Caution(Concern.short_span, text, warns=False))
        system, values = lower(model), self.series.table[:, 0]
        levels = [k for k in model.random if k in dependences(system.process).drift_parameters]
        is_given = not (model.counts_first or counts_first_date(model))
        if levels and is_given and np.nanstd(values[self.series.firsts]) > np.nanstd(values) / 2:
            remedy = '. Then fit with initial="stationary"' * bool(
                system.is_plain or system.observed
            )
            text = _FIRST.format(listed(levels), remedy)
            found.append(Caution(Concern.first_value, text, warns=False))
        if model.random and model.count < 6:
            found.append(Caution(Concern.few_dates, _FEW.format(model.count), warns=False))
        return found

    def cautions(self, *, in_full: bool = False) -> list[Caution]:
        names = [repr(str(name)) for name in self.series.too_short]
        shown = names[:10] + [f"{len(names) - 10} more"] * (len(names) > 10)
        short = Caution(Concern.few_dates, _SHORT.format("s" * (len(names) > 1), listed(shown)))
        return super().cautions(in_full=in_full) + [short] * bool(names)
