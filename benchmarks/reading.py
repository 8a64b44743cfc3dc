"""Reading and fitting long files, each in a process of its own."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from benchmarks import peers
from benchmarks.timing import Row, process

_JOB = """
import resource, sys, jaxdiff as jd
assert jd.fit(jd.CIR, jd.read(sys.argv[1])).converged
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
"""


def run() -> Iterator[Row]:
    values = peers.cir_paths(1, 10**6 - 1)[0]
    series = pd.Series(values, pd.date_range("1900-01-01", periods=values.size, freq="h"))
    with tempfile.TemporaryDirectory() as folder:
        file, results = Path(folder, "rates.csv"), []
        for count in 10**5, 10**6:
            series[:count].to_csv(file)
            results.append(process("-c", _JOB, str(file)))
    (few, _), (many, memory) = results
    work = f"Reading and fitting a million values (peak {float(memory):.2f} GB)"
    yield Row(work, many, "100,000", few, at_most=12)
