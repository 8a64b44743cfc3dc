"""JAX's compiled programs, kept between runs of the command. Nothing depends on them."""

import contextlib
import hashlib
import os
import platform
from pathlib import Path

import jax

from jaxdiff._files import cache_folder

_MAX_BYTES = 500_000_000


def _folder() -> Path:
    # A home folder may be shared by machines whose processors lack each other's instructions.
    machine = hashlib.sha256(f"{platform.node()} {platform.machine()}".encode()).hexdigest()[:12]
    return cache_folder() / "compiled-v1" / machine


def _clear() -> None:
    with contextlib.suppress(OSError):
        for entry in _folder().iterdir():
            entry.unlink()


def enable() -> None:
    if os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return  # the user's own setting stands
    with contextlib.suppress(OSError):
        _folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        if sum(entry.stat().st_size for entry in _folder().iterdir()) > _MAX_BYTES:
            _clear()
        jax.config.update("jax_compilation_cache_dir", str(_folder()))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def handles(warning: str) -> bool:
    """JAX warns of an entry that it cannot read or write, and compiles instead."""
    if "Error reading persistent compilation cache" in warning:
        _clear()  # or it would stumble over the same entry every time
    return "persistent compilation cache" in warning
