"""A model class with several states, from a formula for each coefficient."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._model import parameters
from jaxdiff._model.diffusion import POSITIVE
from jaxdiff._model.formulas.parser import Node, parse
from jaxdiff._model.vector import LINE, VectorDiffusion, vector_class
from jaxdiff._runtime.errors import ModelError

_MAX_STATES = 6
Ranges = tuple[tuple[str, tuple[float, float]], ...]


class VectorFormulas(NamedTuple):
    states: tuple[str, ...]
    drift: tuple[Node, ...]
    diffusion: tuple[tuple[Node, ...], ...]  # a row for each state
    discount_rate: Node | None

    @classmethod
    def of(cls, drift: Mapping[str, str], diffusion: Any, rate: str | None) -> "VectorFormulas":
        if not isinstance(diffusion, Mapping) or set(diffusion) != set(drift):
            raise ModelError(f"The diffusion must name the drift's states: {list(drift)}.")
        states, zero = tuple(drift), parse("0", "diffusion")
        if not 0 < len(states) <= _MAX_STATES or not all(
            isinstance(name, str) and name.isidentifier() and name != "t" for name in states
        ):
            raise ModelError(f"Give 1 to {_MAX_STATES} states names like rate, not {states}.")

        def row(place: int, texts: Any) -> list[Node]:
            if isinstance(texts, str) or not isinstance(texts, Sequence):
                return [zero] * place + [parse(texts, "diffusion")]
            return [parse(text, "diffusion") for text in texts]

        rows = [row(i, diffusion[name]) for i, name in enumerate(states)]
        shocks = max(1, *map(len, rows))
        return cls(
            states,
            tuple(parse(text, "drift") for text in drift.values()),
            tuple((*each, *[zero] * (shocks - len(each))) for each in rows),
            None if rate is None else parse(rate, "discount rate"),
        )

    def loadings(self) -> list[Node]:
        return [entry for row in self.diffusion for entry in row]

    def names(self) -> list[str]:
        """Of the parameters."""
        formulas = [*self.drift, *self.loadings(), *filter(None, [self.discount_rate])]
        used = dict.fromkeys(name for formula in formulas for name in formula.names())
        return [name for name in used if name not in (*self.states, "t")]

    def _breaks(self, name: str, value: float) -> bool:
        """Whether a formula is not finite at this value of one name."""
        with np.errstate(all="ignore"):
            values = self._ordinary() | {name: np.array(value)}
            return not np.isfinite([f(values, np) for f in (*self.drift, *self.loadings())]).all()

    def _ordinary(self) -> dict[str, Any]:
        names = (*self.names(), *self.states, "t")
        return {name: np.array(0.31 + 0.013 * i) for i, name in enumerate(names)}

    def natural_range(self, state: str) -> tuple[float, float]:
        """Positive if the formulas break down below zero, or its own diffusion vanishes there."""
        with np.errstate(all="ignore"):
            at_zero = self._ordinary() | {state: np.array(0.0)}
            vanishes = not any(f(at_zero, np) for f in self.diffusion[self.states.index(state)])
            vanishes &= any(
                f(self._ordinary(), np) for f in self.diffusion[self.states.index(state)]
            )
        return POSITIVE if vanishes or self._breaks(state, -0.37) else LINE

    def is_correlation(self, name: str) -> bool:
        return self._breaks(name, -1.3) and self._breaks(name, 1.3) and not self._breaks(name, -0.3)


@functools.lru_cache(maxsize=128)  # the same class again, so that its compiled code is reused
def build(formulas: VectorFormulas, ranges: Ranges, positive: frozenset[str]) -> Any:
    names, states = formulas.names(), formulas.states
    for taken in {"states", "discount_rate", "risk_neutral_drift"} & set(names):
        raise ModelError(f"{taken} cannot name a parameter, so choose another name.")
    for unknown in set(dict(ranges)) - set(states):
        raise ModelError(f"The domain names {unknown!r}, but the states are {', '.join(states)}.")

    def declared(name: str) -> Any:
        if formulas.is_correlation(name):
            return parameters.parameter(lower=-1, upper=1)
        return parameters.parameter(lower=0 if name in positive else None)

    def method(rows: Any) -> Any:
        def evaluate(self: VectorDiffusion, x: Array, t: Array) -> Array:
            values = parameters.values(self) | dict(zip(states, x, strict=True))
            values |= {"t": jnp.asarray(t, float)}
            nested = jax.tree.map(lambda f: f(values), rows, is_leaf=lambda f: isinstance(f, Node))
            return jnp.array(nested, float)

        return evaluate

    methods: dict[str, Any] = {"drift": formulas.drift, "diffusion": formulas.diffusion}
    methods |= {"discount_rate": formulas.discount_rate} if formulas.discount_rate else {}
    make: Any = type(VectorDiffusion)
    base = make(
        "Formulas",
        (VectorDiffusion,),
        {k: method(v) for k, v in methods.items()} | {"__module__": __name__},
    )
    every = {state: formulas.natural_range(state) for state in states} | dict(ranges)
    return vector_class("Formula", base, {name: declared(name) for name in names}, every)
