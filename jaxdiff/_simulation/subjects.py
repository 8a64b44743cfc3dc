"""Paths of many subjects, end to end as their data is."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from jaxdiff._data.observations import Observations, unnamed, with_covariates
from jaxdiff._data.subjects import Subjects
from jaxdiff._model.population import Population
from jaxdiff._runtime.tracing.pytrees import with_fields
from jaxdiff._simulation.simulate import Simulator


class SubjectsSimulator(Simulator):
    """Each replication draws new effects. `dt`, `x0` and `t0` have an axis for the subjects."""

    model: Population
    made: Any = None  # the `Observations` that it imitates
    places: Any = None  # of those, among the padded paths

    @classmethod
    def like(
        cls, model: Population, data: Subjects, one: Simulator, x0: Any
    ) -> "SubjectsSimulator":
        """With the scheme of `one`, and with the times and the gaps of the data."""
        made, dates = with_covariates(unnamed(data.observations), {}), data.dates[:, None]
        rows = data.firsts[:, None] + np.minimum(np.arange(model.length - 1), dates - 2)
        dt = made.dt[rows] if made.dt.ndim else made.dt
        places = np.flatnonzero(np.arange(model.length) < dates)
        seen = ~np.isnan(data.values) if np.isnan(data.values).any() else None
        how = places.size, one.scheme, one.substeps, seen
        return cls(model, dt, x0, made.times[data.firsts], *how, made, places)

    def timing(self) -> Observations:
        return with_fields(self.made, values=np.zeros(self.n))

    def retimed(self, tree: Any) -> Any:
        return tree

    def __call__(self, key: PRNGKeyArray, x0: Array | None = None) -> Array:
        model, steps = self.model, self.model.length - 1

        def path(place: Array, key: PRNGKeyArray, x0: Array | None, t0: Array) -> Array:
            first, rest = jax.random.split(key)
            member = model.member(place, jax.random.normal(first, (len(model.random),)))
            dt = jnp.asarray(self.dt)[place] if self.dt.ndim else self.dt
            return Simulator(member, dt, x0, t0, steps, self.scheme, self.substeps)(rest)

        keys = jax.random.split(key, model.count)
        paths = jax.vmap(path)(jnp.arange(model.count), keys, self.x0, self.t0)
        values = paths.reshape(-1, *paths.shape[2:])[self.places]
        return values if self.seen is None else jnp.where(self.seen, values, jnp.nan)
