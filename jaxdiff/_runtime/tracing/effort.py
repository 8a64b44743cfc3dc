"""How hard the compiler should try. Optimising takes most of its time, and few jobs repay it."""

import math
import os
from contextlib import AbstractContextManager
from typing import Any

import jax

from jaxdiff._runtime.tracing.safeguard import Options, safe_options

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
