"""Any model as its parts. Outside this package, code reads these and not a model's class."""

from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxdiff._model import parameters
from jaxdiff._model.diffusion import Diffusion, name_of, typical_of
from jaxdiff._model.initial import has_initial_state
from jaxdiff._model.observed import (
    Averaged,
    BuiltIn,
    Direct,
    Measurement,
    OfCurve,
    Only,
    StateSpace,
    counts_first,
    shows_states,
    writes_law,
)
from jaxdiff._model.switching import Switching, regime_count, regime_moves, regime_shares
from jaxdiff._model.vector import has_several_states, states_of
from jaxdiff._runtime.errors import DataError
from jaxdiff._runtime.shapes import Scalar
from jaxdiff._runtime.tracing.pytrees import with_fields

Model = TypeVar("Model", bound=Diffusion)


class System(NamedTuple):
    dynamics: Any  # all that moves the state, regimes included
    regimes: int
    observed: Any  # the measurement, or None if the state itself is seen

    def regime(self, index: Any) -> Diffusion:
        """The dynamics within one."""
        return self.dynamics.regime(index) if self.switches else self.dynamics

    @property
    def process(self) -> Diffusion:
        """Within the first regime."""
        return self.regime(0)

    def each_regime(self) -> list[Diffusion]:
        return [self.regime(i) for i in range(self.regimes)]

    def regime_shares(self) -> Array:
        return regime_shares(self.dynamics) if self.switches else jnp.ones(1)

    def regime_moves(self, dt: Scalar) -> Array:
        return regime_moves(self.dynamics, dt) if self.switches else jnp.ones((1, 1))

    @property
    def switches(self) -> bool:
        return self.regimes > 1

    @property
    def is_hidden(self) -> bool:
        """Whether its likelihood takes a filter."""
        return self.switches or self.observed is not None

    @property
    def is_plain(self) -> bool:
        """Whether it is one state in one regime, and seen exactly."""
        return not (self.is_hidden or has_several_states(self.dynamics))

    @property
    def is_averaged(self) -> bool:
        """Whether each value is a mean over a period."""
        return isinstance(self.observed, Averaged)

    @property
    def shows_exact_states(self) -> bool:
        """Whether a measurement gives some of the states as they are."""
        return isinstance(self.observed, Only)

    @property
    def is_noiseless(self) -> bool:
        """Whether it has a measurement that adds no error."""
        return self.is_averaged or self.shows_exact_states

    @property
    def is_curve(self) -> bool:
        """Whether the series are yields."""
        return isinstance(self.observed, OfCurve)

    @property
    def shows_all_states(self) -> bool:
        """Whether a measurement has a series for each state, if with errors."""
        seen, count = self.observed, len(states_of(self.process))
        return shows_states(seen) and len(seen.places(self.process)) == count

    @property
    def state_names(self) -> list[str]:
        """Those of a fit's `states`. Beside regimes, states that are seen exactly are left out."""
        regimes = [f"regime[{i}]" for i in range(self.regimes * self.switches)]
        return regimes if regimes and not self.observed else [*states_of(self.process), *regimes]

    @property
    def noises(self) -> list[str]:
        """Their labels. A process may have a parameter of the same name."""
        return list(parameters.labels(self.observed, "noise")) if self.observed else []


def lower(model: Any) -> System:
    model = typical_of(model)
    dynamics, observed = (
        (model.process, model.observed) if isinstance(model, StateSpace) else (model, None)
    )
    regimes = regime_count(dynamics) if isinstance(dynamics, Switching) else 1
    return System(dynamics, regimes, observed)


def process_of(model: Diffusion) -> Diffusion:
    return lower(model).process


def in_regime(model: Model, index: Any) -> Any:
    """The model as it is while one regime holds, with what is then seen of it."""
    system = lower(model)
    if not (system.switches and system.observed):
        return system.regime(index) if system.switches else model
    seen = system.observed
    seen = seen.in_regime(model, index) if isinstance(seen, BuiltIn) else seen
    return with_fields(model, process=system.regime(index), observed=seen)


def initial_of(model: Diffusion) -> str | None:
    return model.initial if isinstance(model := typical_of(model), StateSpace) else None


def for_width(model: Model, width: int) -> Model:
    """With as many states seen as the data has series."""
    process, observed = process_of(model), lower(model).observed
    if not isinstance(observed, Direct):
        return model
    observed = observed.for_width(width)
    if len(observed.places(process)) != width or width > len(states_of(process)):
        raise DataError(f"{observed!r} of {name_of(process)} cannot give {width} series.")
    return with_fields(model, observed=observed)


def counts_first_date(model: Diffusion) -> bool:
    """Whether the likelihood includes it, as it does where it has a law of its own."""
    seen = lower(model).observed
    if seen is None or has_initial_state(process_of(model)) or counts_first(typical_of(model)):
        return seen is not None
    owners = [seen, *type(seen).__mro__]
    is_set = next(v for v in owners if "counts_first_date" in vars(v)) is not Measurement
    return seen.counts_first_date if is_set else writes_law(seen)
