"""Every built-in model on every series in JAXDIFF_TEST_DATA, against twenty random restarts."""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxdiff as jd
from jaxdiff._models.catalogue import built_in


def check(model: type[jd.Diffusion], series: pd.Series) -> tuple[str, float]:
    """How the automatic fit ended, and by how much the best converged restart beats it."""
    with warnings.catch_warnings(action="ignore", category=jd.FitWarning):
        try:
            fit = jd.fit(model, series)
        except jd.DataError:
            return "refused", 0.0
        if not fit.converged or np.isnan(fit.llf):  # GMM criteria differ in their weights
            return f"{fit.status.name} by {fit.method!r}", 0.0
        coordinates, random = fit._problem.coordinates, np.random.default_rng(0)
        centre = np.asarray(coordinates.position(fit.model))
        spread = np.where(np.isfinite(coordinates.reach), 1.0, 3 * fit.bse)
        best = -np.inf
        for _ in range(20):
            start = coordinates.model(centre + spread * random.normal(size=centre.size))
            try:
                restart = jd.fit(start, series, fit.method)
            except jd.ModelError:
                continue
            best = max(best, restart.llf if restart.converged else -np.inf)
    return f"converged by {fit.method!r}, accuracy {fit.accuracy:.1g}", best - fit.llf


def run() -> Iterator[str]:
    if "JAXDIFF_TEST_DATA" not in os.environ:
        yield "Restarts need the papers' series: set JAXDIFF_TEST_DATA."
        return
    files = sorted(Path(os.environ["JAXDIFF_TEST_DATA"], "series").glob("*.csv"))
    for name, model in built_in().items():
        for file in files:
            outcome, gain = check(model, jd.read(file, percent=True))
            yield f"{name} on {file.stem}: {outcome}" + f", BEATEN by {gain:.3g}" * (gain > 0.01)
        jax.clear_caches()
