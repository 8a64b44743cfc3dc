"""Is a function a polynomial? Read off its traced program, so the answer holds for all values."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal

_LINEAR = {"add", "add_any", "sub", "neg", "reduce_sum", "concatenate", "stack", "cumsum"}
_UNCHANGED = {"convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "slice", "copy"}


class _Growth(NamedTuple):
    """A polynomial of at most this degree, or with `root` the square root of one of twice it."""

    degree: float
    root: bool = False


_CONSTANT, _UNKNOWN = _Growth(0), _Growth(math.inf)


def _power(base: _Growth, exponent: float) -> _Growth:
    if exponent <= 0 or exponent % (1 if base.root else 0.5):
        return _UNKNOWN
    return _Growth(base.degree * exponent, bool(exponent % (2 if base.root else 1)))


def _apply(equation: Any, inputs: list[_Growth]) -> _Growth:
    name, first = equation.primitive.name, inputs[0]
    if name in _UNCHANGED and np.issubdtype(equation.outvars[0].aval.dtype, np.floating):
        return first
    if name in _LINEAR and (name == "neg" or not any(each.root for each in inputs)):
        return max(inputs)
    if name == "mul" or (name == "dot_general" and not any(each.root for each in inputs)):
        return _Growth(first.degree + inputs[1].degree, first.root or inputs[1].root)
    if name == "div" and inputs[1] == _CONSTANT:
        return first
    if name == "abs":
        return _Growth(first.degree, True)
    if name == "pow" and isinstance(equation.invars[1], Literal):
        return _power(first, float(equation.invars[1].val))
    exponent = {"sqrt": 0.5, "square": 2, "integer_pow": equation.params.get("y")}.get(name)
    return _UNKNOWN if exponent is None else _power(first, exponent)


def _interpret(jaxpr: Jaxpr, inputs: Sequence[_Growth]) -> list[_Growth]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variable: Any) -> _Growth:
        return _CONSTANT if isinstance(variable, Literal) else known.get(variable, _CONSTANT)

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        if all(each == _CONSTANT for each in operands):
            continue
        if equation.primitive.name in ("jit", "pjit"):
            results = _interpret(equation.params["jaxpr"].jaxpr, operands)
        else:
            results = [_apply(equation, operands)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def degree(function: Callable[[Any], jax.Array]) -> float:
    """A bound on the degree of a function of one number: 0 if it ignores it, inf if not evident."""
    (growth,) = _interpret(jax.make_jaxpr(function)(np.float64(1)).jaxpr, [_Growth(1)])
    return math.inf if growth.root else growth.degree
