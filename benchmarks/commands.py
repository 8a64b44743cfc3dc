"""The command as a whole process, beside a script that fits the same file with pymle."""

import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import pandas as pd

import jaxdiff as jd
from benchmarks import peers
from benchmarks.timing import Row, process
from jaxdiff._runtime.tracing.store import forget_programs

_SCRIPT = """
import sys, pandas as pd
from benchmarks.peers import pymle_cir
print(pymle_cir(pd.read_csv(sys.argv[1]).iloc[:, 1].to_numpy() / 100))
"""


_OURS = """
import sys, jaxdiff as jd
if sys.argv[3] == "cached":
    jd.use_cache()
model = jd.CIR if sys.argv[2] == "CIR" else jd.from_formulas("kappa*(theta - x)", "sigma*x^gamma")
print(jd.fit(model, jd.read(sys.argv[1], percent=True)).summary())
"""


def _scripts(file: str, cache: str) -> Iterator[Row]:
    def median(*arguments: str) -> float:
        times = [process("-c", *arguments, XDG_CACHE_HOME=cache)[0] for _ in range(4)]
        return statistics.median(times[1:])

    imports = median("import jax, pandas, optax, equinox")
    for model, target in ("CIR", 1.8), ("a formula model", 2.5):
        for setting, most in ("plain", target), ("cached", 1.5):
            seconds = median(_OURS, file, model, setting)
            yield Row(
                f"A script that fits {model}, {setting}", seconds, "imports", imports, at_most=most
            )


def _compilations() -> int:
    events = []
    forget_programs()
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: events.append(event)
    )
    path = peers.cir_paths(1, 5100)[0]
    for length in range(150, 5100, 50):
        jd.fit(jd.CIR, path[:length], dt=peers.DT)
    jd.fit(jd.CIR, path, dt=peers.DT)
    return sum(event.endswith("backend_compile_duration") for event in events)


def run() -> Iterator[Row | str]:
    values = peers.monthly_rates()
    with tempfile.TemporaryDirectory() as folder:
        file, page = str(Path(folder, "rates.csv")), str(Path(folder, "report.html"))
        pd.Series(100 * values, pd.date_range("1963", periods=values.size, freq="MS")).to_csv(file)
        yield from _scripts(file, str(Path(folder, "scripts")))
        process("-c", _SCRIPT, file)
        script = statistics.median(process("-c", _SCRIPT, file)[0] for _ in range(3))
        jobs = (
            (["fit", file, "--percent"], 3, 1.5),
            (["compare", "--example", "--report", page], 15, 6),
        )
        for arguments, cold, warm in jobs:
            cache = str(Path(folder, arguments[0]))
            first, *later = (
                process("-m", "jaxdiff", *arguments, XDG_CACHE_HOME=cache)[0] for _ in range(4)
            )
            name = f"jaxdiff {arguments[0]}"
            yield Row(f"{name}, first run ever", first, "the script", script, at_most=cold)
            yield Row(
                f"{name}, afterwards", statistics.median(later), "the script", script, at_most=warm
            )
        cache, search = str(Path(folder, "select")), ("-m", "jaxdiff", "select", "--example")
        for when in "first run ever", "afterwards":
            seconds = process(*search, XDG_CACHE_HOME=cache)[0]
            yield Row(f"jaxdiff select, {when}", seconds, "the script", script)
    yield f"100 series of different lengths: {_compilations()} compilations (target 5 at most)"
