"""How the user called, so that advice can be given in the same form."""

import contextlib
import contextvars
import re
import shlex
import sys
from collections.abc import Iterable, Iterator
from typing import NamedTuple


def _for_windows(word: str) -> str:
    """Double quotes are the only ones that both cmd.exe and PowerShell remove."""
    if re.fullmatch(r"[\w./:\\-]+", word):
        return word
    escaped = re.sub(r'(\\*)("|\Z)', lambda m: 2 * m[1] + (m[2] and '""'), word)
    return f'"{escaped}"'


def quoted(words: Iterable[str], platform: str = sys.platform) -> str:
    """The words as one line for the system's shell."""
    return " ".join(map(_for_windows if platform == "win32" else shlex.quote, words))


class Invocation(NamedTuple):
    """The words of a command line, quoted for a shell."""

    data: str
    formulas: str = ""  # of a model that has no name
    observed: str = ""


_current: contextvars.ContextVar[Invocation | None] = contextvars.ContextVar("call", default=None)


def invocation() -> Invocation | None:
    """None in a call from Python."""
    return _current.get()


@contextlib.contextmanager
def invoked_as(words: Invocation) -> Iterator[None]:
    token = _current.set(words)
    try:
        yield
    finally:
        _current.reset(token)
