"""`estimate`: the pure entry point to every estimator."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from jaxdiff._data.observations import Observations
from jaxdiff._estimation.estimator import Estimator
from jaxdiff._estimation.problem import Problem
from jaxdiff._estimation.result import Estimate
from jaxdiff._fitting.problems import Candidate, build_problem
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.observed import Measurement
from jaxdiff._runtime.tracing.batching import in_blocks_under_vmap
from jaxdiff._runtime.tracing.compiled import jitted


@jitted
def _estimate(problem: Problem, observations: Observations) -> Estimate:
    in_turn = problem.is_costly(problem.data(observations))
    return in_blocks_under_vmap(
        lambda p, o: p.solve(p.data(o)), problem, observations, in_turn=in_turn
    )


def estimate(
    model: Diffusion | type[Diffusion],
    observations: Observations,
    method: Estimator | None = None,
    *,
    fixed: Mapping[str, Any] | None = None,
    observed: Measurement | None = None,
) -> Estimate:
    """Estimate a model in pure JAX, under `jit`, `vmap` or `grad` if you like.

    It never raises on values: check the result's `status`.

    Args:
        model: A class, for a start from the data, or an instance that gives the start.
        observations: The series. Columns go to states and maturities by name, as in `fit`.
        method: The estimator; by default `MLE()`, or `GMM()` for a model with jumps.
        fixed: Parameters to hold, by name.
        observed: What is seen of the state, if not the state itself.

    Returns:
        The fitted model, its covariance and its status, all as arrays.

    Example:
        >>> result = jd.estimate(jd.Vasicek, jd.Observations(rates))
        >>> print(result.model.kappa.round(2), jd.Status(int(result.status)))
        0.22 converged
    """
    density = getattr(method, "density", None)
    request, observations = Candidate.of(model, observed).for_observations(observations, density)
    return _estimate(build_problem(request, method, fixed), observations)
