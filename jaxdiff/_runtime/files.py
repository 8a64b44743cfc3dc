"""Where files go, and writing them so that an interruption loses nothing."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from jaxdiff._runtime.errors import DataError


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file to write. A reader sees the old one or the whole new one."""
    target = Path(path).resolve()
    temporary = target.parent / f".{uuid.uuid4().hex}.part"
    try:
        if target.exists() and not target.is_file():
            with target.open("wb") as file:  # a pipe or a device must not be replaced
                yield file
            return
        try:
            with temporary.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror}. Choose another place.") from error


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    with replacing(path) as file:
        file.write(content)


def cache_folder() -> Path:
    """The user's cache folder for jaxdiff. `XDG_CACHE_HOME` moves it on every system.

    It raises an `OSError` for a user who has no home folder.
    """
    from platformdirs import user_cache_path

    if base := os.environ.get("XDG_CACHE_HOME"):
        return Path(base) / "jaxdiff"
    with contextlib.suppress(KeyError, RuntimeError):
        if (folder := user_cache_path("jaxdiff", appauthor=False)).is_absolute():
            return folder
    raise OSError("there is no home folder")
