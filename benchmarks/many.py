"""Rolling fits and many series, beside pymle in a loop."""

import warnings
from collections.abc import Iterator

import jax
import numpy as np

import jaxdiff as jd
from benchmarks import peers
from benchmarks.timing import Row, each, timed

_WEEK, _WINDOW = 1 / 52, 520


def run() -> Iterator[Row]:
    warnings.simplefilter("ignore")
    rates = peers.weekly_rates()
    seconds, compiling = timed(lambda: jd.rolling(jd.CIR, rates, window=_WINDOW, dt=_WEEK).bse, 5)
    count = rates.size - _WINDOW + 1
    windows = [rates[first : first + _WINDOW] for first in range(0, count, 100)]
    pymle = each(lambda values: peers.pymle_cir(values, _WEEK), windows)
    yield Row(
        "Ten-year rolling CIR, per window", seconds / count, "pymle", pymle, 500, None, compiling
    )

    truth = jd.CKLS(0.5, 0.06, 0.3, 0.8)
    paths = np.asarray(jd.simulate(truth, jax.random.key(0), n=1000, dt=peers.DT, paths=512))
    pymle = each(lambda values: peers.pymle_ckls(values, (0.5, 0.06, 0.3, 0.8)), paths[:15])
    written = jd.from_formulas("kappa*(theta - x)", "sigma*x^gamma", positive=["kappa", "sigma"])
    for name, model, target in ("CKLS", jd.CKLS, 200), ("a user's CKLS", written, None):
        seconds, compiling = timed(lambda m=model: jd.fit_each(m, paths.T, dt=peers.DT).bse, 3)
        work = f"fit_each of {name}, 512 series of 1,000 steps, per fit"
        yield Row(work, seconds / 512, "pymle", pymle, target, None, compiling)
