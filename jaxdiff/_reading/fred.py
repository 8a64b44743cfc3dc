"""FRED's public CSV download, with a cache that serves when there is no network."""

import contextlib
import datetime
import hashlib
import http.client
import os
import re
import time
import urllib.error
import urllib.request
import warnings

from jaxdiff._errors import DataError, FitWarning
from jaxdiff._files import cache_folder, write_atomically
from jaxdiff._reading.limits import MAX_BYTES, require_within

_ADDRESS = "https://fred.stlouisfed.org/graph/fredgraph.csv"
_TIMEOUT = 15.0
_PAUSES = (0.0, 0.5, 1.5)  # before each attempt
_TABLE = re.compile(rb"[^\n<]*,[^\n<]*\n\d{4}-\d\d-\d\d,")


def _attempt(url: str) -> bytes:
    deadline, content = time.monotonic() + 2 * _TIMEOUT, bytearray()
    with urllib.request.urlopen(url, timeout=_TIMEOUT) as response:
        while piece := response.read1(65_536):
            content += piece
            require_within(len(content), MAX_BYTES, "bytes")
            if time.monotonic() > deadline:
                raise TimeoutError("the download is too slow")
        if response.length:
            raise ConnectionError("the download was cut short")
    if not _TABLE.match(content):
        raise ConnectionError("the answer is not a table of dates and values")
    return bytes(content)


def _download(url: str) -> bytes:
    for pause in _PAUSES:
        time.sleep(pause)
        try:
            return _attempt(url)
        except urllib.error.HTTPError as error:
            error.close()
            if error.code in (400, 404):
                raise DataError("FRED has no such series. Check its code there.") from error
            reason = str(error)
        except (OSError, http.client.HTTPException) as error:
            reason = str(error)
    raise ConnectionError(reason)


def fetch(series: str) -> bytes:
    if not re.fullmatch(r"[A-Za-z0-9_]{1,64}", series):
        raise DataError("A FRED code has letters, digits and _ only, as in fred:FEDFUNDS.")
    series, address = series.upper(), os.environ.get("JAXDIFF_FRED_URL") or _ADDRESS
    if not re.fullmatch(r"https?://[!-~]+", address):
        raise DataError(f"JAXDIFF_FRED_URL must be an http or https address, not {address!r}.")
    # Each address has its own folder, so that a mirror's data never passes for FRED's.
    source = hashlib.sha256(address.encode()).hexdigest()[:16]
    cached = cache_folder() / "fred-v1" / source / f"{series}.csv"
    try:
        content = _download(f"{address}{'&' if '?' in address else '?'}id={series}")
    except ConnectionError as error:
        try:
            content, day = cached.read_bytes(), datetime.date.fromtimestamp(cached.stat().st_mtime)
        except OSError:
            raise DataError(
                f"FRED cannot be reached ({error}), and no copy is cached. Try again later, or "
                "download the file and give its name."
            ) from error
        message = f"FRED cannot be reached ({error}), so {series} is the copy cached on {day}."
        warnings.warn(message, FitWarning, stacklevel=4)
        return content
    with contextlib.suppress(OSError, DataError):  # a read-only cache costs nothing today
        cached.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(cached, content)
    return content
