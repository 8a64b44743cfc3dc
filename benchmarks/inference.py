"""The bootstrap's cost."""

from collections.abc import Iterator

import jaxdiff as jd
from benchmarks import peers
from benchmarks.timing import Row, timed


def run() -> Iterator[Row]:
    values = peers.monthly_rates()
    fit = jd.fit(jd.CIR, values, dt=peers.DT)
    ours, compiling = timed(lambda: fit.bootstrap(1000).corrected, 5)
    theirs = timed(lambda: peers.pymle_cir(values))[0]
    yield Row(
        "A bootstrap of 1,000 fits", ours, "one pymle fit", theirs, at_most=10, compiling=compiling
    )
