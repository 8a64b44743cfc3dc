"""Whole scripts that fit the heavier models to real data, beside one that fits CIR.

The data is not ours to distribute, and is found through `JAXDIFF_TEST_DATA`. `JAXDIFF_SCRIPTS`
names some of the rows, by a word of each.
"""

import os
import statistics
from collections.abc import Iterator

from benchmarks.timing import Row, process

_SCRIPT = """
import math, os, resource, sys, warnings
import jax.numpy as jnp
import pandas as pd
import jaxdiff as jd

warnings.simplefilter("ignore")
sys.path.append(os.getcwd())
os.chdir(os.environ["JAXDIFF_TEST_DATA"])

def rates(name):
    return jd.read(f"series/{{name}}.csv", percent=True)

class Stepped(jd.Diffusion):
    kappa: float = jd.parameter(lower=0)
    before: float = jd.parameter()
    after: float = jd.parameter()
    sigma: float = jd.parameter(lower=0)

    def drift(self, x, t):
        return self.kappa * (jnp.where(t < 20.3, self.before, self.after) - x)

    def diffusion(self, x, t):
        return self.sigma

class SteppedCIR(Stepped):
    domain = (0, math.inf)

    def diffusion(self, x, t):
        return self.sigma * jnp.sqrt(x)

def panel(name):
    return jd.read_table(f"{{name}}.csv", percent=True)

fit = jd.fit({})
fit.bse, fit.accuracy
print(f"{{fit.status}}, {{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f}} GB")
"""
_INDEX = 'jd.read("markets/sp500_vix_1990_2022.csv", column="sp500", end="2003-09-30")'
_YIELDS = "observed=jd.Yields()"
_BLISS = f'panel("panels/fama_bliss_cdr_1987_2002"), {_YIELDS}'
_LONGER = f'panel("panels/fama_bliss_dra_1972_2000"), {_YIELDS}'
_ZEROS = 'panel("panels/gsw_zero_1989_2017")["3M 6M 1Y 2Y 3Y 5Y 7Y 10Y".split()]'
_PAR = 'panel("downloads/treasury_daily_rates"), observed=jd.Yields(kind="par")'
_POUND = 'pd.read_csv("hidden/pound_dollar_1981_1985.csv")["demeaned"], dt=1'
_CURRENCIES = (
    '(laplace := __import__("benchmarks.laplace").laplace).Volatilities, laplace.currencies(), '
    "dt=1, observed=laplace.Correlated"
)
_REGIMES, _FUNDS = 'jd.switching(jd.Vasicek, "sigma")', 'rates("fedfunds_monthly")["1963":"1998"]'
_ROWS = {
    "Hidden Heston, 3,463 days": (f"jd.Heston, {_INDEX}", 3),
    "cir_factors(2), 192 months of 16 yields": (f"jd.cir_factors(2), {_BLISS}", 5),
    "cir_factors(3), 348 months of 17 yields": (f"jd.cir_factors(3), {_LONGER}", 5),
    "AFNS, the Treasury's par yields": (f"jd.AFNS, {_PAR}", 5),
    "AndersenLund, weekly bills": ('jd.AndersenLund, rates("tbill3m_weekly")', 7),
    "A shadow rate, 8 yields": (f"jd.shadow_rate(jd.AFNS), {_ZEROS}, {_YIELDS}", 7),
    "JumpCIR by likelihood": ('jd.JumpCIR, rates("fedfunds_monthly"), jd.MLE()', 7),
    "QuadraticVariance, Shiller's rates": ('jd.QuadraticVariance, rates("shiller_1y_annual")', 7),
    "Vasicek with a step in time": ('Stepped, rates("fedfunds_monthly")', 7),
    "CIR with a step in time": ('SteppedCIR, rates("fedfunds_monthly")', 7),
    "The pound's volatility, 945 days": (f"jd.Vasicek, {_POUND}, observed=jd.Returns()", 5),
    "Three currencies by Laplace's method": (_CURRENCIES, 5),
    "Regimes with noise, 432 months": (f"{_REGIMES}, {_FUNDS}, observed=jd.Noisy()", 5),
    "Regimes with averages, the example": (f"{_REGIMES}, jd.example(), observed=jd.Averaged()", 5),
    "Hidden Bates, 3,463 days": (f"jd.Bates, {_INDEX}", 7),
}


def run() -> Iterator[Row]:
    if "JAXDIFF_TEST_DATA" not in os.environ:
        print("The scripts need real data: set JAXDIFF_TEST_DATA.")
        return
    script = _SCRIPT.format('jd.CIR, rates("fedfunds_monthly")')
    plain = statistics.median(process("-c", script)[0] for _ in range(3))
    words = os.environ.get("JAXDIFF_SCRIPTS", "").split(",")
    for name, (arguments, target) in _ROWS.items():
        if any(word in name for word in words):
            seconds, ending = process("-c", _SCRIPT.format(arguments))
            yield Row(f"{name} ({ending.strip()})", seconds, "CIR", plain, at_most=target)
