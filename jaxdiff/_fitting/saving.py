"""A fit's outcome as the content of a file, and back."""

import dataclasses
from typing import Any

import numpy as np

from jaxdiff._estimation.estimator import Estimator
from jaxdiff._estimation.mle import MLE
from jaxdiff._estimation.problem import Problem
from jaxdiff._estimation.result import Details, Estimate, Status, details
from jaxdiff._estimation.training import Training
from jaxdiff._fitting.networks import outcome_class
from jaxdiff._fitting.outcome import Outcome
from jaxdiff._inference.delta import Derived
from jaxdiff._model import parameters
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._runtime.tracing.precision import as_float
from jaxdiff._runtime.tracing.pytrees import from_fields
from jaxdiff._storage.contents import data_content, data_from, model_content, model_from, values_of
from jaxdiff._storage.modules import Builder, describe
from jaxdiff._transitions.density import Density

_RESULTS = "covariance", "status", "steps", "llf", "j_statistic", "blamed"


def _with_density(method: Any, density: Density | None) -> Estimator:
    """Ours have theirs stored with the model."""
    is_ours = type(method) in (MLE, Training)
    return dataclasses.replace(method, density=density) if is_ours else method


def content_of(fit: Outcome) -> dict[str, Any]:
    problem, method = fit.problem, fit.problem.method
    method = _with_density(method, None)
    return {
        "data": data_content(fit.series),
        "model": model_content(fit.model, fit.series, problem.density),
        "method": describe(method),
        "free": fit.names,
        "start": None
        if problem.automatic
        else list(values_of(problem.coordinates.template).items()),
        "estimate": {name: getattr(fit.estimate, name) for name in _RESULTS},
        "details": details(fit.estimate)._asdict(),
        "derived": fit.derived._asdict(),
        "density was open": fit.density_was_open,
        "lead": fit.lead,
        "replaces": fit.replaces,
        "estimated on": fit.origin and content_of(fit.origin),
    }


def outcome_from(content: dict[str, Any], builder: Builder) -> Outcome:
    series, names = data_from(content["data"]), tuple(content["free"])
    model, density = model_from(content["model"], series, builder)
    method = builder.build(content["method"])
    if not isinstance(method, Estimator) or not set(names) <= set(parameters.values(model)):
        raise ValueError("its method or its parameters are not those of a fit")
    method = _with_density(method, density)
    neutral = {name: parameters.declarations(model)[name].neutral for name in names}
    start = parameters.replace(
        model, {k: as_float(v) for k, v in content["start"] or neutral.items()}
    )
    problem = Problem(Coordinates(start, names), method, content["start"] is None)
    results, found = content["estimate"], Details(**content["details"])
    if np.shape(found.covariance) != (len(names),) * 2:
        raise ValueError("its covariance is not that of its parameters")
    fields = {name: results[name] for name in _RESULTS} | {
        "status": np.asarray(int(Status(results["status"])))
    }
    estimate = from_fields(Estimate, fields | {"model": model, "_details": found})
    origin = content["estimated on"] and outcome_from(content["estimated on"], builder)
    rest = (
        Derived(**content["derived"]),
        content["density was open"],
        content["lead"],
        content["replaces"],
        origin,
    )
    return outcome_class(problem, series)(problem, series, estimate, *rest)
