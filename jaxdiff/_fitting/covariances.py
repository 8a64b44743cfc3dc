"""The covariances of a fit's estimates, and what the sandwich says of a quasi-likelihood."""

import math
from typing import Any

import numpy as np
from jax import Array

from jaxdiff._fitting.outcome import Outcome, listed
from jaxdiff._fitting.planning import asymptotic_covariance
from jaxdiff._inference.significance import bandwidth, long_run_products
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.networks import require_no_network
from jaxdiff._model.population import is_population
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
    if not is_population(fit.model):
        _scores.prepare(fit.problem.likelihood(fit.data), fit.coordinates)


def scores(fit: Outcome) -> np.ndarray:
    """By (date, parameter); or by subject, if there are any."""
    found = np.asarray(_scores(fit.problem.likelihood(fit.data), fit.coordinates))
    return found if is_population(fit.model) else fit.of_counted(found)


@compiled
def _score_products(likelihood: Likelihood, coordinates: Coordinates) -> Array:
    model = coordinates.template
    return likelihood.near(model).score_products(coordinates.from_vector, coordinates.vector(model))


def _products(fit: Outcome) -> np.ndarray:
    if is_population(fit.model) and not fit.model.random:
        return np.asarray(_score_products(fit.problem.likelihood(fit.data), fit.coordinates))
    return (each := scores(fit)).T @ each


def _clustered(fit: Outcome) -> np.ndarray:
    """A subject's own parameter has no other subject to show its error."""
    if not is_population(model := fit.model):
        raise ModelError('Errors are clustered by subject, and this is one series. Use "hac".')
    is_own = np.isin(fit.names, [v for name in model.separate for v in model.labels_of(name)])
    if model.count <= np.sum(~is_own):
        raise ModelError(
            f"Clustered errors need more subjects than the {np.sum(~is_own)} shared parameters. "
            'Use "sandwich".'
        )
    influence = scores(fit) @ fit.inverse_hessian
    found = influence.T @ influence * model.count / (model.count - 1)
    return np.where(is_own[:, None] | is_own, np.nan, found)


def _from_scores(fit: Outcome, kind: str) -> np.ndarray:
    if kind == "cluster":
        return _clustered(fit)
    if kind == "hac":
        influence = scores(fit) @ fit.inverse_hessian
        return long_run_products(influence, bandwidth(influence[:, ~fit.has_no_error]))
    if kind == "sandwich":
        return fit.inverse_hessian @ _products(fit) @ fit.inverse_hessian
    sizes = np.sqrt(np.diag(products := _products(fit)))
    sizes = np.outer(*[np.where(sizes > 0, sizes, np.inf)] * 2)
    return np.linalg.pinv(products / sizes, 1e-14, hermitian=True) / sizes


def covariance(fit: Outcome, kind: str | None = None) -> np.ndarray:
    """A parameter that has no error has a row and a column of NaN."""
    if kind is not None:
        require_no_network(fit.model)
        require_choice("kind", kind, "hessian", "opg", "sandwich", "hac", "cluster", "expected")
    if is_population(fit.model) and kind in ("hac", "expected"):
        raise ModelError(f'"{kind}" is for one series. With subjects, use "cluster".')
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
    return float(np.sum(_products(fit) * fit.inverse_hessian) + fit.has_no_error.sum())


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
    if is_population(fit.model):
        return []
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
