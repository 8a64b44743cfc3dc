"""Model classes from formulas, with any number of states and with jumps."""

import functools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._model import parameters
from jaxdiff._model.covariates import covariate
from jaxdiff._model.diffusion import POSITIVE, Diffusion
from jaxdiff._model.formulas.parser import Node, parse
from jaxdiff._model.inheritance import JUMP_METHODS, PROCESS_METHODS
from jaxdiff._model.jumps import JumpDiffusion, proportional
from jaxdiff._model.recipes import with_recipe
from jaxdiff._model.vector import LINE, VectorDiffusion, vector_class
from jaxdiff._runtime.errors import ModelError

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

# Each law's arguments. Those after a + must be positive.
_LAWS = {
    "normal": "mean, +spread",
    "laplace": "centre, +scale",
    "exponential": "+mean",
    "gamma": "+shape, +scale",
    "uniform": "low, high",
}


class JumpFormulas(NamedTuple):
    intensity: Node
    law: str
    arguments: tuple[Node, ...]
    is_of_log: bool  # then a jump multiplies the state by e^J

    @classmethod
    def of(cls, intensity: str | None, size: Any) -> "JumpFormulas | None":
        if size is None and intensity is None:
            return None
        found = re.fullmatch(r"\s*(log-?)?([a-z]+)\s*\((.*)\)\s*", str(size)[:2000], re.I | re.S)
        law, texts = (found[2].lower(), found[3].split(",")) if found else ("", [])
        if not found or law not in _LAWS or len(texts) != len(_LAWS[law].split(",")):
            known = ", ".join(f"{name}({text.replace('+', '')})" for name, text in _LAWS.items())
            raise ModelError(
                f"The size of a jump must be one of {known}, not {size!r:.60}. With log- in front, "
                "it is the jump of log x."
            )
        rate = parse("intensity" if intensity is None else intensity, "jump intensity")
        return cls(rate, law, tuple(parse(text, "jump size") for text in texts), bool(found[1]))

    def names(self) -> list[str]:
        return [name for node in (self.intensity, *self.arguments) for name in node.names()]

    def scales(self) -> list[Node]:
        """The formulas that must be positive."""
        roles = _LAWS[self.law].split(",")
        return [
            self.intensity,
            *(n for n, r in zip(self.arguments, roles, strict=True) if "+" in r),
        ]

    def distribution(self, values: Mapping[str, Any], state: str = "x") -> "Distribution":
        from numpyro import distributions

        *first, last = (node(values) for node in self.arguments)
        last = 1 / last if self.law in ("exponential", "gamma") else last  # NumPyro takes a rate
        law = getattr(distributions, self.law.capitalize())(*first, last, validate_args=False)
        return proportional(law, values[state]) if self.is_of_log else law


def _fields(model: Diffusion, covariates: Iterable[str]) -> dict[str, Any]:
    return parameters.values(model) | {name: 1.0 * getattr(model, name) for name in covariates}


def _require_used(covariates: Iterable[str], used: Sequence[str]) -> None:
    for name in covariates:
        if name not in used or name in ("states", "domain", "jump_states", *PROCESS_METHODS):
            raise ModelError(
                f"{name!r} cannot be a covariate. Those must be among {', '.join(used)}."
            )


_MAX_STATES = 6
Ranges = tuple[tuple[str, tuple[float, float]], ...]


