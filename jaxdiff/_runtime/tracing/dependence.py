"""How a function depends on its arguments, read off its traced program.

The program is the same at all values, so what it shows holds for all of them.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import PyTree

_LINEAR = {"add", "add_any", "sub", "neg", "reduce_sum", "concatenate", "stack", "cumsum"}
# An index or a condition that depends on the variable has no degree, and so nor has the result.
_LINEAR |= {"gather", "dynamic_slice", "select_n", "transpose", "rev", "pad", "split", "unstack"}
_LINEAR |= {"scatter", "scatter-add", "scatter_add", "dynamic_update_slice"}
_RESHAPING = {"convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "slice", "copy"}
# The result of these is zero, or undefined, only where one of their operands is.
_FACTORS = _RESHAPING | {"mul", "div", "neg", "abs", "sqrt", "pow", "integer_pow", "square", "exp"}


class _Growth(NamedTuple):
    """A polynomial of at most this degree, or with `root` the square root of one of twice it."""

    degree: float
    root: bool = False


_CONSTANT, _UNKNOWN = _Growth(0), _Growth(math.inf)


class Dependence(NamedTuple):
    """Of one result on the variable, which is argument 0, and on the arguments after it."""

    reads: frozenset[int] = frozenset()
    moves_zeros: frozenset[int] = frozenset()  # arguments that may move its zeros in the variable
    growth: _Growth = _CONSTANT

    @property
    def degree(self) -> float:
        """A bound on its degree in the variable: 0 if it ignores it, and inf if none is evident."""
        return math.inf if self.growth.root else self.growth.degree


def _power(base: _Growth, exponent: float) -> _Growth:
    if exponent <= 0 or exponent % (1 if base.root else 0.5):
        return _UNKNOWN
    return _Growth(base.degree * exponent, bool(exponent % (2 if base.root else 1)))


def _growth(equation: Any, inputs: list[_Growth]) -> _Growth:
    if all(each == _CONSTANT for each in inputs):
        return _CONSTANT
    name, first, roots = equation.primitive.name, inputs[0], any(each.root for each in inputs)
    if name in _RESHAPING and np.issubdtype(equation.outvars[0].aval.dtype, np.floating):
        return first
    if name in _LINEAR and (name == "neg" or not roots):
        return max(inputs)
    if name == "mul" or (name == "dot_general" and not roots):
        return _Growth(first.degree + inputs[1].degree, roots)
    if name == "div" and inputs[1] == _CONSTANT:
        return first
    if name == "abs":
        return _Growth(first.degree, True)
    if name == "pow" and isinstance(equation.invars[1], Literal):
        return _power(first, float(equation.invars[1].val))
    exponent = {"sqrt": 0.5, "square": 2, "integer_pow": equation.params.get("y")}.get(name)
    return _UNKNOWN if exponent is None else _power(first, exponent)


def _apply(equation: JaxprEqn, inputs: list[Dependence]) -> Dependence:
    reads = frozenset(i for each in inputs for i in each.reads)
    moves_zeros = frozenset(i for each in inputs for i in each.moves_zeros)
    if 0 in reads and equation.primitive.name not in _FACTORS:
        moves_zeros = reads - {0}
    return Dependence(reads, moves_zeros, _growth(equation, [each.growth for each in inputs]))


def _interpret(program: Any, inputs: Sequence[Dependence]) -> list[Dependence]:
    known = dict(zip(program.invars, inputs, strict=True))

    def read(variable: Any) -> Dependence:
        return Dependence() if isinstance(variable, Literal) else known.get(variable, Dependence())

    for equation in program.eqns:
        operands = list(map(read, equation.invars))
        if equation.primitive.name in ("jit", "pjit"):
            results = _interpret(equation.params["jaxpr"], operands)
        else:
            results = [_apply(equation, operands)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, program.outvars))


def dependence(function: Callable[..., PyTree], *others: PyTree) -> list[Dependence]:
    """For each array that `function(variable, *others)` returns, where the variable is a number."""
    inputs = [Dependence(frozenset({0}), growth=_Growth(1))]
    for i, argument in enumerate(others, 1):
        inputs += [Dependence(frozenset({i}))] * len(jax.tree.leaves(argument))
    return _interpret(jax.make_jaxpr(function)(np.float64(1), *others), inputs)
