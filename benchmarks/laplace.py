"""Laplace's method on three currencies' volatilities, beside TMB; and its cost in the length.

TMB needs R and a C++ compiler: Debian has `r-cran-tmb`, `r-cran-rcppeigen` and `r-base-dev`.
"""

import math
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jaxdiff as jd
from benchmarks.timing import Row, once, timed

_R = """
library(TMB)
compiling <- system.time(compile("currencies.cpp"))[["elapsed"]]
dyn.load(dynlib("currencies"))
returns <- as.matrix(read.csv("returns.csv"))
start <- list(log_kappa = rep(-3, 3), log_sigma = rep(-1.5, 3), mu = rep(-1, 3), below = rep(0, 3))
fitting <- system.time({
  start$h <- 0 * returns
  objective <- MakeADFun(list(returns = returns), start, random = "h", silent = TRUE)
  best <- nlminb(objective$par, objective$fn, objective$gr)
  errors <- sdreport(objective, skip.delta.method = TRUE)
})[["elapsed"]]
cat("\\n", compiling, fitting, format(-best$objective, digits = 10))
"""


class Volatilities(jd.VectorDiffusion):
    kappa: jax.Array = jd.parameter(lower=0, shape=3)
    sigma: jax.Array = jd.parameter(lower=0, shape=3)
    states: ClassVar = dict.fromkeys(["pound", "mark", "yen"], (-math.inf, math.inf))

    def drift(self, x: jax.Array, t: Any) -> jax.Array:
        return -self.kappa * x

    def diffusion(self, x: jax.Array, t: Any) -> jax.Array:
        return jnp.diag(self.sigma)


class Correlated(jd.Measurement):
    mu: jax.Array = jd.parameter(shape=3)
    below: jax.Array = jd.parameter(shape=3)

    def law(self, process: Any, x: jax.Array, t: Any) -> dist.Distribution:
        root = jnp.eye(3).at[np.tril_indices(3, -1)].set(self.below)
        root /= jnp.linalg.norm(root, axis=1, keepdims=True)
        scales = jnp.exp((self.mu + x) / 2)
        return dist.MultivariateNormal(jnp.zeros(3), scale_tril=scales[:, None] * root)


def currencies() -> pd.DataFrame:
    path = Path(os.environ["JAXDIFF_TEST_DATA"]) / "hidden" / "three_currencies_1981_1985.csv"
    return pd.read_csv(path)[["V1", "V2", "V3"]]


def _by_tmb(returns: pd.DataFrame) -> list[float]:
    """The times of compiling and of fitting, and the log-likelihood."""
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(Path(__file__).with_name("currencies.cpp"), folder)
        returns.to_csv(Path(folder, "returns.csv"), index=False)
        Path(folder, "fit.R").write_text(_R)
        done = subprocess.run(["Rscript", "fit.R"], cwd=folder, capture_output=True, check=True)
    return list(map(float, done.stdout.splitlines()[-1].split()))


def run() -> Iterator[Row | str]:
    if "JAXDIFF_TEST_DATA" not in os.environ or not shutil.which("Rscript"):
        yield "This needs real data, through JAXDIFF_TEST_DATA, and R with TMB."
        return
    returns = currencies()
    compiling, fitting, llf = _by_tmb(returns)

    def fit() -> jd.Fit:  # TMB does not measure its error, so neither does this
        return jd.fit(Volatilities, returns, jd.MLE(jd.Laplace()), dt=1, observed=Correlated)

    first, seconds = once(fit), timed(fit, 3)[0]
    yield f"Log-likelihoods: {fit().llf:.5f}, and by TMB {llf:.5f}"
    yield Row("Three currencies", seconds, "TMB", fitting, 3)
    yield Row("The same, compiling included", first, "TMB", compiling + fitting, 1)

    model = fit().model
    path = jd.simulate(model, jax.random.key(0), n=100_000, dt=1.0)
    long, short = (
        timed(lambda n=n: jd.log_likelihood(model, jd.Observations(path[:n], 1.0)), 3)[0]
        for n in (100_000, 10_000)
    )
    yield Row("Its likelihood on 100,000 dates", long, "on 10,000", short, at_most=10)
