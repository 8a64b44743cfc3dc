"""A model class from two formulas."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._model import parameters
from jaxdiff._model.diffusion import POSITIVE, Diffusion
from jaxdiff._model.formulas import several_states as vector_formulas
from jaxdiff._model.formulas.jumps import JumpFormulas
from jaxdiff._model.formulas.parser import Node, parse
from jaxdiff._model.formulas.several_states import VectorFormulas
from jaxdiff._model.jumps import JumpDiffusion
from jaxdiff._runtime.errors import ModelError

_MAX_PARAMETERS = 30
_JUMP_METHODS = ("jump_intensity", "jump_size", "jump_moments", "jump_transform")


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
    return vector_formulas.build(
        formulas, ranges, _positive(formulas.names(), positive, formulas.drift, own)
    )


@functools.lru_cache(maxsize=128)  # the same class again, so that its compiled code is reused
def _build(
    drift: Node,
    diffusion: Node,
    jumps: JumpFormulas | None,
    domain: tuple[float, float] | None,
    positive: frozenset[str] | None,
) -> type[Diffusion]:
    used = drift.names() + diffusion.names() + (jumps.names() if jumps else [])
    names = [n for n in dict.fromkeys(used) if n not in ("x", "t")]
    positive = _positive(names, positive, [drift], [diffusion])
    positive = positive.union(*map(_factors, jumps.scales() if jumps else []))

    def method(formula: Any) -> Any:
        return lambda self, x, t: formula(
            parameters.values(self) | {"x": jnp.asarray(x, float), "t": jnp.asarray(t, float)}
        )

    namespace = {n: parameters.parameter(lower=0 if n in positive else None) for n in names}
    namespace |= {
        "__annotations__": dict.fromkeys(names, Array),
        "__module__": __name__,
        "domain": domain or _natural_domain(drift, diffusion, names),
        "drift": method(drift),
        "diffusion": method(diffusion),
    }
    if jumps:
        if taken := [name for name in names if name in _JUMP_METHODS]:
            raise ModelError(f"{taken[0]} cannot name a parameter, so choose another name.")
        namespace |= {
            "jump_intensity": method(jumps.intensity),
            "jump_size": method(jumps.distribution),
        }
    build: Any = type(Diffusion)
    return build("Formula", (JumpDiffusion if jumps else Diffusion,), namespace)


def from_formulas(
    drift: str | Mapping[str, str],
    diffusion: str | Mapping[str, str | Sequence[str]],
    *,
    domain: tuple[float, float] | Mapping[str, tuple[float, float]] | None = None,
    positive: Iterable[str] | None = None,
    jump_size: str | None = None,
    jump_intensity: str | None = None,
    discount_rate: str | None = None,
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
            spread)"` for a jump of log x.
        jump_intensity: Their rate, by default the parameter `intensity`.
        discount_rate: With several states, the short rate, for prices and yields.

    Returns:
        A model class, whose parameters come in the order of their first use.

    Example:
        >>> CEV = jd.from_formulas("kappa*(theta - x)", "sigma*x^gamma")
        >>> CEV.domain
        (0.0, inf)
    """
    if positive is not None:
        positive = frozenset([positive] if isinstance(positive, str) else positive)
    if isinstance(drift, Mapping):
        if jump_size or jump_intensity:
            raise ModelError("Only a model of one state can have jumps.")
        return _with_states(VectorFormulas.of(drift, diffusion, discount_rate), domain, positive)
    if discount_rate is not None or isinstance(diffusion, Mapping):
        raise ModelError("One state is its own short rate, and has one formula as its diffusion.")
    ends: Any = None if domain is None else tuple(domain)
    jumps = JumpFormulas.of(jump_intensity, jump_size)
    return _build(parse(drift, "drift"), parse(diffusion, "diffusion"), jumps, ends, positive)
