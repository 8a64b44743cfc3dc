"""The file itself: one JSON document, in which each array stands as the name of a member."""

import contextlib
import importlib.metadata
import io
import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxdiff._runtime.errors import DataError, ModelError
from jaxdiff._runtime.files import write_atomically

FORMAT = 1
MAX_BYTES = 1_000_000_000  # unpacked
_DOCUMENT = "jaxdiff.json"
_MAX_DOCUMENT = 50_000_000
_KINDS = "biufM"  # of arrays: truth values, numbers and dates


def is_archive(path: str | os.PathLike[str]) -> bool:
    """Whether it begins as a saved fit does, even if it is torn further on."""
    with contextlib.suppress(OSError, ValueError):
        if os.path.isfile(path):  # reading a pipe would use it up
            with open(path, "rb") as file:
                return file.read(30 + len(_DOCUMENT))[30:] == _DOCUMENT.encode()
    return False


def write(path: str | os.PathLike[str], content: dict[str, Any]) -> None:
    arrays: dict[str, np.ndarray] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(each) for key, each in value.items()}
        if isinstance(value, list | tuple):
            return list(map(plain, value))
        if hasattr(value, "shape"):
            arrays[name := f"{len(arrays)}.npy"] = np.asarray(value)
            return {"$array": name}
        is_strict = not isinstance(value, float) or math.isfinite(value)
        return value if is_strict else {"$number": str(value)}

    header = {"format": FORMAT, "written by": importlib.metadata.version("jaxdiff")}
    text, buffer = json.dumps(header | plain(content), allow_nan=False), io.BytesIO()
    if sum(each.nbytes for each in arrays.values()) > MAX_BYTES or len(text) > _MAX_DOCUMENT:
        raise DataError(f"A saved fit may hold {MAX_BYTES:,} bytes. Use less data or fewer draws.")
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_DOCUMENT, text)
        for name, array in arrays.items():
            with archive.open(name, "w") as member:
                np.save(member, array, allow_pickle=False)
    write_atomically(os.path.expanduser(path), buffer.getvalue())


class RefusedError(Exception):
    """Why a file cannot be used, and what to do."""


@contextlib.contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[None]:
    """Whatever a file holds, what goes wrong inside is an error that names it."""
    try:
        yield
    except (DataError, ModelError):
        raise
    except RefusedError as error:
        raise DataError(f"Cannot load {path}. {error}") from None
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise DataError(f"Cannot load {path}: {error.strerror}. Give a saved fit.") from None
    except (
        ArithmeticError,
        AttributeError,
        EOFError,
        LookupError,
        MemoryError,
        OSError,
        RuntimeError,
        TypeError,
        ValueError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise DataError(
            f"Cannot load {path}: it is torn or damaged ({str(error)[:100]}). Restore it from a "
            "copy, or fit again."
        ) from error


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    path = os.path.expanduser(path)
    too_large = f"It is over the limit of {MAX_BYTES:,} bytes, so Fit.save did not write it."
    if os.path.getsize(path) > MAX_BYTES:
        raise RefusedError(too_large)
    if not (is_archive(path) or zipfile.is_zipfile(path)):
        raise RefusedError("It is no saved fit. Give a file that Fit.save or --save wrote.")
    with zipfile.ZipFile(path) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist()}
        if sum(sizes.values()) > MAX_BYTES or sizes.get(_DOCUMENT, 0) > _MAX_DOCUMENT:
            raise RefusedError(too_large)
        if _DOCUMENT not in sizes:
            raise RefusedError("It is no saved fit. Give a file that Fit.save or --save wrote.")
        version = json.loads(text := archive.read(_DOCUMENT))["format"]
        if version != FORMAT:
            raise RefusedError(
                f"Its format, version {version!r:.20}, needs a later jaxdiff. Upgrade it."
            )

        def restored(found: dict[str, Any]) -> Any:
            if "$number" in found:
                return float(found["$number"])
            if "$array" not in found:
                return found
            del sizes[found["$array"]]  # each is read once, so that the limit holds
            array = np.load(io.BytesIO(archive.read(found["$array"])), allow_pickle=False)
            if array.dtype.kind not in _KINDS:
                raise ValueError(f"an array holds {array.dtype}")
            return array

        return json.loads(text, object_hook=restored)
