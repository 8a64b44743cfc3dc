"""Kernel estimates beside statsmodels', the size of the test against them, and a network."""

import statistics
import tempfile
import warnings
from collections.abc import Iterator

import jax
import numpy as np
from statsmodels.nonparametric.kernel_regression import KernelReg

import jaxdiff as jd
from benchmarks.timing import Row, process, timed

_DAY, _TRUTH = 1 / 252, jd.CIR(0.22, 0.072, 0.067)
_CIR = """
import sys, numpy as np, jaxdiff as jd
jd.fit(jd.CIR, np.exp(np.load(sys.argv[1]) / 4), dt=0.02).bse
"""
_NETWORK = """
import sys, equinox as eqx, jax, numpy as np, jaxdiff as jd

class Neural(jd.Diffusion):
    net: eqx.nn.MLP = jd.parameter()
    sigma: float = jd.parameter(lower=0)

    def drift(self, x, t):
        return self.net(x)

    def diffusion(self, x, t):
        return self.sigma

net = eqx.nn.MLP("scalar", "scalar", 30, 2, jax.nn.tanh, key=jax.random.key(0))
fit = jd.fit(Neural(net, 1.0), np.load(sys.argv[1]), dt=0.02)
print(fit.summary().facts["Weights"].split()[0], "weights on 40,000 values:", fit.status)
"""


def _sizes(count: int = 200) -> str:
    """Thirty years of months of a persistent rate, where kernel drifts bend most."""
    paths = np.asarray(jd.simulate(_TRUTH, jax.random.key(1), n=360, dt=1 / 12, paths=count))
    with warnings.catch_warnings(action="ignore", category=jd.FitWarning):
        fits = (jd.fit(jd.CIR, path, dt=1 / 12) for path in paths)
        tests = [fit.kernel_test(99, seed=i).pvalue for i, fit in enumerate(fits) if fit.converged]
    drift, diffusion = np.mean(np.array(tests) <= 0.05, axis=0)
    return f"Of {len(tests)} true models, 5% tests reject {drift:.1%} and {diffusion:.1%}."


def _network_script() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        well = jd.from_formulas("x - x^3", "sigma")(0.7)
        x = jd.simulate(well, jax.random.key(0), n=40_000, dt=0.02, x0=1.0)
        np.save(path := f"{folder}/well.npy", x)
        plain = statistics.median(process("-c", _CIR, path)[0] for _ in range(3))
        seconds, ending = process("-c", _NETWORK, path)
    yield Row(f"A script that trains {ending.strip()}", seconds, "CIR", plain, at_most=10)


def run() -> Iterator[Row | str]:
    long = np.asarray(jd.simulate(_TRUTH, jax.random.key(0), n=170_000, dt=_DAY))
    x = long[:17_001]
    table = jd.kernel_estimate(x, dt=_DAY)

    def theirs() -> None:
        for power, width in enumerate(table.attrs["bandwidth"].values(), 1):
            with warnings.catch_warnings(action="ignore", category=FutureWarning):
                KernelReg(np.diff(x) ** power / _DAY, x[:-1], "c", "ll", [width]).fit(table.index)

    ours, longer = (timed(lambda v=v: len(jd.kernel_estimate(v, dt=_DAY)))[0] for v in (x, long))
    yield Row(
        "17,000 days, with bands", ours, "KernelReg, given the widths", timed(theirs, 3)[0], 10
    )
    yield Row("170,000 days", longer, "17,000", ours, at_most=10)
    yield from _network_script()
    yield _sizes()
