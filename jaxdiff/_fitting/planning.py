"""What a sample will be worth, from the model alone."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxdiff._data.inputs import checked_steps
from jaxdiff._estimation.estimator import Estimator
from jaxdiff._estimation.problem import Problem
from jaxdiff._fitting.problems import build_problem
from jaxdiff._inference.information import population, population_covariance, score_products
from jaxdiff._model.checks import check_values
from jaxdiff._model.diffusion import Diffusion, require_model
from jaxdiff._runtime.errors import DataError, ModelError, require_count
from jaxdiff._runtime.shapes import Matrix, Numbers, Scalar
from jaxdiff._runtime.tracing.compiled import compiled


@compiled
def _information(problem: Problem, dt: Scalar) -> Matrix:
    model = problem.coordinates.template
    return score_products(problem, model, population(model, dt, jnp.ones(())))


@compiled
def _covariance(problem: Problem, dt: Scalar, n: Scalar) -> Matrix:
    model = problem.coordinates.template
    return population_covariance(problem, population(model, dt, n))


def _problem(
    model: Diffusion, method: Estimator | None, fixed: Mapping[str, float] | None
) -> Problem:
    require_model(model)
    problem = build_problem(model, method, fixed)
    check_values(problem.coordinates.template)
    return problem


def _step(dt: Numbers) -> np.ndarray:
    if np.ndim(dt):
        raise DataError("Expected information needs equal steps: one number dt.")
    return checked_steps(dt)


def _labelled(problem: Problem, matrix: Any) -> pd.DataFrame:
    if not np.isfinite(matrix).all():
        raise ModelError(
            f"There is no such matrix for {problem.coordinates.template!r}: it has no stationary "
            "law, or is not identified, or its default density fails at this step. Use study()."
        )
    names = list(problem.coordinates.names)
    return pd.DataFrame(np.asarray(matrix), names, names)


def fisher_information(
    model: Diffusion, *, dt: float, fixed: Mapping[str, float] | None = None
) -> pd.DataFrame:
    """The expected information in one transition of the stationary process.

    Args:
        model: A model with values, such as `CIR(0.5, 0.06, 0.15)`.
        dt: The length of the step.
        fixed: Parameters to hold, by name.

    Returns:
        The matrix, labelled by the free parameters.

    Example:
        >>> matrix = jd.fisher_information(jd.Vasicek(0.5, 0.05, 0.02), dt=1 / 12)
        >>> round(matrix.loc["sigma", "sigma"])  # 2 / sigma²
        5000
    """
    problem = _problem(model, None, fixed)
    return _labelled(problem, _information(problem, _step(dt)))


def asymptotic_covariance(
    model: Diffusion,
    method: Estimator | None = None,
    *,
    n: int,
    dt: float,
    fixed: Mapping[str, float] | None = None,
) -> pd.DataFrame:
    """The large-sample covariance of an estimator over `n` steps of the stationary process.

    Args:
        model: A model with values, such as `CIR(0.5, 0.06, 0.15)`.
        method: The estimator, by default maximum likelihood.
        n: The number of steps in the sample.
        dt: The length of the step.
        fixed: Parameters to hold, by name.

    Returns:
        The matrix, labelled by the free parameters.

    Example:
        >>> matrix = jd.asymptotic_covariance(jd.Vasicek(0.5, 0.05, 0.02), n=600, dt=1 / 12)
        >>> round(float((matrix.loc["kappa", "kappa"] ** 0.5)), 2)
        0.14
    """
    problem, count = _problem(model, method, fixed), require_count("n", n, 10**15)
    # The search's tolerance is in standard errors, so take the limit at one convenient size.
    matrix = _covariance(problem, _step(dt), np.asarray(1e4))
    return _labelled(problem, np.asarray(matrix) * 1e4 / count)
