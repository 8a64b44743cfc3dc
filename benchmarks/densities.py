"""What the approximate densities cost."""

from collections.abc import Iterator

import jaxdiff as jd
from benchmarks import peers
from benchmarks.timing import Row, each, timed


def run() -> Iterator[Row]:
    paths = peers.cir_paths(5, 431)
    data = jd.Observations(paths[0], peers.DT)
    compiling = {
        order: timed(lambda k=order: jd.estimate(jd.CKLS, data, jd.MLE(jd.Expansion(k))))[1]
        for order in (1, 2, 4)  # the first pays for what they share
    }
    yield Row("Compiling a CKLS fit at order 4", compiling[4], "order 2", compiling[2], at_most=3)

    def on_grid(series: object) -> object:
        return jd.estimate(jd.CIR, jd.Observations(series, peers.DT), jd.MLE(jd.FokkerPlanck()))

    first = timed(lambda: on_grid(paths[0]), 1)[1]
    ours, theirs = each(on_grid, paths), each(peers.pymle_cir, paths)
    yield Row("A grid fit of 432 months", ours, "pymle", theirs, at_most=20, compiling=first)
