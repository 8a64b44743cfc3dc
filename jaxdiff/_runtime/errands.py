"""Work that its caller may stop waiting for, at a deadline or at Ctrl-C.

A compiled program cannot be interrupted. So the work runs in a thread, and once it is abandoned it
ends before its next program.
"""

import concurrent.futures
import contextvars
import math
import threading
import time
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")
_abandoned: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar(
    "abandoned", default=None
)
_NAME = "jaxdiff-errand"
_POLL = 0.2  # seconds. On Windows an endless wait would not hear Ctrl-C.


class OutOfTimeError(Exception):
    pass


def stop_if_abandoned() -> None:
    if (event := _abandoned.get()) and event.is_set():
        raise OutOfTimeError


def is_any_running() -> bool:
    return any(thread.name.startswith(_NAME) for thread in threading.enumerate())


def by_deadline(work: Callable[[], Result], deadline: float = math.inf) -> Result:
    """Its result, or `OutOfTimeError` at this time of `time.monotonic`."""
    if time.monotonic() >= deadline:
        raise OutOfTimeError
    context, event = contextvars.copy_context(), threading.Event()
    context.run(_abandoned.set, event)
    runner = concurrent.futures.ThreadPoolExecutor(1, _NAME)
    try:
        future = runner.submit(context.run, work)
        while concurrent.futures.wait([future], _POLL).not_done:
            if time.monotonic() >= deadline:
                raise OutOfTimeError
        return future.result()
    finally:
        event.set()
        runner.shutdown(wait=False)
