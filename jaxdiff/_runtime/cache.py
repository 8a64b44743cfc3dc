"""JAX's compiled programs, kept between processes. Nothing depends on them."""

import contextlib
import hashlib
import os
import platform
import shutil
import sys
import warnings
import zlib
from pathlib import Path
from typing import Any

from jaxdiff._runtime.files import cache_folder

_MAX_BYTES = 500_000_000
_ZSTANDARD = b"\x28\xb5\x2f\xfd"  # how an entry starts where JAX has that in place of zlib


def _folder() -> Path:
    # A home folder may be shared by machines whose processors lack each other's instructions.
    machine = hashlib.sha256(f"{platform.node()} {platform.machine()}".encode()).hexdigest()[:12]
    return cache_folder() / "compiled-v1" / machine


def _clear(folder: Path) -> None:
    """The folder itself stays, for a process that is writing to it."""
    for entry in folder.glob("*"):
        with contextlib.suppress(OSError):
            if entry.is_dir() and not entry.is_symlink():
                shutil.rmtree(entry, ignore_errors=True)
            else:
                entry.unlink()


def _size(folder: Path) -> int:
    total = 0
    for entry in folder.rglob("*"):
        with contextlib.suppress(OSError):  # another process may be clearing it
            total += entry.lstat().st_size
    return total


def _keep_within_limit() -> None:
    """Other machines' programs go first: each new container has a new name, and never returns."""
    own = _folder()
    if _size(own.parent) <= _MAX_BYTES:
        return
    for other in set(own.parent.iterdir()) - {own}:
        shutil.rmtree(other, ignore_errors=True)
    if _size(own) > _MAX_BYTES:
        _clear(own)


def _is_torn(entry: Path) -> bool:
    content = entry.read_bytes()
    try:
        return not (content.startswith(_ZSTANDARD) or zlib.decompress(content))
    except zlib.error:
        return True


def _settings() -> dict[str, Any]:
    """JAX's, for a folder that is ready for use."""
    _folder().mkdir(mode=0o700, parents=True, exist_ok=True)
    _keep_within_limit()
    # A process that is killed may tear its last entries, which JAX would never write again.
    with contextlib.suppress(OSError):
        entries = sorted(_folder().iterdir(), key=lambda entry: entry.stat().st_mtime)
        if any(map(_is_torn, entries[-4:])):
            _clear(_folder())
    # JAX warns of an entry that it cannot read or write, and compiles instead.
    warnings.filterwarnings("ignore", ".*persistent compilation cache")
    return {
        "jax_compilation_cache_dir": str(_folder()),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }


def use_cache_once_imported() -> None:
    """For the command, which may never need JAX."""
    if "jax" in sys.modules:
        use_cache()
    elif not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        with contextlib.suppress(OSError):
            os.environ.update({name.upper(): str(value) for name, value in _settings().items()})


def use_cache() -> None:
    """Keep compiled programs on disk, so that later scripts and notebook restarts skip compiling.

    It is the cache that the `jaxdiff` command uses, in the user's cache folder, and is emptied when
    it passes 500 MB. It holds all of this process's JAX programs, and changes no result. A folder
    that was already set for JAX's cache stands, and one that cannot be written is done without.

    Example:
        >>> jd.use_cache()  # first in a script or a notebook
    """
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    if jax.config.values["jax_compilation_cache_dir"]:
        return
    with contextlib.suppress(OSError):
        for name, value in _settings().items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()  # JAX looks for its cache once only
