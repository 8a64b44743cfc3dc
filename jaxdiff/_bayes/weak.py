"""A proper prior that says very little."""

import math

import numpy as np
from numpyro import distributions
from numpyro.distributions import Distribution

from jaxdiff._numerics.interval import Interval
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Matrix


def weak_prior(
    start: float,
    bounds: Interval,
    information: Matrix,
    index: int,
    n: float,
    *,
    is_scale: bool = False,
) -> Distribution:
    """A quarter of the information in one observation, around a rough estimate."""
    if not (np.isfinite(information).all() and np.all(np.diag(information) > 0)):
        raise ModelError("The data gives no scale for default priors. Give one for each parameter.")
    if math.isfinite(bounds.lower) and math.isfinite(bounds.upper):
        return distributions.Uniform(float(bounds.lower), float(bounds.upper))
    scales = np.sqrt(np.diag(information))
    correlation = np.asarray(information) / np.outer(scales, scales)
    width = (
        2 * math.sqrt(n * np.linalg.pinv(correlation, 1e-12)[index, index]) / float(scales[index])
    )
    if not bounds.bounded:
        return distributions.Normal(start, width)
    if bounds == Interval(0) and is_scale:
        return distributions.LogNormal(math.log(start), min(width, 10.0))
    if math.isfinite(bounds.lower):
        return distributions.TruncatedNormal(
            start, width * (start - bounds.lower), low=bounds.lower
        )
    return distributions.TruncatedNormal(start, width * (bounds.upper - start), high=bounds.upper)
