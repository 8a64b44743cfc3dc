"""What users' code computes right now.

JAX traces a function once, and never sees that a variable which it reads has changed since. So the
key of every program includes the traced form of the users' code among its arguments.
"""

import contextlib
import contextvars
import functools
import hashlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Literal
from jaxtyping import PyTree

from jaxdiff._runtime.tracing.pytrees import Split, on_arrays

Value = TypeVar("Value")
_LIBRARIES = {"builtins", "jax", "jaxdiff", "numpyro", "optax"}
_job: contextvars.ContextVar[dict[Hashable, Any] | None] = contextvars.ContextVar(
    "job", default=None
)


@contextlib.contextmanager
def one_job() -> Iterator[None]:
    """Users' variables cannot change inside, so their code is read once."""
    known = _job.get()
    token = _job.set({} if known is None else known)
    try:
        yield
    finally:
        _job.reset(token)


def once_a_job(key: Hashable, compute: Callable[[], Value]) -> Value:
    known = _job.get()
    if known is None:
        return compute()
    if key not in known:
        known[key] = compute()
    return known[key]


def _constant(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return object()  # it belongs to one outer trace, so nothing may ever match it
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.shape, array.dtype.name, hashlib.sha256(array.tobytes()).digest()


def _setting(value: Any) -> Hashable:
    if hasattr(value, "eqns"):
        return form(value)
    if eqx.is_array(value):
        return _constant(value)
    if isinstance(value, tuple | list):
        return tuple(map(_setting, value))
    return value if callable(value) and isinstance(value, Hashable) else repr(value)


def form(program: Any) -> Hashable:
    """A value that is equal for two traced programs only if they compute the same."""
    numbers: dict[Any, int] = {}

    def name(variable: Any) -> Hashable:
        if isinstance(variable, Literal):
            return _constant(variable.val)
        return numbers.setdefault(variable, len(numbers))

    def step(equation: Any) -> Hashable:
        settings = equation.params
        if equation.primitive.name.startswith("custom_"):  # their rules are new objects each time
            settings = {k: v for k, v in settings.items() if hasattr(v, "eqns")} or settings
        variables = tuple(map(name, [*equation.invars, *equation.outvars]))
        return equation.primitive.name, variables, _setting(list(settings.items()))

    return (
        tuple(map(_constant, getattr(program, "consts", ()))),
        tuple((name(each), each.aval) for each in (*program.constvars, *program.invars)),
        tuple(map(step, program.eqns)),
        tuple(map(name, program.outvars)),
    )


def traced_form(function: Callable[..., PyTree], *arguments: PyTree) -> Hashable:
    """The `form` of a function that lives as long as the process; None if it cannot be traced."""
    split = Split.of(arguments)

    def trace() -> Hashable:
        try:
            traced = jax.jit(on_arrays(function, split.skeleton)).trace(*split.placeholders)
        except Exception:  # the job itself will explain, if it needs this code at all
            return None
        return form(traced.jaxpr), traced.out_tree

    return once_a_job((function, split.skeleton, split.shapes), trace)


@functools.singledispatch
def probe(value: object, arguments: PyTree) -> Hashable:
    """The `traced_form` of all that jobs call of a user's object; None if that is not known."""
    return None


def _is_users(kind: type) -> bool:
    """Or is built around a `base` that is."""
    if isinstance(base := getattr(kind, "base", None), type) and _is_users(base):
        return True
    return kind.__module__.partition(".")[0] not in _LIBRARIES


@functools.lru_cache(maxsize=256)
def _has_users_classes(tree: Any) -> bool:
    node = tree.node_data()
    return bool(node) and (_is_users(node[0]) or any(map(_has_users_classes, tree.children())))


def fingerprints(split: Split) -> tuple[Hashable, ...]:
    """One for each piece of users' code in a tree. None stands for a piece that has no probe."""
    tree, constants, _ = split.skeleton
    if not (_has_users_classes(tree) or any(map(callable, constants))):
        return ()
    whole = split.whole
    nodes = jax.tree.leaves(whole, is_leaf=lambda node: _is_users(type(node)))
    return tuple(
        probe(node, whole) for node in nodes if callable(node) or isinstance(node, eqx.Module)
    )
