"""Keeping clear of a fault in one release of the compiler.

On a CPU, jaxlib 0.10.2 gets a sum over a batched matrix product wrong in every row after the
16,384th (https://github.com/jax-ml/jax/issues/39103). An option turns that fusion off.
"""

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
