"""Every built-in model on every series in JAXDIFF_TEST_DATA, against twenty random restarts.

JAXDIFF_RESTARTS="CKLS,CIR" limits the run to some models.
"""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxdiff as jd
from jaxdiff._families.scalar.start import automatic_starts, euler_information
from jaxdiff._fitting.fit import Fit
from jaxdiff._models.catalogue import built_in
from jaxdiff._models.closed_forms import is_valid
from jaxdiff._models.diffusion import volatility


def _merit(fit: Fit) -> float:
    """The log-likelihood, or for GMM its counterpart −J/2, where the search ended."""
    estimate = fit._outcome.estimate
    return float(np.fmax(estimate.llf, -estimate.j_statistic / 2))


def _starts(fit: Fit, count: int) -> Iterator[jd.Diffusion]:
    """Valid models around the estimate, or around the automatic start if there is no estimate.

    Each parameter moves on its own: by a factor of e if bounded, and else by 3 standard errors.
    """
    coordinates, sample = fit._outcome.problem.coordinates, fit._outcome.data
    centre, errors = fit.model, fit.bse.to_numpy()
    if not fit.converged:
        centre = jax.jit(lambda sample: automatic_starts(coordinates, sample)[0])(sample)
        errors = np.diag(euler_information(coordinates, centre, sample)) ** -0.5
    spread = np.where(np.isfinite(coordinates.reach), 1.0, 3 * errors)
    random, values = np.random.default_rng(0), fit._outcome.series.values
    while count:
        moves = spread * random.normal(size=spread.size)
        start = coordinates.model(coordinates.position(centre) + moves)
        if is_valid(start) and np.all(volatility(start, values, 0.0) > 0):
            count -= 1
            yield start


def check(model: type[jd.Diffusion], series: pd.Series) -> tuple[str, int, float]:
    """How the automatic fit ended, how many restarts converged, and by how much the best is better.

    A failure is beaten too, if a restart converges to something better than where it ended.
    """
    with warnings.catch_warnings(action="ignore", category=jd.FitWarning):
        try:
            fit = jd.fit(model, series)
        except jd.DataError:
            return "refused", 0, 0.0
        restarts = (jd.fit(start, series, fit.method) for start in _starts(fit, 20))
        merits = [_merit(restart) for restart in restarts if restart.converged]
    return (
        f"{fit.status} by {fit.method!r}",
        len(merits),
        max(merits, default=-np.inf) - _merit(fit),
    )


def run() -> Iterator[str]:
    if "JAXDIFF_TEST_DATA" not in os.environ:
        yield "Restarts need the papers' series: set JAXDIFF_TEST_DATA."
        return
    files = sorted(Path(os.environ["JAXDIFF_TEST_DATA"], "series").glob("*.csv"))
    models = {model.__name__: model for model in built_in().values()}
    for name in os.environ.get("JAXDIFF_RESTARTS", ",".join(models)).split(","):
        for file in files:
            outcome, converged, gain = check(models[name], jd.read(file, percent=True))
            beaten = f", BEATEN by {gain:.3g}" * (gain > 0.01)
            yield f"{name} on {file.stem}: {outcome}; {converged} restarts converged{beaten}"
