"""Where files go, and writing them so that an interruption loses nothing."""

import contextlib
import os
import uuid
from pathlib import Path

from jaxdiff._runtime.errors import DataError


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """A reader sees the old file or the whole new one."""
    target = Path(path).resolve()
    temporary = target.parent / f".{uuid.uuid4().hex}.part"
    try:
        if target.exists() and not target.is_file():
            target.write_bytes(content)  # a pipe or a device must not be replaced
            return
        try:
            with temporary.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror}. Choose another place.") from error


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
