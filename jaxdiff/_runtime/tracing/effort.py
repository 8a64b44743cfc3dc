"""How hard the compiler should try, and which of its faults to keep clear of.

Optimising takes most of its time, and few jobs repay that.

On a CPU, jaxlib 0.10.2 gets a sum over a batched matrix product wrong in every row after the
16,384th (https://github.com/jax-ml/jax/issues/39103). An option turns that fusion off.
"""

import math
import os
from contextlib import AbstractContextManager
from typing import Any

import jax
import jaxlib
from jax.extend.core import find_top_trace

Options = dict[str, bool | int | str]


def safe_options() -> Options:
    is_faulty = jaxlib.__version__ == "0.10.2" and jax.default_backend() == "cpu"
    return {"xla_cpu_experimental_ynn_fusion_type": ""} if is_faulty else {}


def is_compiled_as_traced() -> bool:
    """Whether no transformation encloses this call, and no debugging mode takes it apart."""
    modes = "jax_disable_jit", "jax_debug_nans", "jax_debug_infs"
    is_outermost = type(find_top_trace(())).__name__ == "EvalTrace"
    return is_outermost and not any(jax.config.values[mode] for mode in modes)


def needs_safe_options() -> bool:
    """Whether a `jit` that is called here compiles by itself: only then does it take options."""
    if not safe_options():
        return False
    trace: Any = find_top_trace(())
    while type(trace).__name__ == "BatchTrace":  # `vmap` passes the options on
        trace = trace.parent_trace
    return type(trace).__name__ == "EvalTrace"


_ROUNDS = 8  # of a loop whose length is not known: about that many Newton steps
# Optimising an equation takes about as long as it saves on this many of the equation's results.
BREAK_EVEN = 1_000_000


def rarely() -> AbstractContextManager[None]:
    """Marks work that is mostly skipped, and so is no reason to optimise."""
    return jax.named_scope("rarely")


def _size(program: Any) -> tuple[int, float]:
    """The number of a traced program's equations, and that of the values which they compute."""
    equations, values = 0, 0.0
    for equation in program.eqns:
        settings = jax.tree.leaves(equation.params)
        inner = [_size(each) for each in settings if hasattr(each, "eqns")]
        if not inner:
            inner = [(1, sum(math.prod(each.aval.shape) for each in equation.outvars))]
        rounds = _ROUNDS if equation.primitive.name == "while" else equation.params.get("length", 1)
        rounds *= "rarely" not in str(equation.source_info.name_stack)
        equations += sum(count for count, _ in inner)
        values += rounds * sum(count for _, count in inner)
    return equations, values


def weight(program: Any) -> float:
    """How many values an equation of a traced program computes in one run, on average."""
    equations, values = _size(program)
    return values / max(equations, 1)


def can_choose() -> bool:
    """A level that the user has set stands, and only a CPU's levels have been measured."""
    chosen = "xla_backend_optimization_level" in os.environ.get("XLA_FLAGS", "")
    return not chosen and jax.default_backend() == "cpu"


def compiler_options(*, optimise: bool) -> Options:
    options = safe_options() | ({} if optimise else {"xla_backend_optimization_level": 0})
    # XLA's older CPU emitters compile these programs in half the time. It refuses an option that
    # it does not know, hence the version check.
    if jax.__version__.startswith("0.10.") and jax.default_backend() == "cpu":
        options["xla_cpu_use_fusion_emitters"] = False
        if not optimise:  # splitting the work among cores then costs more than it saves
            options["xla_cpu_parallel_codegen_split_count"] = 1
    return options
