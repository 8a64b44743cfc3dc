"""Timing and reporting."""

import dataclasses
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax


def once(work: Callable[[], Any]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - began


def timed(work: Callable[[], Any], repeats: int = 9) -> tuple[float, float]:
    """The median time of a warm call, and how much longer the first call took."""
    first = once(work)
    warm = statistics.median(once(work) for _ in range(repeats))
    return warm, max(first - warm, 0.0)


def each(work: Callable[[Any], Any], inputs: Any) -> float:
    """The median time over several inputs, after one call to warm up."""
    work(inputs[0])
    return statistics.median(once(lambda one=one: work(one)) for one in inputs)


def process(*arguments: str, **variables: str) -> tuple[float, str]:
    """The time that a new Python process takes, and its output."""
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *arguments],
        env=os.environ | variables,
        capture_output=True,
        text=True,
        check=True,
    )
    return time.perf_counter() - began, done.stdout


def show(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


@dataclasses.dataclass
class Row:
    """Our time beside another. The target is a least speed-up, or else a greatest cost."""

    work: str
    ours: float
    peer: str
    theirs: float
    at_least: float | None = None
    at_most: float | None = None
    compiling: float | None = None

    def __str__(self) -> str:
        speedup = self.theirs / self.ours
        if self.at_most is None:
            ratio, target = f"{speedup:.3g} times faster", self.at_least
            met = target is None or speedup >= target
        else:
            ratio, target = f"{1 / speedup:.3g} times the cost", self.at_most
            met = 1 / speedup <= target
        text = f"{self.work}: {show(self.ours)}; {self.peer}: {show(self.theirs)}; {ratio}"
        if target is not None:
            text += f" (target {target:g}, {'met' if met else 'MISSED'})"
        return text + ("" if self.compiling is None else f"; compiling {self.compiling:.1f} s")
