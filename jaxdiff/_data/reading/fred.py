"""FRED's public CSV download, with a cache that serves when it fails."""

import contextlib
import datetime
import email.utils
import hashlib
import http.client
import os
import re
import ssl
import time
import urllib.error
import urllib.request
import warnings

from jaxdiff._data.reading.source import MAX_BYTES
from jaxdiff._runtime.errors import DataError, FitWarning
from jaxdiff._runtime.files import cache_folder, write_atomically

_ADDRESS = "https://fred.stlouisfed.org/graph/fredgraph.csv"
_TIMEOUT = 15.0
_PAUSES = (0.0, 0.5, 1.5)  # before each attempt, unless the server asks for more
_LONGEST_PAUSE = 10.0
_TABLE = re.compile(rb"[^\n<]*,[^\n<]*\n\d{4}-\d\d-\d\d,")
_NEVER = float("inf")


class _FailedError(Exception):
    """Why an attempt failed, and how long to wait before another."""

    def __init__(self, cause: str, pause: float = 0.0) -> None:
        super().__init__(cause)
        self.pause = pause


def _asked_pause(header: str | None) -> float:
    """`Retry-After` holds seconds or a date."""
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        if str(header).strip().isdecimal():
            return float(str(header))
        return email.utils.parsedate_to_datetime(str(header)).timestamp() - time.time()
    return 0.0


def _of_status(error: urllib.error.HTTPError) -> _FailedError:
    if error.code in (400, 404, 410):
        return _FailedError(f"it has no such series (HTTP {error.code}); check the code", _NEVER)
    if error.code < 500 and error.code not in (408, 429):
        return _FailedError(f"it refused the request (HTTP {error.code})", _NEVER)
    pause = _asked_pause(error.headers.get("Retry-After"))
    asked = f", and asks for a wait of {pause:.0f} seconds" if pause > 0 else ""
    state = "limits the rate of requests" if error.code == 429 else "is unavailable"
    return _FailedError(f"it {state} (HTTP {error.code}){asked}", pause)


def _of_connection(error: Exception) -> _FailedError:
    cause = getattr(error, "reason", error) if isinstance(error, urllib.error.URLError) else error
    if isinstance(cause, ssl.SSLCertVerificationError):
        return _FailedError(f"its certificate is not trusted ({cause.verify_message})", _NEVER)
    return _FailedError(f"it cannot be reached ({cause})")


def _body(response: http.client.HTTPResponse) -> bytes:
    deadline, content = time.monotonic() + 2 * _TIMEOUT, bytearray()
    while piece := response.read1(65_536):
        content += piece
        if len(content) > MAX_BYTES:
            raise _FailedError(f"its answer is over the limit of {MAX_BYTES:,} bytes", _NEVER)
        if time.monotonic() > deadline:
            raise _FailedError("the download is too slow")
    if not content.strip():
        raise _FailedError("its answer is empty")
    if response.length:
        raise _FailedError("the download was cut short")
    if not _TABLE.match(content):
        raise _FailedError("its answer is not CSV with dates and values")
    return bytes(content)


def _attempt(url: str) -> bytes:
    try:
        with urllib.request.urlopen(url, timeout=_TIMEOUT) as response:
            return _body(response)
    except urllib.error.HTTPError as error:
        with error:
            raise _of_status(error) from error
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise _of_connection(error) from error


def _download(url: str) -> bytes:
    failure = _FailedError("")
    for pause in _PAUSES:
        if failure.pause > _LONGEST_PAUSE:
            break
        time.sleep(max(pause, failure.pause))
        try:
            return _attempt(url)
        except _FailedError as error:
            failure = error
    raise failure


def fetch(series: str) -> bytes:
    if not re.fullmatch(r"[A-Za-z0-9_]{1,64}", series):
        raise DataError("A FRED code has letters, digits and _ only, as in fred:FEDFUNDS.")
    series, address = series.upper(), os.environ.get("JAXDIFF_FRED_URL") or _ADDRESS
    if not re.fullmatch(r"https?://[!-~]+", address):
        raise DataError(f"JAXDIFF_FRED_URL must be an http or https address, not {address!r}.")
    # Each address has its own folder, so that a mirror's data never passes for FRED's.
    name = f"fred-v1/{hashlib.sha256(address.encode()).hexdigest()[:16]}/{series}.csv"
    try:
        content = _download(f"{address}{'&' if '?' in address else '?'}id={series}")
    except _FailedError as error:
        failed = f"The download from FRED failed: {error}."
        try:
            cached = cache_folder() / name
            content, day = cached.read_bytes(), datetime.date.fromtimestamp(cached.stat().st_mtime)
        except OSError:
            raise DataError(
                f"{failed} As no copy is cached, download the file by hand from "
                f"https://fred.stlouisfed.org/series/{series} and give its name."
            ) from error
        warnings.warn(f"{failed} {series} is the copy cached on {day}.", FitWarning, stacklevel=4)
        return content
    with contextlib.suppress(OSError, DataError):  # a read-only cache costs nothing today
        cached = cache_folder() / name
        cached.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(cached, content)
    return content
