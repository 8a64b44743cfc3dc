"""One state that is seen exactly, whose parameters switch between hidden regimes."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from jaxdiff._data.dataset import Dataset
from jaxdiff._data.observations import Observations, as_transitions, require_one_series
from jaxdiff._data.transitions import Transitions
from jaxdiff._estimation.coordinates import Coordinates
from jaxdiff._estimation.rules import Cause, Ending, Minimizer, Searched
from jaxdiff._estimation.status import Status
from jaxdiff._families.composite.family import CompositeFamily
from jaxdiff._families.composite.search import with_free
from jaxdiff._families.scalar.reversion import pull_per_step
from jaxdiff._families.scalar.spike import is_spike, short_of_the_spike
from jaxdiff._families.scalar.start import automatic_starts
from jaxdiff._inference.delta import Derived
from jaxdiff._inference.significance import wald_table, within
from jaxdiff._model import parameters
from jaxdiff._model.diffusion import Diffusion, domain, name_of
from jaxdiff._model.structure.facts import dependences
from jaxdiff._model.switching import generator, regime_count
from jaxdiff._numerics.interval import Interval
from jaxdiff._numerics.optimize.minimize import Minimum
from jaxdiff._runtime.shapes import Data
from jaxdiff._runtime.tracing.precision import stop_gradient


class RegimeFamily(CompositeFamily):
    def data(self, observations: Observations, length: int | None = None) -> Transitions:
        return as_transitions(observations, length)

    def starts(self, coordinates: Coordinates, data: Transitions) -> list[Diffusion]:
        """The fit of one regime, with the parameters that switch spread around it."""
        coordinates, data = stop_gradient((coordinates, data))
        model: Any = coordinates.template
        plain, count = model.regime(0), regime_count(model)
        fields = parameters.fields_of(model)
        free = parameters.labels(plain, *(fields[name] for name in coordinates.names))
        inner = Coordinates(plain, tuple(free))
        values = parameters.values(automatic_starts(inner, data)[0] if inner.names else plain)
        in_drift = dependences(plain).drift_parameters
        spread = jnp.sqrt(data.mean((data.x0 - data.mean(data.x0)) ** 2))

        def start(width: float, duration: float) -> Diffusion:
            found: dict[str, Any] = dict(values)
            for name in model.switched:
                bounds, value = parameters.declarations(plain)[name].bounds, found.pop(name)
                unit = (
                    1.0
                    if bounds.bounded
                    else jnp.maximum(jnp.minimum(spread, jnp.abs(value)), jnp.abs(value) / 4)
                )
                offsets = width * unit * (np.linspace(-1, 1, count) - 0.2)
                found[name] = bounds.constrain(bounds.unconstrain(value) + offsets)
            found["rates"] = 1 / (duration * (count - 1) * data.mean(data.dt))
            return with_free(coordinates, parameters.one_by_one(model, found))

        # Regimes of volatility are plain to see. Any others have several optima.
        is_plain = count == 2 and not in_drift & set(model.switched)
        return [start(0.7, 20)] + [start(0.3, 60), start(1.2, 8)] * (not is_plain)

    def search(
        self,
        objective_near: Callable[[Diffusion], Searched],
        minimizer: Minimizer,
        coordinates: Coordinates,
        start: Diffusion,
        data: Transitions,
    ) -> tuple[Minimum, Searched]:
        guarded = short_of_the_spike(minimizer, coordinates, data)
        return super().search(objective_near, guarded, coordinates, start, data)

    def exchangeable(self, model: Any) -> tuple[str, ...]:
        return (*model.switched, "rates")

    def causes(self, model: Any, data: Transitions, ending: Ending) -> list[Cause]:
        pulls = jnp.stack(
            [pull_per_step(model.regime(i), data) for i in range(regime_count(model))]
        )
        return [
            (ending.failed & is_spike(model, data), Status.vanishing_diffusion),
            (
                ending.failed & jnp.all((pulls > 0) & (pulls * data.n < 0.05)),
                Status.no_mean_reversion,
            ),
        ]

    def check_data(self, model: Diffusion, series: Dataset) -> None:
        require_one_series(series.values)
        series.require_inside(domain(model), name_of(model))

    def state_names(self, model: Any) -> list[str]:
        return [f"regime[{i}]" for i in range(regime_count(model))]

    def derived(self, model: Any, data: Data) -> Float[Array, " derived"]:
        return -1 / jnp.diagonal(generator(model))

    def derived_table(self, model: Any, derived: Derived) -> pd.DataFrame:
        names = [f"mean stay in regime {i}" for i in range(regime_count(model))]
        values, errors = (pd.Series(np.asarray(v), names) for v in (derived.value, derived.error))
        return within(wald_table(values, errors), [Interval(0)] * len(names))
