"""Saying on standard error what a wait is for."""

import contextlib
import dataclasses
import multiprocessing
import os
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator

_DELAY = 0.5  # seconds, so that several short waits in a row do not add up to a long silence
_FIRST_LINE, _NEXT_LINE = 2.0, 15.0  # seconds, where a line stays, as in a log or a notebook


@dataclasses.dataclass
class _Activity:
    name: str
    total: int | None = None
    done: int = 0

    def advance(self, count: int) -> None:
        self.done += count

    def __str__(self) -> str:
        return self.name if self.total is None else f"{self.name}, {self.done} of {self.total}"


_activities: list[_Activity] = []  # of the main thread, outermost first


def _line(began: float) -> str:
    now = _activities[:]
    named = now[:1] + [each for each in now if each.total is not None] + now[-1:]
    text = "".join(filter(str.isprintable, ": ".join(dict.fromkeys(map(str, named)))))
    return f"{text[:1].upper()}{text[1:]} ({time.monotonic() - began:.0f} s)"


def _show_until(done: threading.Event) -> None:
    began, width = time.monotonic(), 0
    while not done.wait(_DELAY):
        text = _line(began)[: shutil.get_terminal_size().columns - 1]
        # The cursor goes back, so that a warning meanwhile overwrites the line.
        print(text.ljust(width), end="\r", file=sys.stderr, flush=True)
        width = len(text)
    if width:
        print(" " * width, end="\r", file=sys.stderr, flush=True)


def _log_until(done: threading.Event) -> None:
    began, pause = time.monotonic(), _FIRST_LINE
    with contextlib.suppress(OSError, ValueError):  # the pipe or the file was closed
        while not done.wait(pause):
            print(_line(began), file=sys.stderr, flush=True)
            pause = _NEXT_LINE


def _may_speak() -> bool:
    is_wanted = sys.stderr is not None and os.environ.get("JAXDIFF_PROGRESS") != "0"
    is_main = threading.current_thread() is threading.main_thread()
    return is_wanted and is_main and multiprocessing.parent_process() is None


def _on_terminal() -> bool:
    return getattr(sys.stderr, "isatty", bool)()


@contextlib.contextmanager
def _during(activity: _Activity, *, shown: bool = True) -> Iterator[None]:
    if not _may_speak():
        yield
        return
    with contextlib.ExitStack() as stack:
        _activities.append(activity)
        stack.callback(_activities.pop)
        if shown and len(_activities) == 1:
            done, speak = threading.Event(), _show_until if _on_terminal() else _log_until
            line = threading.Thread(target=speak, args=(done,), daemon=True)
            line.start()
            stack.callback(line.join)
            stack.callback(done.set)
        yield


@contextlib.contextmanager
def waiting(activity: str) -> Iterator[None]:
    """Name the activity: on a terminal for as long as it lasts, and elsewhere now and then."""
    with _during(_Activity(activity)):
        yield


@contextlib.contextmanager
def progress_bar(label: str, total: int, done: int = 0) -> Iterator[Callable[[int], None]]:
    """A function that advances a bar on a terminal, and elsewhere the count in a wait's lines."""
    if not (_may_speak() and _on_terminal()):
        with _during(counted := _Activity(label, total, done)):
            yield counted.advance
        return
    from rich import console, progress

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
    )
    output = console.Console(stderr=True, force_jupyter=False)
    bar = progress.Progress(*columns, console=output, redirect_stdout=False)
    with _during(_Activity(label), shown=False), bar:
        task = bar.add_task("".join(filter(str.isprintable, label)), total=total, completed=done)
        yield lambda count: bar.advance(task, count)