class VectorFormulas(NamedTuple):
    states: tuple[str, ...]
    drift: tuple[Node, ...]
    diffusion: tuple[tuple[Node, ...], ...]  # a row for each state
    discount_rate: Node | None
    jumps: tuple[tuple[str, JumpFormulas], ...] = ()  # by state, all with one intensity
    covariates: tuple[str, ...] = ()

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

    def with_jumps(self, intensity: str | None, sizes: Any) -> "VectorFormulas":
        if intensity is None and sizes is None:
            return self
        if not (isinstance(sizes, Mapping) and sizes and set(sizes) <= set(self.states)):
            raise ModelError(
                f"With several states, jump_size gives a law for some of {', '.join(self.states)}, "
                f'as {{"{self.states[0]}": "normal(mean, spread)"}} does.'
            )
        laws: Any = {state: JumpFormulas.of(intensity, str(text)) for state, text in sizes.items()}
        return self._replace(jumps=tuple(laws.items()))

    def loadings(self) -> list[Node]:
        return [entry for row in self.diffusion for entry in row]

    def names(self) -> list[str]:
        """Of the parameters."""
        formulas = [*self.drift, *self.loadings(), *filter(None, [self.discount_rate])]
        used = dict.fromkeys(name for formula in formulas for name in formula.names())
        used |= dict.fromkeys(name for _, law in self.jumps for name in law.names())
        return [name for name in used if name not in (*self.states, "t", *self.covariates)]

    def _breaks(self, name: str, value: float) -> bool:
        """Whether a formula is not finite at this value of one name."""
        with np.errstate(all="ignore"):
            values = self._ordinary() | {name: np.array(value)}
            return not np.isfinite([f(values, np) for f in (*self.drift, *self.loadings())]).all()

    def _ordinary(self) -> dict[str, Any]:
        names = (*self.names(), *self.states, "t", *self.covariates)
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
    for taken in {"states", "jump_states", *PROCESS_METHODS} & set(names):
        raise ModelError(f"{taken} cannot name a parameter, so choose another name.")
    for unknown in set(dict(ranges)) - set(states):
        raise ModelError(f"The domain names {unknown!r}, but the states are {', '.join(states)}.")

    def declared(name: str) -> Any:
        if formulas.is_correlation(name):
            return parameters.parameter(lower=-1, upper=1)
        return parameters.parameter(lower=0 if name in positive else None)

    def values_at(model: VectorDiffusion, x: Array, t: Array) -> dict[str, Any]:
        values = _fields(model, formulas.covariates) | dict(zip(states, x, strict=True))
        return values | {"t": jnp.asarray(t, float)}

    def jump_size(self: VectorDiffusion, x: Array, t: Array) -> list["Distribution"]:
        return [law.distribution(values_at(self, x, t), state) for state, law in formulas.jumps]

    def method(rows: Any) -> Any:
        def evaluate(self: VectorDiffusion, x: Array, t: Array) -> Array:
            values = values_at(self, x, t)
            nested = jax.tree.map(lambda f: f(values), rows, is_leaf=lambda f: isinstance(f, Node))
            return jnp.array(nested, float)

        return evaluate

    methods: dict[str, Any] = {"drift": formulas.drift, "diffusion": formulas.diffusion}
    methods |= {"discount_rate": formulas.discount_rate} if formulas.discount_rate else {}
    make: Any = type(VectorDiffusion)
    namespace = {k: method(v) for k, v in methods.items()} | {"__module__": __name__}
    if formulas.jumps:
        namespace["jump_states"], laws = zip(*formulas.jumps, strict=True)
        namespace |= {"jump_intensity": method(laws[0].intensity), "jump_size": jump_size}
    base = make("Formulas", (VectorDiffusion, *[JumpDiffusion] * bool(formulas.jumps)), namespace)
    every = {state: formulas.natural_range(state) for state in states} | dict(ranges)
    fields = {name: declared(name) for name in names}
    return vector_class(
        "Formula", base, fields | {k: covariate() for k in formulas.covariates}, every
    )


_MAX_PARAMETERS = 30


def _natural_domain(drift: Node, diffusion: Node, names: list[str]) -> tuple[float, float]:
    """The line, (0, ∞) or (0, 1), by where the formulas are finite and the diffusion is not 0."""
    x = np.array([-0.37, 0.0, 0.37, 1.0, 1.37])
    values = {name: np.array(1.31 + 0.07 * i) for i, name in enumerate(names)}
    values |= {"x": x, "t": np.array(0.3)}
    with np.errstate(all="ignore"):
        spread = np.broadcast_to(diffusion(values, np), x.shape)
        fine = np.isfinite(spread + drift(values, np)) & (spread != 0)
    if fine[:2].all() or not fine[2]:
        return -math.inf, math.inf
    return (0.0, 1.0) if spread[3] == 0 or not fine[3:].any() else POSITIVE


def _factors(formula: Node) -> set[str]:
    return {str(part.head) for part in (formula.parts if formula.head == "*" else (formula,))}


def _positive(
    names: list[str], given: frozenset[str] | None, drift: Iterable[Node], scales: Iterable[Node]
) -> frozenset[str]:
    """The parameters that must be positive, once all of them are checked."""
    if len(names) > _MAX_PARAMETERS:
        raise ModelError(
            f"The formulas have {len(names)} parameters; the limit is {_MAX_PARAMETERS}."
        )
    if given is None:
        scaling = {name for formula in scales for name in _factors(formula)}
        return frozenset(scaling & set(names) - {n for formula in drift for n in formula.names()})
    if unknown := sorted(given - set(names)):
        raise ModelError(f"The formulas have no parameter {unknown[0]!r}, only {', '.join(names)}.")
    return given


