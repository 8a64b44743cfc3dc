"""Draws, and whole studies in processes of their own."""

from collections.abc import Iterator

import jax

import jaxdiff as jd
from benchmarks import peers
from benchmarks.timing import Row, each, process, timed

_STUDY = """
import resource, jaxdiff as jd
jd.study(jd.CIR(0.5, 0.06, 0.15), {{"MLE": jd.MLE()}}, n=1000, dt=1/12, replications={}).table()
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
"""


def run() -> Iterator[Row]:
    model, key = jd.CIR(*peers.TRUTH), jax.random.key(0)
    ours, compiling = timed(
        lambda: jd.simulate(model, key, n=1000, dt=peers.DT, x0=0.06, paths=512)
    )
    theirs = timed(lambda: peers.cir_paths(512, 1000))[0]
    yield Row("Exact CIR draws, 512 × 1,000", ours, "NumPy", theirs, at_most=1, compiling=compiling)

    pymle = 512 * each(peers.pymle_cir, peers.cir_paths(20, 1000))
    seconds = process("-c", _STUDY.format(512))[0]
    yield Row(
        "A study of 512 fits, as a whole process", seconds, "512 pymle fits", pymle, at_least=10
    )

    few = process("-c", _STUDY.format(10_000))[0]
    many, memory = process("-c", _STUDY.format(100_000))
    yield Row(
        f"100,000 replications (peak {float(memory):.2f} GB)", many, "10,000", few, at_most=11
    )
