"""The built-in models on every series and panel in JAXDIFF_TEST_DATA, against random restarts.

JAXDIFF_RESTARTS="CKLS,CIR,AFNS" limits the run to some models.
"""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxdiff as jd
from jaxdiff._catalogue.names import built_in
from jaxdiff._estimation.starts.automatic import automatic_starts
from jaxdiff._estimation.starts.one_state import euler_information
from jaxdiff._fitting.fit import Fit
from jaxdiff._model.closed_forms import is_valid
from jaxdiff._model.diffusion import volatility

_CURVES = {"AFNS": jd.AFNS, "GaussianFactors": jd.gaussian_factors(3)}
_KINDS = {
    **dict.fromkeys(["euro", "fama_bliss_cdr", "fama_bliss_dra", "mcculloch", "gsw"], "zero"),
    **dict.fromkeys(["treasury", "jgb"], "par"),
}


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
    spread = np.where(np.isfinite(coordinates.max_step), 1.0, 3 * errors)
    random, values = np.random.default_rng(0), fit._outcome.series.values
    while count:
        moves = spread * random.normal(size=spread.size)
        start = coordinates.model(coordinates.position(centre) + moves)
        if is_valid(start) and np.all(volatility(start, values, 0.0) > 0):
            count -= 1
            yield start


def _panel_starts(fit: Fit, count: int) -> Iterator[jd.Diffusion]:
    """Likewise, but each noise is drawn around the mean of all, which forgets where the fit was."""
    coordinates, random = fit._outcome.problem.coordinates, np.random.default_rng(0)
    centre, is_noise = coordinates.position(fit.model), fit.params.index.str.startswith("noise")
    spread = np.where(np.isfinite(coordinates.max_step), 1.0, 3 * fit.bse.fillna(0))
    data = jd.Observations(fit.curve.observed)
    while count:
        draws = random.normal(size=spread.size)
        noises = fit.params[is_noise].mean() * np.exp(draws)
        start = coordinates.model(np.where(is_noise, noises, centre + spread * draws))
        if np.isfinite(jd.log_likelihood(start, data)):
            count -= 1
            yield start


def check(
    model: type[jd.Diffusion], series: pd.Series | pd.DataFrame, observed: jd.Yields | None = None
) -> tuple[str, int, float]:
    """How the automatic fit ended, how many restarts converged, and by how much the best is better.

    A failure is beaten too, if a restart converges to something better than where it ended.
    """
    with warnings.catch_warnings(action="ignore", category=jd.FitWarning):
        try:
            fit = jd.fit(model, series, observed=observed)
        except jd.DataError:
            return "refused", 0, 0.0
        if observed is None:
            starts = _starts(fit, 20)
        else:
            starts = _panel_starts(fit, 10) if fit.converged else iter([])
        restarts = (jd.fit(start, series, fit.method) for start in starts)
        merits = [_merit(restart) for restart in restarts if restart.converged]
    return (
        f"{fit.status} by {fit.method!r}",
        len(merits),
        max(merits, default=-np.inf) - _merit(fit),
    )


def _series(folder: Path) -> Iterator[tuple[Path, pd.Series, None]]:
    for file in sorted(folder.glob("series/*.csv")):
        yield file, jd.read(file, percent=True), None


def _panels(folder: Path) -> Iterator[tuple[Path, pd.DataFrame, jd.Yields]]:
    for name, kind in _KINDS.items():
        for file in folder.glob(f"panels/{name}*.csv"):
            yield file, jd.read_table(file, percent=True), jd.Yields(kind=kind)


def run() -> Iterator[str]:
    if "JAXDIFF_TEST_DATA" not in os.environ:
        yield "Restarts need the papers' series: set JAXDIFF_TEST_DATA."
        return
    folder = Path(os.environ["JAXDIFF_TEST_DATA"])
    models = {model.__name__: model for model in built_in().values()} | _CURVES
    for name in os.environ.get("JAXDIFF_RESTARTS", ",".join(models)).split(","):
        for file, data, observed in (_panels if name in _CURVES else _series)(folder):
            outcome, converged, gain = check(models[name], data, observed)
            beaten = f", BEATEN by {gain:.5g}" * (gain > 0.01)
            yield f"{name} on {file.stem}: {outcome}; {converged} restarts converged{beaten}"
