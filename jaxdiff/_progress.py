"""Saying on standard error what a wait is for."""

import contextlib
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator

_DELAY = 0.5  # seconds, so that several short waits in a row do not add up to a long silence
_activities: list[str] = []  # of the main thread, outermost first


def _show_until(done: threading.Event) -> None:
    began, width = time.monotonic(), 0
    while not done.wait(_DELAY):
        text = ": ".join(dict.fromkeys(_activities[:1] + _activities[-1:]))
        text = f"{text[:1].upper()}{text[1:]} ({time.monotonic() - began:.0f} s)"
        text = "".join(filter(str.isprintable, text))[: shutil.get_terminal_size().columns - 1]
        # The cursor goes back, so that a warning meanwhile overwrites the line.
        print(text.ljust(width), end="\r", file=sys.stderr, flush=True)
        width = len(text)
    if width:
        print(" " * width, end="\r", file=sys.stderr, flush=True)


def _is_watched() -> bool:
    on_terminal = getattr(sys.stderr, "isatty", bool)()
    return on_terminal and threading.current_thread() is threading.main_thread()


@contextlib.contextmanager
def waiting(activity: str, *, shown: bool = True) -> Iterator[None]:
    """On a terminal, a line that names the activity for as long as it lasts."""
    if not _is_watched():
        yield
        return
    with contextlib.ExitStack() as stack:
        _activities.append(activity)
        stack.callback(_activities.pop)
        if shown and len(_activities) == 1:
            done = threading.Event()
            line = threading.Thread(target=_show_until, args=(done,), daemon=True)
            line.start()
            stack.callback(line.join)
            stack.callback(done.set)
        yield


@contextlib.contextmanager
def progress_bar(label: str, total: int, done: int = 0) -> Iterator[Callable[[int], None]]:
    """A function that advances a bar on standard error."""
    from rich import console, progress

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
    )
    output = console.Console(stderr=True, force_jupyter=False)
    bar = progress.Progress(*columns, console=output, redirect_stdout=False)
    with waiting(label, shown=False), bar:
        task = bar.add_task("".join(filter(str.isprintable, label)), total=total, completed=done)
        yield lambda count: bar.advance(task, count)
