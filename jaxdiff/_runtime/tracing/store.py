"""The programs that are kept alive: the most recently used ones, within a bound."""

import collections
import gc
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

Program = TypeVar("Program")

_MOST_PROGRAMS = 64
# A program holds up to a few thousand memory maps, and Linux aborts a process at 65,530.
_MOST_MAPS = 14_000
_programs: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.RLock()


def _maps() -> int:
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:  # other systems have no such limit
        return 0


def _drop_all_but(count: int) -> None:
    while len(_programs) > count:
        _programs.popitem(last=False)


def _make_room() -> None:
    _drop_all_but(_MOST_PROGRAMS - 1)
    while len(_programs) > 4 and _maps() > _MOST_MAPS:
        _drop_all_but(3 * len(_programs) // 4)
        gc.collect()


def kept(key: Hashable, build: Callable[[], Program]) -> Program:
    """The program under this key. `build` must be quick, since other threads wait for it."""
    with _lock:
        if key in _programs:
            _programs.move_to_end(key)
            return _programs[key]
        _make_room()
        program = _programs[key] = build()
        return program


def forget_programs() -> None:
    with _lock:
        _programs.clear()
