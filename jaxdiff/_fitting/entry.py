"""`fit`, and `estimate`, which is its pure counterpart."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from jaxdiff._data.dataset import SeriesLike
from jaxdiff._data.observations import Observations
from jaxdiff._data.subjects import checked_data
from jaxdiff._estimation.estimator import Estimator
from jaxdiff._estimation.problem import Problem
from jaxdiff._estimation.result import Estimate
from jaxdiff._fitting.fit import Fit
from jaxdiff._fitting.problems import Candidate, Varying, build_problem, build_problem_for
from jaxdiff._fitting.refinement import fit_as_asked
from jaxdiff._model.covariates import unbound
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.observed import Measurement
from jaxdiff._report.caution import warn
from jaxdiff._runtime.shapes import Numbers
from jaxdiff._runtime.tracing.batching import in_blocks_under_vmap
from jaxdiff._runtime.tracing.compiled import jitted
from jaxdiff._runtime.tracing.fingerprint import one_job


def fit(
    model: Diffusion | type[Diffusion],
    data: SeriesLike,
    method: Estimator | None = None,
    *,
    dt: Numbers | None = None,
    fixed: Mapping[str, float] | None = None,
    observed: Measurement | None = None,
    initial: str | None = None,
    clock: str | None = None,
    covariates: Any = None,
    separate: Iterable[str] | None = None,
    random: Iterable[str] | None = None,
) -> Fit:
    """Fit a model to a series.

    Args:
        model: A class, for a start from the data, or an instance that gives the start.
        data: A Series with dates, an array or list with `dt`, or `Observations`. The columns of a
            DataFrame go to the states by name, or else by position. States without one are hidden.
            With the index (subject, time), or as a mapping of series, it is many independent paths.
        method: The estimator. By default it is maximum likelihood, with the exact density or else
            the cheapest one whose estimate is within 0.05 standard errors of the exact one.
            `JumpCIR` and your own models with jumps try `GMM()` first.
        dt: The time between observations, if not what the dates say.
        fixed: Parameters to hold, such as `{"gamma": 1.5}`.
        observed: What is seen of the state, if not the state itself: `Noisy()`, `Averaged()`,
            `Only(...)`, `Yields()`, `Counts()`, `Returns()` or a `Measurement` of your own.
        initial: `"stationary"` or `"diffuse"`: how the hidden states start, as in `StateSpace`.
        clock: `"calendar"` or `"trading"`, if not the one that the dates suggest.
        covariates: A DataFrame or a mapping by name, for the fields that `covariate` declares.
        separate: With subjects, the parameters of which each has its own.
        random: With subjects, the parameters that are normal across them, on their unbounded scale.

    Returns:
        The estimates, and the inference that follows from them. A fit that fails comes back with
        `converged` false, after a `FitWarning`.

    Raises:
        DataError: If the data is unusable, or outside the model's domain.
        ModelError: If the model, the method or `fixed` is unusable.

    Example:
        >>> jd.fit(jd.CIR, rates).params.round(3).to_dict()
        {'kappa': 0.144, 'theta': 0.055, 'sigma': 0.063}
    """
    with one_job():
        series = checked_data(data, dt, clock, covariates, varies=bool(separate or random))
        outcome = fit_as_asked(
            *build_problem_for(
                series,
                model,
                method,
                fixed,
                observed,
                initial,
                varying=Varying(separate, random),
                trains=True,
            ),
            method,
        )
        warn(outcome.cautions())
    return Fit(outcome)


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
    initial: str | None = None,
) -> Estimate:
    """Estimate a model in pure JAX, under `jit`, `vmap` or `grad` if you like.

    It never raises on values: check the result's `status`.

    Args:
        model: A class, for a start from the data, or an instance that gives the start.
        observations: The series. Columns go to states and maturities by name, as in `fit`.
        method: The estimator; by default `MLE()`, or `GMM()` for a model with jumps.
        fixed: Parameters to hold, by name.
        observed: What is seen of the state, if not the state itself.
        initial: `"stationary"` or `"diffuse"`: how the hidden states start, as in `StateSpace`.

    Returns:
        The fitted model, its covariance and its status, all as arrays.

    Example:
        >>> result = jd.estimate(jd.Vasicek, jd.Observations(rates))
        >>> print(result.model.kappa.round(2), jd.Status(int(result.status)))
        0.22 converged
    """
    density = getattr(method, "density", None)
    request, observations = Candidate.of(model, observed, initial).for_observations(
        observations, density
    )
    return unbound(_estimate(build_problem(request, method, fixed, trains=True), observations))
