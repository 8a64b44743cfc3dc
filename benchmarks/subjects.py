"""Covariates and subjects: beside a fit without them, and beside statsmodels' mixed model."""

import os
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from statsmodels.regression.mixed_linear_model import MixedLM

import jaxdiff as jd
from benchmarks.timing import Row, once, process, timed
from tests.fitting import inputs

_MANY = """
import resource, time, warnings
import jax, numpy as np, pandas as pd
import jaxdiff as jd

warnings.simplefilter("ignore")
levels = 0.02 * np.random.default_rng(0).normal(size=({0}, 1))
paths = jd.simulate(jd.Vasicek(1.0, 0.05, 0.02), jax.random.key(0), n=4, dt=1.0, paths={0}) + levels
data = pd.DataFrame(np.asarray(paths)).stack()
for _ in range(2):
    began = time.perf_counter()
    fit = jd.fit(jd.Vasicek, data, random=["theta"], initial="stationary")
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
"""
_SCRIPT = (
    "import jaxdiff as jd; from tests.fitting import inputs; from tests import support; {}.bse"
)
_SCRIPTS = {
    "240 neuronal paths": 'jd.fit(jd.Vasicek, inputs.neurons(), random=["theta"])',
    "theophylline": "inputs.theophylline()",
}


def _covariates() -> Iterator[Row]:
    table = inputs.building()
    twin = jd.from_formulas("(level - x)/resistance", "sigma", positive=["resistance", "sigma"])

    def with_them() -> pd.Series:
        return jd.fit(inputs.Room, table["yTi"], dt=1 / 12, covariates=table).bse

    def without() -> pd.Series:
        return jd.fit(twin, table["yTi"], dt=1 / 12).bse

    first, other = once(with_them), once(without)
    yield Row("A first fit with three covariates", first, "with none", other, at_most=1.5)
    for _ in range(10):  # after which both are optimised
        with_them(), without()
    yield Row("Compiled", timed(with_them)[0], "with none", timed(without)[0], at_most=1.5)


def _neurons() -> Iterator[Row | str]:
    data = inputs.neurons()
    pairs = pd.DataFrame({"x": data, "x0": data.groupby(level=0).shift(), "one": 1.0}).dropna()

    def theirs() -> float:
        model = MixedLM(pairs["x"], pairs[["one", "x0"]], pairs.index.get_level_values(0))
        return float(model.fit(reml=False, method="powell").llf)

    def ours() -> float:
        return jd.fit(jd.Vasicek, data, random=["theta"]).llf

    yield f"Log-likelihoods: {ours():.3f}, and by MixedLM {theirs():.3f}"
    yield Row("The neuronal paths", timed(ours, 5)[0], "MixedLM", once(theirs), 10)


def run() -> Iterator[Row | str]:
    (long, memory), (short, _) = (
        np.array(process("-c", _MANY.format(count))[1].split(), float) for count in (10_000, 1000)
    )
    yield Row(f"10,000 subjects of 5 values ({memory:.2f} GB)", long, "1,000", short, at_most=10)
    if "JAXDIFF_TEST_DATA" not in os.environ:
        yield "The other rows need real data: set JAXDIFF_TEST_DATA."
        return
    warnings.simplefilter("ignore")
    yield from _covariates()
    yield from _neurons()
    plain = process("-c", _SCRIPT.format('jd.fit(jd.CIR, support.series("fedfunds_monthly"))'))[0]
    for name, code in _SCRIPTS.items():
        yield Row(
            f"A script for {name}", process("-c", _SCRIPT.format(code))[0], "CIR", plain, at_most=4
        )
