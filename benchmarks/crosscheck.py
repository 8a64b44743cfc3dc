"""The whole cross-check battery of `tests/crosscheck`: every route on every row.

JAXDIFF_CROSSCHECK="likelihood,prices,afns" limits the run to some routes, some rows, or both.
"""

import collections
import os
import sys
import time
from collections.abc import Iterator

import jax

from tests.crosscheck.routes import routes_of, worst
from tests.crosscheck.table import BY_NAME, ROWS


def run() -> Iterator[str]:
    wanted = set(filter(None, os.environ.get("JAXDIFF_CROSSCHECK", "").split(",")))
    routes = {route.__name__ for row in ROWS for route in routes_of(row)}
    if unknown := wanted - routes - set(BY_NAME):
        sys.exit(f"Unknown {sorted(unknown)}. Choose from {sorted(routes)} and {list(BY_NAME)}.")
    routes, rows = wanted & routes or routes, wanted - routes or set(BY_NAME)
    counts: collections.Counter[str] = collections.Counter()
    yield f"{'row':24} {'route':11} {'':7} {'time':>5}  the worst comparison"
    for row in (row for row in ROWS if row.name in rows):
        for route in (route for route in routes_of(row) if route.__name__ in routes):
            started = time.perf_counter()
            try:
                found = worst(route, row)
                verdict, detail = "agrees" if found.excess <= 1 else "DIFFERS", str(found)
            except Exception as error:  # one row's failure must not hide the others
                verdict, detail = "RAISES", " ".join(repr(error).split())[:200]
            counts[verdict] += 1
            seconds = time.perf_counter() - started
            yield f"{row.name:24} {route.__name__:11} {verdict:7} {seconds:4.0f}s  {detail}"
        jax.clear_caches()
    yield f"{counts['agrees']} agree, {counts['DIFFERS']} differ and {counts['RAISES']} raise."
    if counts["agrees"] < counts.total():
        sys.exit(1)
