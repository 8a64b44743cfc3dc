"""Whole scripts that fit the heavier models to real data, beside one that fits CIR.

The data is not ours to distribute, and is found through `JAXDIFF_TEST_DATA`. `JAXDIFF_SCRIPTS`
names some of the rows, by a word of each.
"""

import os
from collections.abc import Iterator

from benchmarks.timing import Row, process

_SCRIPT = """
import os, resource, warnings
import jax.numpy as jnp
import jaxdiff as jd

warnings.simplefilter("ignore")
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

fit = jd.fit({})
fit.bse, fit.accuracy
print(f"{{fit.status}}, {{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f}} GB")
"""
_INDEX = 'jd.read("markets/sp500_vix_1990_2022.csv", column="sp500", end="2003-09-30")'
_PANEL = 'jd.read_table("panels/fama_bliss_cdr_1987_2002.csv", percent=True)'
_ROWS = {
    "Hidden Heston, 3,463 days": (f"jd.Heston, {_INDEX}", 3),
    "cir_factors(2), Fama and Bliss": (f"jd.cir_factors(2), {_PANEL}, observed=jd.Yields()", 5),
    "AndersenLund, weekly bills": ('jd.AndersenLund, rates("tbill3m_weekly")', 7),
    "JumpCIR by likelihood": ('jd.JumpCIR, rates("fedfunds_monthly"), jd.MLE()', 7),
    "A drift with a step in time": ('Stepped, rates("fedfunds_monthly")', 7),
}


def run() -> Iterator[Row]:
    if "JAXDIFF_TEST_DATA" not in os.environ:
        print("The scripts need real data: set JAXDIFF_TEST_DATA.")
        return
    plain = process("-c", _SCRIPT.format('jd.CIR, rates("fedfunds_monthly")'))[0]
    words = os.environ.get("JAXDIFF_SCRIPTS", "").split(",")
    for name, (arguments, target) in _ROWS.items():
        if any(word in name for word in words):
            seconds, ending = process("-c", _SCRIPT.format(arguments))
            yield Row(f"{name} ({ending.strip()})", seconds, "CIR", plain, at_most=target)
