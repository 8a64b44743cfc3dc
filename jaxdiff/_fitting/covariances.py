"""The covariances of a fit's estimates, and what the sandwich says of a quasi-likelihood."""

import math
from typing import Any

import numpy as np
from jax import Array

from jaxdiff._fitting.outcome import Outcome, listed
from jaxdiff._fitting.planning import asymptotic_covariance
from jaxdiff._inference.significance import bandwidth, long_run_products
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._report.caution import Caution, Concern
from jaxdiff._runtime.errors import ModelError, require_choice
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._transitions.likelihood import Likelihood

_DEPENDENT = (
    "The scores of {} are autocorrelated, as when a model misses spells of high volatility. Then "
    'neither these standard errors nor the sandwich\'s hold. Those of cov_params("hac") do better, '
    "and are up to {:.1f} times the sandwich's."
)


@compiled
def _scores(likelihood: Likelihood, coordinates: Coordinates) -> Array:
    model = coordinates.template
    return likelihood.near(model).scores(coordinates.from_vector, coordinates.vector(model))


def prepare_scores(fit: Outcome) -> None:
    _scores.prepare(fit.problem.likelihood(fit.data), fit.coordinates)


def scores(fit: Outcome) -> np.ndarray:
    """By (date, parameter)."""
    return np.asarray(_scores(fit.problem.likelihood(fit.data), fit.coordinates))[
        : len(fit.counted)
    ]


def _from_scores(fit: Outcome, kind: str) -> np.ndarray:
    each = scores(fit)
    if kind == "opg":
        sizes = np.linalg.norm(each, axis=0)
        sizes = np.where(sizes > 0, sizes, np.inf)
        inverse = np.linalg.pinv((each / sizes).T @ (each / sizes), 1e-14, hermitian=True)
        return inverse / np.outer(sizes, sizes)
    influence = each @ fit.inverse_hessian
    lags = bandwidth(influence[:, ~fit.has_no_error]) if kind == "hac" else 0
    return long_run_products(influence, lags)


def covariance(fit: Outcome, kind: str | None = None) -> np.ndarray:
    """A parameter that has no error has a row and a column of NaN."""
    if kind is not None:
        require_choice("kind", kind, "hessian", "opg", "sandwich", "hac", "expected")
    has_likelihood = not np.isnan(fit.estimate.llf)
    own = "hessian" if has_likelihood and not fit.is_quasi else "sandwich"
    if kind is None or kind == own or not fit.has_estimate:
        found = fit.covariance
    elif kind == "expected":
        fit.require_convergence()
        step: Any = fit.series.observations.dt
        found = asymptotic_covariance(
            fit.model, fit.problem.method, n=len(fit.counted), dt=step, fixed=fit.fixed
        ).to_numpy()
    elif not has_likelihood:
        raise ModelError(f'{fit.problem.method!r} has no likelihood. Use "sandwich" or "expected".')
    else:
        found = fit.inverse_hessian if kind == "hessian" else _from_scores(fit, kind)
    return np.where(fit.has_no_error[:, None] | fit.has_no_error, np.nan, found)


def effective_parameters(fit: Outcome) -> float:
    """Takeuchi's (1976) count: the trace of the scores' products over the information."""
    each = scores(fit)
    return float(np.sum(each @ fit.inverse_hessian * each) + fit.has_no_error.sum())


def tic(fit: Outcome) -> float:
    return 2 * effective_parameters(fit) - 2 * float(fit.estimate.llf)


def ratio_scale(fit: Outcome, names: list[str]) -> float:
    """The mean of a quasi-likelihood's ratio on these parameters, over that of a true one."""
    kept = np.isin(fit.names, names) & ~fit.has_no_error
    if not (fit.is_quasi and kept.any()):
        return 1.0
    block = np.ix_(kept, kept)
    return float(
        np.trace(np.linalg.solve(fit.inverse_hessian[block], fit.covariance[block])) / kept.sum()
    )


def dependent_scores(fit: Outcome) -> list[Caution]:
    """Where the long-run variance is over four of its own deviations above the sandwich's."""
    names = np.array(fit.names)[~fit.has_no_error]
    influence = (scores(fit) @ fit.inverse_hessian)[:, ~fit.has_no_error]
    if len(influence) < 50 or not names.size or not np.isfinite(influence).all():
        return []
    lags = bandwidth(influence)
    ratios = np.diag(long_run_products(influence, lags)) / np.sum(influence**2, axis=0)
    is_clear = ratios > max(1 + 4 * math.sqrt(4 * lags / (3 * len(influence))), 1.5)
    if not is_clear.any():
        return []
    text = _DEPENDENT.format(listed(names[is_clear].tolist()), math.sqrt(ratios.max()))
    return [Caution(Concern.dependent_scores, text, warns=False)]
