"""The names of series, as the static part of a pytree."""

import dataclasses
from collections.abc import Mapping
from typing import Any


class NamesStates:
    """The base of every class whose `states` a series could be named after."""


def _names_a_state(name: str, kind: type[NamesStates] = NamesStates) -> bool:
    states = getattr(kind, "states", None)
    is_own = isinstance(states, Mapping) and name in map(str, states)
    return is_own or any(_names_a_state(name, each) for each in kind.__subclasses__())


@dataclasses.dataclass(frozen=True, eq=False)
class Names:
    """They compare equal unless a model could tell them apart, as states or as maturities.

    So series with names such as tickers stack into one batch, and share a user's `jit`.
    """

    labels: tuple[str, ...] = ()

    @classmethod
    def of(cls, data: Any) -> "Names":
        labels = list(getattr(data, "columns", [getattr(data, "name", None)]))
        is_named = any(isinstance(label, str) for label in labels)
        return cls(tuple(map(str, labels)) if is_named else ())

    def _could_matter(self) -> bool:
        has_numbers = all(any(map(str.isdigit, label)) for label in self.labels)
        return (len(self.labels) > 1 and has_numbers) or any(map(_names_a_state, self.labels))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Names) and (
            self.labels == other.labels or not (self._could_matter() or other._could_matter())
        )

    def __hash__(self) -> int:
        return 0
