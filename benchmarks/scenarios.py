"""Scenario sets of Hull and White's model: 600 months, with ten maturities."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import QuantLib as ql

import jaxdiff as jd
from benchmarks.timing import Row, once, process, timed

YEARS, RATES = [1, 5, 10, 30, 80], [0.02, 0.028, 0.033, 0.035, 0.035]
MATURITIES = [0.25, 0.5, 1, 2, 3, 5, 7, 10, 20, 30]
PATHS, PEER_PATHS = 10_000, 250
# The peak is Linux's own count, since getrusage would include the parent process's.
_TO_FILE = """
import sys, jaxdiff as jd
model = jd.HullWhite(0.1, 0.01, {}, {})
jd.scenarios(model, horizon=50, paths=100_000, maturities={}).write(sys.argv[1])
print(int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 2**20)
"""


def ours(maturities: list[float]) -> list[np.ndarray]:
    model = jd.HullWhite(0.1, 0.01, YEARS, RATES)
    found = jd.scenarios(model, horizon=50, paths=PATHS, maturities=maturities)
    return [
        table.to_numpy() for table in (found.short_rate, found.deflator, *found.yields.values())
    ]


def _peer() -> tuple[ql.GaussianPathGenerator, ql.HullWhite]:
    today, days = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    dates = [today + 365 * years for years in (0, *YEARS)]
    curve = ql.YieldTermStructureHandle(ql.ZeroCurve(dates, [RATES[0], *RATES], days))
    curve.enableExtrapolation()
    uniform = ql.UniformRandomSequenceGenerator(600, ql.UniformRandomGenerator(1))
    normal, rate = (
        ql.GaussianRandomSequenceGenerator(uniform),
        ql.HullWhiteProcess(curve, 0.1, 0.01),
    )
    return ql.GaussianPathGenerator(rate, 50, 600, normal, False), ql.HullWhite(curve, 0.1, 0.01)


def unread() -> None:
    """Its generator alone: no value is read into Python, and there are no deflators or yields."""
    generator = _peer()[0]
    for _ in range(PEER_PATHS // 2):
        generator.next()
        generator.antithetic()


def quantlib(maturities: list[float]) -> np.ndarray:
    """Antithetic short rates from its path generator, and the bonds from its model."""
    generator, model = _peer()
    times, bond = np.linspace(0, 50, 601).tolist(), model.discountBond
    found = np.empty((PEER_PATHS, 1 + len(maturities), 601))
    for i, rows in enumerate(found):
        path = (generator.antithetic() if i % 2 else generator.next()).value()
        rows[0] = rates = [path[k] for k in range(601)]
        for row, m in zip(rows[1:], maturities, strict=True):
            row[:] = -np.log([bond(t, t + m, r) for t, r in zip(times, rates, strict=True)]) / m
    return found


def run() -> Iterator[Row | str]:
    peer = f"QuantLib, scaled from {PEER_PATHS} paths"
    for maturities, what, target in (MATURITIES, "ten maturities", 10), ([], "no yields", None):
        seconds, compiling = timed(lambda maturities=maturities: ours(maturities), 5)
        theirs = once(lambda maturities=maturities: quantlib(maturities)) * PATHS / PEER_PATHS
        work = f"10,000 scenarios of 600 months, {what}"
        yield Row(work, seconds, peer, theirs, at_least=target, compiling=compiling)
    yield Row(work, seconds, f"{peer} that are never read", once(unread) * PATHS / PEER_PATHS)

    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "scenarios.parquet"
        seconds, memory = process("-c", _TO_FILE.format(YEARS, RATES, MATURITIES), str(file))
        size, verdict = file.stat().st_size / 2**30, "met" if float(memory) < 1.5 else "MISSED"
    yield (
        f"100,000 such scenarios to {size:.1f} GB of Parquet: {seconds:.0f} s, with a peak of "
        f"{float(memory):.2f} GB (target 1.5, {verdict})"
    )
