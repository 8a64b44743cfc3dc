"""Likelihood-ratio tests of no jumps, of fewer regimes and of no noise, by the bootstrap."""

import dataclasses
import math

import numpy as np

from jaxdiff._estimation.status import Status
from jaxdiff._fitting.hypotheses import Surface
from jaxdiff._fitting.outcome import Outcome
from jaxdiff._inference.replication.chunks import Analysis, Experiment
from jaxdiff._inference.replication.engine import MAX_REPLICATIONS, replicate
from jaxdiff._inference.significance import Test
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.jumps import has_jumps
from jaxdiff._model.observed import Noisy
from jaxdiff._model.system import lower, process_of
from jaxdiff._runtime.errors import ModelError, require_count, require_seed
from jaxdiff._runtime.shapes import Data, Floats
from jaxdiff._simulation.futures import replica


def _extras(model: Diffusion) -> tuple[bool, int, bool]:
    is_noisy = isinstance(lower(model).observed, Noisy)
    return (
        has_jumps(process_of(model)),
        lower(model).regimes,
        is_noisy,
    )


def on_a_boundary(model: Diffusion, null: Diffusion) -> bool:
    return any(mine > theirs for mine, theirs in zip(_extras(model), _extras(null), strict=True))


class _Maximum(Analysis):
    def __call__(self, data: Data) -> dict[str, Floats]:
        result = self.problem.solve(data)
        return {"llf": result.llf, "status": result.status}


def bootstrapped_ratio(fit: Outcome, null: Outcome, replications: int, seed: int) -> Test:
    """Under the null the larger model seldom converges, but the end of its search serves."""
    Surface.of(null)  # which refuses a fit with no likelihood
    simulator = replica(null.model, null.series, null.problem.density)
    analyses: list[Analysis] = [
        _Maximum(dataclasses.replace(each.problem, automatic=True)) for each in (null, fit)
    ]
    count = require_count("bootstrap", replications, MAX_REPLICATIONS, least=9)
    results = replicate(Experiment(simulator, analyses, require_seed(seed)), count)
    ratios = 2 * (results["1.llf"] - results["0.llf"])
    ratios = ratios[np.isfinite(ratios) & (results["1.status"] != Status.vanishing_diffusion)].clip(
        0
    )
    if ratios.size < count / 2:
        raise ModelError("Most of the bootstrap's fits failed, so there is no p-value.")
    statistic = max(2 * float(fit.estimate.llf - null.estimate.llf), 0.0)
    return Test(
        statistic, float(np.sum(ratios >= statistic - 1e-6) + 1) / (ratios.size + 1), math.nan
    )
