"""Any model as its parts. Outside this package, code reads these and never a model's class."""

from typing import Any, NamedTuple, TypeVar

from jaxdiff._model import parameters
from jaxdiff._model.diffusion import Diffusion, name_of
from jaxdiff._model.observed import Direct, StateSpace
from jaxdiff._model.switching import Switching, regime_count
from jaxdiff._model.vector import has_several_states, states_of
from jaxdiff._runtime.errors import DataError
from jaxdiff._runtime.tracing.copies import with_fields

Model = TypeVar("Model", bound=Diffusion)


class System(NamedTuple):
    dynamics: Any  # all that moves the state, regimes included
    regimes: int
    observed: Any  # the measurement, or None if the state itself is seen

    @property
    def process(self) -> Diffusion:
        """The dynamics within a regime; if there are several, within the first."""
        return self.dynamics.regime(0) if self.switches else self.dynamics

    def each_regime(self) -> list[Diffusion]:
        if not self.switches:
            return [self.dynamics]
        return [self.dynamics.regime(i) for i in range(self.regimes)]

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
    def noises(self) -> list[str]:
        """Their labels. A process may have a parameter of the same name."""
        return list(parameters.labels(self.observed, "noise")) if self.observed else []


def lower(model: Any) -> System:
    dynamics, observed = (
        (model.process, model.observed) if isinstance(model, StateSpace) else (model, None)
    )
    regimes = regime_count(dynamics) if isinstance(dynamics, Switching) else 1
    return System(dynamics, regimes, observed)


def process_of(model: Diffusion) -> Diffusion:
    return lower(model).process


def for_width(model: Model, width: int) -> Model:
    """With as many states seen as the data has series."""
    process, _, observed = lower(model)
    if not isinstance(observed, Direct):
        return model
    observed = observed.for_width(width)
    if len(observed.places(process)) != width or width > len(states_of(process)):
        raise DataError(f"{observed!r} of {name_of(process)} cannot give {width} series.")
    return with_fields(model, observed=observed)
