"""A traced function, written back as formulas that people can read."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

_SUM, _PRODUCT, _POWER, _ATOM = range(4)  # how tightly each binds
_FUNCTIONS = [
    "abs",
    "acos",
    "asin",
    "asinh",
    "atan",
    "cos",
    "cosh",
    "exp",
    "expm1",
    "log",
    "log1p",
    "sin",
    "sinh",
    "sqrt",
    "tan",
    "tanh",
]
_LONGEST = 200


class NoFormulaError(Exception):
    """The function does something that has no short formula."""


@dataclasses.dataclass(frozen=True)
class Term:
    text: str
    binding: int = _ATOM

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"


def term(value: Any) -> Term:
    if isinstance(value, Term):
        return value
    if value == 2 * np.pi:
        return Term("2*pi", _PRODUCT)
    return Term(f"{float(value):.6g}", _ATOM if value >= 0 else _SUM)


def _joined(text: str, binding: int) -> Term:
    if len(text) > _LONGEST:
        raise NoFormulaError
    return Term(text, binding)


def _are_numbers(*values: Any) -> bool:
    return not any(isinstance(value, Term) for value in values)


def _negative(a: Any) -> Any:
    return -a if _are_numbers(a) else _joined(f"-{a.within(_PRODUCT)}", _PRODUCT)


def add(a: Any, b: Any) -> Any:
    if _are_numbers(a, b):
        return a + b
    if a == 0 or b == 0:
        return a or b
    right = term(b).text
    return _joined(f"{term(a).text} {'- ' + right[1:] if right[0] == '-' else '+ ' + right}", _SUM)


def _subtract(a: Any, b: Any) -> Any:
    if _are_numbers(b) or not b.text.startswith("-"):
        return add(a, _negative(b))
    return _joined(f"{term(a).text} - ({b.text})", _SUM)


def _factor(value: Any, binding: int) -> str:
    return f"({term(value).text})" if term(value).text[0] == "-" else term(value).within(binding)


def multiply(a: Any, b: Any) -> Any:
    if _are_numbers(a, b):
        return a * b
    if a == 0 or b == 0:
        return 0.0
    if a == 1 or b == 1:
        return b if a == 1 else a
    return _joined(
        f"{term(a).within(_PRODUCT)}*{_factor(b, _PRODUCT)}".replace("*1/", "/"), _PRODUCT
    )


def _divide(a: Any, b: Any) -> Any:
    return (
        a / b
        if _are_numbers(a, b)
        else _joined(f"{term(a).within(_PRODUCT)}/{_factor(b, _POWER)}", _PRODUCT)
    )


def _power(a: Any, b: Any) -> Any:
    return (
        _divide(1, a)
        if b == -1
        else _joined(f"{term(a).within(_ATOM)}^{term(b).within(_ATOM)}", _POWER)
    )


def _known(function: Callable[..., Any]) -> Callable[..., Any]:
    """A choice or comparison, which only has a formula if it is made on constants."""

    def decide(first: Any, *rest: Any) -> Any:
        if isinstance(first, Term):
            raise NoFormulaError
        return function(first, *rest)

    return decide


def _call(name: str, argument: Any) -> Term:
    return _joined(f"{name}({term(argument).text})", _ATOM)


_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(_call, name) for name in _FUNCTIONS},
    "add": add,
    "add_any": add,
    "sub": _subtract,
    "mul": multiply,
    "div": _divide,
    "pow": _power,
    "neg": _negative,
    "square": lambda a: _power(a, 2),
    "eq": _known(lambda a, b: a == float(b)),
    "ge": _known(lambda a, b: a >= float(b)),
    "select_n": _known(lambda which, *cases: cases[int(which)]),
}


def _apply(
    name: str, values: list[np.ndarray], settings: dict[str, Any], shape: Sequence[int]
) -> Any:
    if name in _ELEMENTWISE:
        return np.frompyfunc(_ELEMENTWISE[name], len(values), 1)(*values)
    match name:
        case "convert_element_type" | "copy" | "squeeze" | "reshape":
            return values[0].reshape(shape)
        case "integer_pow":
            return np.frompyfunc(_power, 2, 1)(values[0], settings["y"])
        case "broadcast_in_dim":
            sizes = dict(zip(settings["broadcast_dimensions"], values[0].shape, strict=True))
            return np.broadcast_to(
                values[0].reshape([sizes.get(i, 1) for i in range(len(shape))]), shape
            )
        case "slice":
            strides = settings["strides"] or [1] * len(shape)
            return values[0][
                tuple(map(slice, settings["start_indices"], settings["limit_indices"], strides))
            ]
        case "concatenate":
            return np.concatenate(values, settings["dimension"])
        case "stack":
            return np.stack(values, settings["axis"])
        case "pad" if values[0].shape == tuple(shape):
            return values[0]
        case "iota":
            return np.indices(shape)[settings["dimension"]]
        case "reduce_sum" if len(settings["axes"]) == 1:
            return np.frompyfunc(add, 2, 1).reduce(values[0], settings["axes"][0])
    raise NoFormulaError


def as_array(value: Any) -> np.ndarray:
    if not isinstance(value, Term):
        return np.asarray(value).astype(object)
    array = np.empty((), object)
    array[()] = value
    return array


def _run(closed: Any, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
    program = closed.jaxpr
    known = dict(
        zip(
            [*program.constvars, *program.invars],
            [*map(as_array, closed.consts), *arguments],
            strict=True,
        )
    )

    def read(variable: Any) -> np.ndarray:
        return as_array(variable.val) if hasattr(variable, "val") else known[variable]

    for equation in program.eqns:
        name, values = equation.primitive.name, list(map(read, equation.invars))
        if name in ("jit", "pjit"):
            results = _run(equation.params["jaxpr"], values)
        else:
            results = [
                as_array(_apply(name, values, equation.params, equation.outvars[0].aval.shape))
            ]
        known |= zip(equation.outvars, results, strict=True)
    return list(map(read, program.outvars))


def formulas(function: Callable[..., Any], *names: np.ndarray) -> list[np.ndarray]:
    """The leaves of its result, as arrays of `Term`s and numbers, given arrays of `Term`s."""
    shapes = [jax.ShapeDtypeStruct(each.shape, float) for each in names]
    try:
        return _run(jax.make_jaxpr(function)(*shapes), names)
    except (TypeError, ValueError, ArithmeticError) as error:
        raise NoFormulaError from error
