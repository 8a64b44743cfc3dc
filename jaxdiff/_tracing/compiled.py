"""`jit` for whole jobs, where a user waits for the compiler more than for the program."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax

Result = TypeVar("Result")


def _quick_options() -> dict[str, bool]:
    # XLA's older CPU emitters compile these programs in half the time. It refuses an option that
    # it does not know, hence the version check.
    known = jax.__version__.startswith("0.10.") and jax.default_backend() == "cpu"
    return {"xla_cpu_use_fusion_emitters": False} if known else {}


def compiled(function: Callable[..., Result]) -> Callable[..., Result]:
    """Compile on the first call, and return NumPy arrays. It cannot be nested in a `jit`."""

    @functools.cache
    def program() -> Callable[..., Result]:
        settings: dict[str, Any] = {"compiler_options": _quick_options()}
        return eqx.filter_jit(function, **settings)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Result:
        return jax.device_get(program()(*args, **kwargs))

    return call
