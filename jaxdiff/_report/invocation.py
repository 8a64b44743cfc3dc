"""How the user called, so that advice can be given in the same form."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import NamedTuple


class Invocation(NamedTuple):
    """The words of a command line, quoted for a shell."""

    data: str
    formulas: str = ""  # of a model that has no name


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
