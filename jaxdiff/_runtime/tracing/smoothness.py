"""Where a function may change its form, read off its traced program, entry by entry.

Values at a few points say nothing of a `where`, a `maximum` or a lookup that acts elsewhere. Each
entry's range is followed too, so that a guard which never acts, as in √max(v, 0), does not count.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

_FLOOR = 1e-8  # a guard that keeps a positive value above this is there against rounding alone
_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat"}
_ALGEBRAIC = {"add", "add_any", "sub", "neg", "mul", "div", "sqrt", "rsqrt", "cbrt", "square"}
_ALGEBRAIC |= {"integer_pow", "pow", "log", "reduce_sum", "reduce_prod", "cumsum", "cumprod"}
_ALGEBRAIC |= {"dot_general", "cholesky", "lu", "triangular_solve", "custom_linear_solve", "eigh"}
# An index that reads a variable comes from a comparison or from rounding, which is the kink.
_ALGEBRAIC |= {"gather", "dynamic_slice", "dynamic_update_slice", "scatter", "scatter-add", "pad"}
_ALGEBRAIC |= {"scatter_add", "scatter-mul", "rev", "split", "tile", "lu_pivots_to_permutation"}
_ANALYTIC = {"exp", "exp2", "expm1", "log1p", "logistic", "erf", "erfc", "erf_inv", "lgamma"}
_ANALYTIC |= {
    f"{a}{name}{h}" for a in ("", "a") for name in ("sin", "cos", "tan") for h in ("", "h")
}
_PICKS = {"gather": (0,), "dynamic_slice": (0,), "rev": (0,), "scatter": (0, 2), "pad": (0, 1)}
_ORDERS = {"gt": 1, "ge": 1, "max": 1, "lt": -1, "le": -1, "min": -1}
_ENTRYWISE = {"add", "add_any", "sub", "neg", "mul", "div", "sqrt", "rsqrt", "square", "pow", "log"}
_ENTRYWISE |= {"integer_pow", "abs", "eq", "ne", *_ORDERS, *_ANALYTIC}


class Entries(NamedTuple):
    """Of each entry of an array. A set of variables is an integer with a bit for each."""

    lower: np.ndarray
    upper: np.ndarray
    reads: np.ndarray
    flips: np.ndarray  # the variables that may change its sign
    kinks: np.ndarray  # those in which it may not be smooth
    bends: np.ndarray  # those that pass through more than arithmetic, fixed powers and logarithms
    ends: np.ndarray  # those that may take a root or a logarithm below zero

    @classmethod
    def between(cls, lower: Any, upper: Any, reads: Any = 0) -> "Entries":
        """Of an argument, or of a constant."""
        ends = np.asarray(lower, float), np.asarray(upper, float)
        return cls(*np.broadcast_arrays(*ends, reads, reads, 0, 0, 0))


def _constant(value: Any) -> Entries:
    if isinstance(value, jax.core.Tracer) or jax.typeof(value).dtype.name[0] not in "bfiu":
        return Entries.between(np.full(np.shape(value), -math.inf), math.inf)
    return Entries.between(value, value)


def _rearrangement(name: str, settings: Any, shape: tuple[int, ...]) -> Callable[..., Any] | None:
    """What an operation that only moves entries does to arrays."""
    match name:
        case "squeeze" | "copy" | "stop_gradient":
            return lambda v: v.reshape(shape)
        case "reshape" if settings["dimensions"] is None:
            return lambda v: v.reshape(shape)
        case "broadcast_in_dim":
            added = [i for i in range(len(shape)) if i not in settings["broadcast_dimensions"]]
            return lambda v: np.broadcast_to(np.expand_dims(v, added), shape)
        case "slice":
            steps = settings["strides"] or [1] * len(shape)
            cuts = map(slice, settings["start_indices"], settings["limit_indices"], steps)
            return lambda v, index=tuple(cuts): v[index]
        case "concatenate":
            return lambda *parts: np.concatenate(parts, settings["dimension"])
        case "stack":
            return lambda *parts: np.stack(parts, settings["axis"])
        case "transpose":
            return lambda v: v.transpose(settings["permutation"])
        case "pad" if not np.any(settings["padding_config"]):
            return lambda v, _: v
    return None


def _range(name: str, settings: Any, a: Entries, b: Entries) -> Sequence[Any]:
    """Values among which are the least and the greatest of an operation on one or two arrays."""
    is_positive = a.lower >= 0
    match name:
        case "add" | "add_any":
            return a.lower + b.lower, a.upper + b.upper
        case "sub":
            return a.lower - b.upper, a.upper - b.lower
        case "neg":
            return -a.lower, -a.upper
        case "mul":
            return [np.where((u == 0) | (v == 0), 0, u * v) for u in a[:2] for v in b[:2]]
        case "div":
            inverse = [np.where(b.lower >= 0, 1 / np.abs(end), math.nan) for end in b[1::-1]]
            return _range("mul", settings, a, Entries.between(*inverse))
        case "max" | "min":
            pick = np.maximum if name == "max" else np.minimum
            return pick(a.lower, b.lower), pick(a.upper, b.upper)
        case "abs" | "square" | "integer_pow":
            power = settings.get("y", 1 + (name == "square"))
            sizes = np.maximum(0, np.maximum(a.lower, -a.upper)), np.maximum(-a.lower, a.upper)
            is_even = name == "abs" or power % 2 == 0
            return [np.where(is_positive | is_even, size**power, math.nan) for size in sizes]
        case "sqrt":
            return [np.sqrt(np.maximum(end, 0)) for end in a[:2]]
        case "exp":
            return np.exp(a.lower), np.exp(a.upper)
        case "pow" | "rsqrt":
            return np.where(is_positive, 0, math.nan), math.inf
    return (math.nan,)


def _inner_names(equation: Any) -> Iterator[str]:
    for program in jaxprs_in_params(equation.params):
        for inner in program.eqns:
            yield from _inner_names(inner)
    if equation.primitive.name not in _CALLS | {"scan"}:
        yield equation.primitive.name


def _mixed(equation: Any, inputs: list[Entries]) -> list[Entries]:
    """Of an operation in which any entry may act on any other."""
    reads, kinks, bends, ends = (
        functools.reduce(np.bitwise_or, [np.bitwise_or.reduce(v[k], None) for v in inputs], 0)
        for k in (2, 4, 5, 6)
    )
    name = equation.primitive.name
    names = {name} if name in _ALGEBRAIC else set(_inner_names(equation))
    names -= _ALGEBRAIC | {"squeeze", "reshape", "broadcast_in_dim", "slice", "concatenate"}
    kinks, bends = kinks | reads * bool(names - _ANALYTIC), bends | reads * bool(names)
    found = -math.inf, math.inf, reads, reads, kinks, bends, ends
    return [Entries(*(np.full(out.aval.shape, v) for v in found)) for out in equation.outvars]


def _indexed(equation: Any, inputs: list[Entries], values: Sequence[int]) -> list[Entries]:
    """Of an operation that picks entries of the operands `values` by indices that are known."""
    operands, count = [], 1  # the place 0 is for an index that is out of range
    for i, (each, variable) in enumerate(zip(inputs, equation.invars, strict=True)):
        if i in values:
            operands.append(
                count + np.arange(each.lower.size, dtype=float).reshape(each.lower.shape)
            )
            count += each.lower.size
        else:
            operands.append(each.lower.astype(variable.aval.dtype))
    with jax.core.eval_context():
        places = np.asarray(equation.primitive.bind(*operands, **equation.params))
    sources = zip(Entries.between(-math.inf, math.inf), *(inputs[i] for i in values), strict=True)
    index = np.nan_to_num(places).astype(int)
    return [Entries(*(np.concatenate(each, axis=None)[index] for each in sources))]


def _product(a: Entries, b: Entries) -> Entries:
    """Of a matrix or a vector, times another."""

    def joined(u: np.ndarray, v: np.ndarray) -> np.ndarray:
        return np.bitwise_or.outer(np.bitwise_or.reduce(u, -1), np.bitwise_or.reduce(v, 0))

    reads, _, *others = map(joined, a[2:], b[2:])
    return Entries(*np.broadcast_arrays(-math.inf, math.inf, reads, reads, *others))


def _exceeds(a: Entries, b: Entries) -> np.ndarray:
    """Whether a ≥ b everywhere. A range that is more than a point does not hold its ends."""
    is_floor = (a.lower == 0) & (a.upper > _FLOOR) & (b.upper <= _FLOOR)
    return (a.lower >= b.upper) | is_floor


def _entrywise(name: str, settings: Any, a: Entries, b: Entries) -> Entries:
    reads, kinks, bends = a.reads | b.reads, a.kinks | b.kinks, a.bends | b.bends
    limits = np.array(np.broadcast_arrays(*_range(name, settings, a, b), reads)[:-1], float)
    lower, upper, ends = limits.min(axis=0), limits.max(axis=0), a.ends | b.ends
    if name in ("sqrt", "rsqrt", "log", "pow"):
        is_whole = (name == "pow") & (b.lower == b.upper) & (b.lower % 1 == 0)
        ends = ends | np.where((a.lower >= 0) | is_whole, 0, a.flips)
    if name in _ORDERS or name in ("eq", "ne"):
        are_points = (a.lower == a.upper) & (b.lower == b.upper)
        above, below = _exceeds(a, b), _exceeds(b, a)
        kinks = kinks | np.where(above | below, 0, reads)
        if name not in ("max", "min"):
            holds = above if _ORDERS.get(name) == 1 else below if name in _ORDERS else name == "ne"
            holds = np.where(are_points, getattr(a.lower, f"__{name}__")(b.lower), holds)
            lower = upper = np.where(above | below, holds, math.nan)
    elif name == "abs":
        kinks = kinks | np.where((a.lower >= 0) | (a.upper <= 0), 0, a.flips)
    elif name in _ANALYTIC:
        bends = bends | reads
    elif name == "pow":
        bends = bends | np.where(b.lower == b.upper, 0, reads)
    flips = a.flips | b.flips if name in ("mul", "div", "neg") else reads
    flips = np.where((lower >= 0) | (upper <= 0), 0, flips)
    lower = np.where(np.isnan(lower), -math.inf, lower)
    upper = np.where(np.isnan(upper), math.inf, upper)
    return Entries(*np.broadcast_arrays(lower, upper, reads, flips, kinks, bends | kinks, ends))


def _selected(which: Entries, *cases: Entries) -> Entries:
    """A choice that only a parameter makes is smooth, but values at one of them do not show it."""
    lower, upper, reads, _, kinks, bends, ends = (
        np.array(np.broadcast_arrays(*each)) for each in zip(which, *cases, strict=True)
    )
    reads, kinks, bends, ends = map(np.bitwise_or.reduce, (reads, kinks, bends, ends))
    either = lower[1:].min(axis=0), upper[1:].max(axis=0), reads, reads, kinks, bends | reads, ends
    is_known = which.lower == which.upper
    index = np.where(is_known, which.lower, 0).astype(int)
    chosen = (np.choose(index, each) for each in zip(*cases, strict=True))
    return Entries(*(np.where(is_known, u, v) for u, v in zip(chosen, either, strict=True)))


def _apply(equation: Any, inputs: list[Entries]) -> list[Entries]:
    name, settings = equation.primitive.name, equation.params
    if name in _CALLS:
        return _interpret(settings.get("jaxpr") or settings["call_jaxpr"], inputs)
    result = equation.outvars[0].aval
    if move := _rearrangement(name, settings, result.shape):
        return [Entries(*map(move, *inputs))]
    if name in _ENTRYWISE:
        return [_entrywise(name, settings, inputs[0], inputs[-1])]
    if (values := _PICKS.get(name)) and any(inputs[i].reads.any() for i in values):
        indices = [each for i, each in enumerate(inputs) if i not in values]
        if result.dtype == float and all(np.all(v.lower == v.upper) for v in indices):
            return _indexed(equation, inputs, values)
    match name:
        case "dot_general" if settings["dimension_numbers"] == (
            ((inputs[0].reads.ndim - 1,), (0,)),
            ((), ()),
        ):
            return [_product(*inputs)]
        case "select_n":
            return [_selected(*inputs)]
        case "iota":
            return [_constant(np.indices(result.shape)[settings["dimension"]])]
        case "convert_element_type" if (
            result.dtype.kind == "f" or equation.invars[0].aval.dtype.kind != "f"
        ):
            return inputs
        case "unstack":
            parts = (np.moveaxis(each, settings["axis"], 0) for each in inputs[0])
            return [Entries(*each) for each in zip(*parts, strict=True)]
        case "reduce_sum":
            axes = tuple(settings["axes"])
            sets = [np.bitwise_or.reduce(inputs[0][k], axes) for k in (2, 2, 4, 5, 6)]
            return [Entries(*(end.sum(axes) for end in inputs[0][:2]), *sets)]
    return _mixed(equation, inputs)


def _interpret(program: Any, inputs: Sequence[Entries]) -> list[Entries]:
    inner = getattr(program, "jaxpr", program)
    known = dict(zip(inner.invars, inputs, strict=True))
    known |= zip(inner.constvars, map(_constant, getattr(program, "consts", ())), strict=True)

    def read(variable: Any) -> Entries:
        found = _constant(variable.val) if isinstance(variable, Literal) else known[variable]
        return Entries(*(np.broadcast_to(each, variable.aval.shape) for each in found))

    for equation in inner.eqns:
        if equation.outvars:
            results = _apply(equation, list(map(read, equation.invars)))
            known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, inner.outvars))


def smoothness(program: Any, inputs: Sequence[Entries]) -> list[Entries]:
    """For each array that a traced program returns."""
    with np.errstate(all="ignore"):
        return _interpret(program, inputs)