def _with_states(formulas: VectorFormulas, domain: Any, positive: frozenset[str] | None) -> Any:
    if not isinstance(domain, Mapping | None):
        raise ModelError('With several states, the domain is such as {"rate": (0, math.inf)}.')
    # Only the last loading of a state has a sign that means nothing.
    own = [row[min(i, len(row) - 1)] for i, row in enumerate(formulas.diffusion)]
    ranges = tuple((name, tuple(ends)) for name, ends in (domain or {}).items())
    positive = _positive(formulas.names(), positive, formulas.drift, own)
    scales = [_factors(scale) for _, law in formulas.jumps for scale in law.scales()]
    return build(formulas, ranges, positive.union(*scales))


@functools.lru_cache(maxsize=128)  # the same class again, so that its compiled code is reused
def _build(
    drift: Node,
    diffusion: Node,
    jumps: JumpFormulas | None,
    domain: tuple[float, float] | None,
    positive: frozenset[str] | None,
    covariates: tuple[str, ...],
) -> type[Diffusion]:
    used = drift.names() + diffusion.names() + (jumps.names() if jumps else [])
    _require_used(covariates, used := [n for n in dict.fromkeys(used) if n not in ("x", "t")])
    names = [n for n in used if n not in covariates]
    positive = _positive(names, positive, [drift], [diffusion])
    positive = positive.union(*map(_factors, jumps.scales() if jumps else []))

    def method(formula: Any) -> Any:
        return lambda self, x, t: formula(
            _fields(self, covariates) | {"x": jnp.asarray(x, float), "t": jnp.asarray(t, float)}
        )

    namespace = {n: parameters.parameter(lower=0 if n in positive else None) for n in names}
    namespace |= {name: covariate() for name in covariates}
    namespace |= {
        "__annotations__": dict.fromkeys(namespace, Array),
        "__module__": __name__,
        "domain": domain or _natural_domain(drift, diffusion, used),
        "drift": method(drift),
        "diffusion": method(diffusion),
    }
    if jumps:
        if taken := [name for name in names if name in (*JUMP_METHODS, "jump_states")]:
            raise ModelError(f"{taken[0]} cannot name a parameter, so choose another name.")
        namespace |= {
            "jump_intensity": method(jumps.intensity),
            "jump_size": method(jumps.distribution),
        }
    build: Any = type(Diffusion)
    return build("Formula", (JumpDiffusion if jumps else Diffusion,), namespace)


@with_recipe
def from_formulas(
    drift: str | Mapping[str, str],
    diffusion: str | Mapping[str, str | Sequence[str]],
    *,
    domain: tuple[float, float] | Mapping[str, tuple[float, float]] | None = None,
    positive: Iterable[str] | None = None,
    jump_size: str | Mapping[str, str] | None = None,
    jump_intensity: str | None = None,
    discount_rate: str | None = None,
    covariates: Iterable[str] = (),
) -> type[Diffusion]:
    """Build a model class from two formulas in `x`, `t` and parameters of any other name.

    For several states, `drift`, `diffusion` and `domain` are dictionaries by the states' names,
    which take the place of `x`. A state's diffusion is then one formula, for a shock of its own,
    or a list of its loadings on all shocks.

    Args:
        drift: Such as `"kappa*(theta - x)"`.
        diffusion: Such as `"sigma*x^gamma"`.
        domain: By default (0, ∞) or (0, 1) if the formulas break down outside, or else the line.
        positive: The parameters that must be positive. By default, those that only scale the
            diffusion.
        jump_size: Adds jumps with this law, such as `"normal(mean, spread)"`; or `"log-normal(mean,
            spread)"` for a jump of log x. With several states, a dictionary of those that jump.
        jump_intensity: Their rate, by default the parameter `intensity`.
        discount_rate: With several states, the short rate, for prices and yields.
        covariates: The names that are covariates, and not parameters.

    Returns:
        A model class, whose parameters come in the order of their first use.

    Example:
        >>> CEV = jd.from_formulas("kappa*(theta - x)", "sigma*x^gamma")
        >>> CEV.domain
        (0.0, inf)
    """
    if positive is not None:
        positive = frozenset([positive] if isinstance(positive, str) else positive)
    inputs = tuple(dict.fromkeys([covariates] if isinstance(covariates, str) else covariates or ()))
    if isinstance(drift, Mapping):
        formulas = VectorFormulas.of(drift, diffusion, discount_rate)
        formulas = formulas.with_jumps(jump_intensity, jump_size)
        _require_used(inputs, formulas.names())
        return _with_states(formulas._replace(covariates=inputs), domain, positive)
    if discount_rate is not None or isinstance(diffusion, Mapping):
        raise ModelError("One state is its own short rate, and has one formula as its diffusion.")
    ends: Any = None if domain is None else tuple(domain)
    jumps = JumpFormulas.of(jump_intensity, jump_size)
    return _build(
        parse(drift, "drift"), parse(diffusion, "diffusion"), jumps, ends, positive, inputs
    )
