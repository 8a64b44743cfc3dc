"""The library's two forms of `jit`: `jitted` for the pure layer, and `compiled` for whole jobs."""

import collections
import concurrent.futures
import contextlib
import functools
import gc
import os
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, Generic, TypeVar

import jax
from jaxtyping import PyTree

from jaxdiff._runtime.errands import stop_if_abandoned
from jaxdiff._runtime.progress import waiting
from jaxdiff._runtime.tracing import effort
from jaxdiff._runtime.tracing.effort import (
    is_compiled_as_traced,
    needs_safe_options,
    safe_options,
)
from jaxdiff._runtime.tracing.fingerprint import fingerprints, form, once_a_job, one_job
from jaxdiff._runtime.tracing.loops import with_whole_loops
from jaxdiff._runtime.tracing.pytrees import Skeleton, Split, on_arrays
from jaxdiff._runtime.tracing.store import kept

Result = TypeVar("Result")
_compilers = concurrent.futures.ThreadPoolExecutor(4, "jaxdiff-compiler")


def _jit(function: Callable[..., Any], skeleton: Skeleton, is_final: bool, **settings: Any) -> Any:
    """A program `is_final` if no transformation will be applied to it."""
    flat = on_arrays(function, skeleton)
    return jax.jit(with_whole_loops(flat) if is_final and safe_options() else flat, **settings)


def jitted(function: Callable[..., Result]) -> Callable[..., Result]:
    """`jit` on the arrays among the arguments. It works under JAX's other transformations."""

    @functools.wraps(function)
    def call(*arguments: PyTree) -> Result:
        split = Split.of(arguments)
        options = effort.compiler_options(optimise=True) if needs_safe_options() else None
        is_final = is_compiled_as_traced()
        with one_job():
            key = function, split.skeleton, split.shapes, fingerprints(split)
            program = kept(
                (*key, bool(options), is_final),
                lambda: _jit(function, split.skeleton, is_final, compiler_options=options),
            )
            return program(*split.arrays).whole

    return call


@contextlib.contextmanager
def _without_collections() -> Iterator[None]:
    """Tracing makes so many objects that Python would scan its whole heap several times."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class _Program:
    """One traced function, and its executable at the effort that has paid so far."""

    def __init__(self, trace: Callable[[], Any]) -> None:
        self._trace, self._lock, self.runs = trace, threading.Lock(), 0
        self._executables: dict[bool, concurrent.futures.Future[Any]] = {}

    @functools.cached_property
    def _traced(self) -> Any:
        return self._trace()

    @functools.cached_property
    def _weight(self) -> float:
        return effort.weight(self._traced.jaxpr)

    def _pays(self, runs: int, is_frequent: bool) -> bool:
        return not effort.can_choose() or is_frequent or runs * self._weight > effort.BREAK_EVEN

    def executable(self, runs: int, is_frequent: bool) -> concurrent.futures.Future[Any]:
        with self._lock, _without_collections():
            optimise = True in self._executables or self._pays(runs, is_frequent)
            if optimise not in self._executables:
                options = effort.compiler_options(optimise=optimise)
                started = _compilers.submit(self._traced.lower().compile, options)
                self._executables = {optimise: started}
            return self._executables[optimise]


def _finished(executable: Any, split: Split) -> Any:
    return jax.device_get(executable(*split.arrays)).whole


class Compiled(Generic[Result]):
    """A job from pytrees to NumPy arrays. It cannot be nested in a `jit`.

    It is compiled without optimisation, unless it is heavy or runs over `optimise_after` times.
    With None, earlier runs do not count, so that its rounding never changes.
    """

    def __init__(self, function: Callable[..., Result], optimise_after: int | None) -> None:
        self._function, self._optimise_after = function, optimise_after
        self._runs: collections.Counter[int] = collections.Counter()  # at any length of data

    def _program(self, split: Split) -> _Program:
        function, skeleton, placeholders = self._function, split.skeleton, split.placeholders

        def trace() -> Any:
            with _without_collections():
                return _jit(function, skeleton, True).trace(*placeholders)

        found = fingerprints(split)
        key: Hashable = self, skeleton, split.shapes, found
        if None not in found:
            return kept(key, lambda: _Program(trace))

        def by_its_trace() -> _Program:
            traced = trace()
            return kept(
                (self, form(traced.jaxpr), traced.out_tree), lambda: _Program(lambda: traced)
            )

        return once_a_job(key, by_its_trace)

    def _start(self, split: Split, runs: int, *, counts: int) -> concurrent.futures.Future[Any]:
        stop_if_abandoned()
        with one_job():
            program, is_frequent = self._program(split), False
            if self._optimise_after is not None:
                kind = hash(split.skeleton)
                program.runs += counts
                self._runs[kind] += counts
                runs, is_frequent = (
                    max(runs, program.runs),
                    max(runs, self._runs[kind]) > self._optimise_after,
                )
            return program.executable(runs, is_frequent)

    def prepare(self, *arguments: PyTree, runs: int = 1) -> None:
        """Start compiling for so many runs on arguments of these shapes, and do not wait."""
        with waiting("compiling"):
            self._start(Split.of(arguments), runs, counts=0)

    def __call__(self, *arguments: PyTree) -> Result:
        if jax.config.values["jax_disable_jit"]:
            return jax.device_get(self._function(*arguments))
        split = Split.of(arguments)
        with waiting("computing"):
            with waiting("compiling"):
                executable = self._start(split, 1, counts=1).result()
            return _finished(executable, split)

    def each(
        self, shared: tuple[PyTree, ...], lasts: Iterable[PyTree], runs: int
    ) -> Iterator[Result]:
        """The results for many last arguments of one shape, in order, with one run on each core."""
        if jax.config.values["jax_disable_jit"]:
            yield from (self(*shared, last) for last in lasts)
            return
        cores, executable = min(os.cpu_count() or 1, 8), None
        running: collections.deque[concurrent.futures.Future[Any]] = collections.deque()
        with concurrent.futures.ThreadPoolExecutor(cores, "jaxdiff-runner") as runners:
            for last in lasts:
                split = Split.of((*shared, last))
                executable = executable or self._start(split, runs, counts=runs).result()
                running.append(runners.submit(_finished, executable, split))
                if len(running) > 2 * cores:  # which bounds the memory
                    yield running.popleft().result()
            yield from (future.result() for future in running)


def compiled(
    function: Callable[..., Result], *, optimise_after: int | None = 1000
) -> Compiled[Result]:
    return Compiled(function, optimise_after)
