"""Priors: checks of a user's, and defaults that are proper, weak and scaled to the data."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpyro import distributions
from numpyro.distributions import Distribution, constraints

from jaxdiff._bayes.guide import Guide, guide
from jaxdiff._errors import ModelError
from jaxdiff._estimators.coordinates import Coordinates
from jaxdiff._laws.transitions import Transitions
from jaxdiff._numerics.interval import Interval
from jaxdiff._tracing.precision import is_traced


def support(prior: Distribution) -> Interval:
    where: Any = prior.support
    return Interval(
        float(getattr(where, "lower_bound", -math.inf)),
        float(getattr(where, "upper_bound", math.inf)),
    )


def describe(prior: Any) -> str:
    if hasattr(prior, "low") and hasattr(prior, "base_dist"):
        return f"{describe(prior.base_dist)} on {support(prior)}"
    values = [getattr(prior, name) for name in prior.arg_constraints]
    return (
        f"{type(prior).__name__}({', '.join(f'{float(v):.4g}' for v in values if np.ndim(v) == 0)})"
    )


def _check(name: str, prior: Any, bounds: Interval) -> None:
    if not isinstance(prior, Distribution) or prior.shape() or prior.is_discrete:
        raise ModelError(
            f"The prior of {name} must be a continuous NumPyro distribution of one number."
        )
    if isinstance(prior.support, type(constraints.dependent)) or is_traced(prior.support):
        return
    if support(prior).lower < bounds.lower or support(prior).upper > bounds.upper:
        raise ModelError(
            f"The prior of {name} has the support {support(prior)}, but {name} lies in {bounds}. "
            "Use one inside, such as a LogNormal, a Beta or a TruncatedNormal."
        )


def _default(i: int, bounds: Interval, rough: Guide) -> Any:
    start, positive = float(rough.start[i]), bounds == Interval(0, math.inf)
    if math.isfinite(bounds.lower) and math.isfinite(bounds.upper):
        return distributions.Uniform(float(bounds.lower), float(bounds.upper))
    if rough.is_level[i] and positive:
        return distributions.LogNormal(math.log(abs(rough.mean)), 1.0)
    if rough.is_level[i] and not bounds.bounded:
        return distributions.Normal(float(rough.mean), 3 * float(rough.spread))
    if rough.is_speed[i] and positive:
        return distributions.HalfNormal(10 * float(rough.speed))

    # A quarter of the information in one observation, around a rough estimate.
    scales = np.sqrt(np.diag(rough.information))
    correlation = np.asarray(rough.information) / np.outer(scales, scales)
    width = 2 * math.sqrt(rough.n * np.linalg.pinv(correlation, 1e-12)[i, i]) / float(scales[i])
    if not bounds.bounded:
        return distributions.Normal(start, width)
    if positive and not rough.is_in_drift[i]:
        return distributions.LogNormal(math.log(start), min(width, 10.0))
    if math.isfinite(bounds.lower):
        return distributions.TruncatedNormal(
            start, width * (start - bounds.lower), low=bounds.lower
        )
    return distributions.TruncatedNormal(start, width * (bounds.upper - start), high=bounds.upper)


def complete_priors(
    coordinates: Coordinates, data: Transitions, given: Mapping[str, Any], names: Sequence[str]
) -> dict[str, Distribution]:
    """A prior for each of `names`, which are among the coordinates."""
    bounds = dict(zip(coordinates.names, coordinates.bounds, strict=True))
    for name, prior in given.items():
        if name not in names:
            raise ModelError(
                f"There is a prior for {name!r}, but the free parameters are {', '.join(names)}."
            )
        _check(name, prior, bounds[name])
    if len(given) == len(names):
        return {name: given[name] for name in names}
    if is_traced(data):
        raise ModelError(
            "Default priors need the data as numbers. Give a prior for each parameter."
        )
    rough = guide(coordinates, data)
    if not (np.isfinite(rough.information).all() and np.all(np.diag(rough.information) > 0)):
        raise ModelError("The data gives no scale for default priors. Give one for each parameter.")
    return {
        name: given[name] if name in given else _default(i, bounds[name], rough)
        for i, name in enumerate(coordinates.names)
        if name in names
    }
