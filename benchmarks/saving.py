"""A monthly job that updates a saved fit, beside the job that made it and beside a likelihood."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import pandas as pd

import jaxdiff as jd
from benchmarks.timing import Row, process, timed

_YEARS = [0.25, 0.5, 1, 2, 3, 5, 7, 10]


def _panel() -> pd.DataFrame:
    truth = jd.AFNS([0.08, 0.21, 1.23], [0.071, -0.028, -0.009], [0.005, 0.011, 0.026], 0.6)
    seen = jd.StateSpace(truth, jd.Yields(_YEARS, noise=0.0005))
    values = jd.simulate(seen, jax.random.key(0), n=360, dt=1 / 12)
    dates = pd.date_range("1990", periods=361, freq="MS")
    return pd.DataFrame(values, dates, [f"{12 * years:g}M" for years in _YEARS])


def run() -> Iterator[Row]:
    panel = _panel()
    with tempfile.TemporaryDirectory() as folder:
        file, saved, out = (str(Path(folder, name)) for name in ("in.csv", "a.jaxdiff", "out.csv"))
        panel.to_csv(file)

        def job(*words: str) -> float:
            premium = "--at", "10", "--real-time", "--horizon", "0", "--output", out
            return process("-m", "jaxdiff", *words, *premium, XDG_CACHE_HOME=folder)[0]

        first = job("curve", file, "--end", "2019", "--save", saved)
        fit = jd.load(saved)
        second = job("update", saved, file)
    yield Row("Load, append a month, write the premium", second, "the fit", first, at_most=0.5)
    data = jd.Observations(panel)
    update, _ = timed(lambda: fit.append(panel["2020":]).llf)
    likelihood, _ = timed(lambda: jd.log_likelihood(fit.model, data))
    yield Row("An update in a warm process", update, "a likelihood", likelihood, at_most=2)
