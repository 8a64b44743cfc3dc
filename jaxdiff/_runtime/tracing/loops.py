"""Compiling a filter's loop as one piece of machine code.

On a CPU, XLA runs a loop's body as a row of separate kernels, unless the body is tiny. For the
small matrices of a filter, going from kernel to kernel takes most of the time. XLA's flag for this
acts on the whole process. So the loops of our own programs are given the mark that the flag would
give them. Later releases than jaxlib 0.10.2 need no help.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr

_MOST_VALUES = 256  # that an equation of the body computes, on average
_MOST_EQUATIONS = 1500  # beyond which one piece is slow to compile
_LEAST_ROUNDS = 12
# What XLA can compile in one piece, under `effort.compiler_options`: no LAPACK, sort or callback.
_SUPPORTED = """
    abs add add_any and argmax argmin atan2 broadcast_in_dim closed_call complex concatenate cond
    conj convert_element_type copy cos custom_jvp_call div dot_general dynamic_slice
    dynamic_update_slice eq erf erfc exp expm1 floor gather ge gt imag integer_pow iota is_finite
    jit le lgamma log log1p logistic lt max min mul ne neg not or pad platform_index pow real
    reduce_and reduce_max reduce_min reduce_or reduce_sum rem remat2 reshape rev rsqrt scan scatter
    scatter-add select_n sign sin slice split sqrt square squeeze stack stop_gradient sub tanh tile
    transpose unstack
"""


def _is_program(value: Any) -> bool:
    return hasattr(value, "eqns")


def _equations(equation: Any) -> Iterator[Any]:
    """This one, and all inside it."""
    yield equation
    for program in filter(_is_program, jax.tree.leaves(equation.params)):
        for inner in program.eqns:
            yield from _equations(inner)


def _gains(equation: Any) -> bool:
    if equation.primitive.name != "scan" or equation.params["length"] < _LEAST_ROUNDS:
        return False
    body = list(_equations(equation))[1:]
    values = sum(math.prod(v.aval.shape) for each in body for v in each.outvars)
    is_small = len(body) <= _MOST_EQUATIONS and values <= _MOST_VALUES * len(body)
    return is_small and {each.primitive.name for each in body} <= set(_SUPPORTED.split())


def _in_one_piece(loop: Any, debug_info: Any) -> list[Any]:
    """XLA aborts if a marked call has an argument that it does not read.

    So the call only passes them all to a second one, and a barrier keeps constants from being
    moved inside.
    """
    from jax.experimental.scheduling_groups import xla_metadata_call_p

    inputs = list(dict.fromkeys(v for v in loop.invars if not isinstance(v, core.Literal)))
    outputs = [v for v in loop.outvars if not isinstance(v, core.DropVar)]
    if not (inputs and outputs):
        return [loop]

    def call(equation: Any, arguments: list[Any], **marks: str) -> Any:
        program = core.Jaxpr([], inputs, outputs, [equation], debug_info=debug_info)
        settings = {"jaxpr": core.ClosedJaxpr(program, []), "inlineable": "false", **marks}
        return loop.replace(
            primitive=xla_metadata_call_p, invars=arguments, outvars=outputs, params=settings
        )

    hidden = [core.Var(v.aval) for v in inputs]
    barrier = loop.replace(
        primitive=jax.lax.optimization_barrier_p, invars=inputs, outvars=hidden, params={}
    )
    return [barrier, call(call(loop, inputs), hidden, xla_cpu_small_call="true")]


def with_whole_loops(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function of arrays, for an outermost `jit` with `effort.compiler_options`."""

    @functools.wraps(function)
    def call(*arrays: Any) -> Any:
        @functools.cache
        def marked(program: Any) -> Any:
            if isinstance(program, core.ClosedJaxpr):
                inner = marked(program.jaxpr)
                return program if inner is program.jaxpr else program.replace(jaxpr=inner)
            found = [new for old in program.eqns for new in replaced(old, program.debug_info)]
            is_same = all(new is old for new, old in zip(found, program.eqns, strict=False))
            return program if is_same else program.replace(eqns=found)

        def replaced(equation: Any, debug_info: Any) -> list[Any]:
            if _gains(equation):
                return _in_one_piece(equation, debug_info.with_unknown_names())
            old, tree = jax.tree.flatten(equation.params)
            new = [marked(each) if _is_program(each) else each for each in old]
            is_same = all(a is b for a, b in zip(new, old, strict=True))
            return [equation if is_same else equation.replace(params=jax.tree.unflatten(tree, new))]

        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arrays)
        live = dce_jaxpr(program.jaxpr, [True] * len(program.out_avals), instantiate=True)[0]
        results = core.jaxpr_as_fun(program.replace(jaxpr=marked(live)))(*arrays)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call
