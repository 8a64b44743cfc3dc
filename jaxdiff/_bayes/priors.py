"""Priors: where they have their mass, weak ones, and how they are printed."""

import inspect
import math
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions
from numpyro.distributions import Distribution, constraints, transforms

from jaxdiff._model.jump_sizes import components
from jaxdiff._numerics.interval import Interval
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Matrix, Scalar, Vector

_WRAPPERS = distributions.Independent | distributions.ExpandedDistribution
_WRAPPERS |= distributions.MaskedDistribution


def _declared(constraint: Any) -> Vector:
    while hasattr(constraint, "base_constraint"):
        constraint = constraint.base_constraint
    lower = jnp.min(jnp.asarray(getattr(constraint, "lower_bound", -math.inf), float))
    return jnp.stack([lower, jnp.max(jnp.asarray(getattr(constraint, "upper_bound", math.inf)))])


def _ends(prior: Any) -> Vector:
    if isinstance(prior, _WRAPPERS):
        return _ends(prior.base_dist)
    if parts := components(prior):
        ends = jnp.stack([_ends(part) for _, part in parts])
        return jnp.stack([ends.min(), ends.max()])
    declared = _declared(prior.support)
    if not isinstance(prior, distributions.TransformedDistribution):
        return declared
    image = _ends(prior.base_dist)  # NumPyro declares the range of the last transform alone
    for transform in prior.transforms:
        if isinstance(transform, distributions.transforms.AbsTransform):
            image = jnp.stack([jnp.maximum(jnp.maximum(image[0], -image[1]), 0), abs(image).max()])
        else:
            image = jnp.sort(jnp.asarray(transform(image)))
    return jnp.where(jnp.isnan(image).any(), declared, jnp.clip(image, *declared))


def support(prior: Distribution) -> Interval:
    with jax.core.eval_context():
        return Interval(*_ends(prior).tolist())


def log_prior(prior: Distribution, value: Scalar) -> Scalar:
    """Unlike `log_prob`, it is −inf outside the support, and in a gap between a mixture's parts."""
    if parts := components(prior):
        terms = [jnp.log(share) + log_prior(part, value) for share, part in parts]
        return jax.nn.logsumexp(jnp.stack(terms))
    lower, upper = _ends(prior)
    inside = (value >= lower) & (value <= upper)
    safe = jnp.where(inside, value, jnp.clip(jax.lax.stop_gradient(value), lower, upper))
    return jnp.where(inside, prior.log_prob(safe), -jnp.inf)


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


_UNSAID = {"self", "validate_args", "batch_shape", "event_shape", "domain", "is_sparse"}
_RENAMED = {"base_distribution": "base_dist"}


def _number(value: float) -> str:
    short = f"{value:.7g}"  # a number that someone has typed, unlike one from the data
    return short if float(short) == value else f"{value:.4g}"


def _arguments(value: Any) -> list[str]:
    names = inspect.signature(type(value).__init__).parameters
    said = [k for k, p in names.items() if k not in _UNSAID and p.kind is not p.KEYWORD_ONLY]
    given = (getattr(value, _RENAMED.get(k, k), None) for k in said)
    return [describe(each) for each in given if each is not None]


def _constraint(value: Any) -> str:
    if hasattr(value, "base_constraint"):
        return _constraint(value.base_constraint)
    name = re.sub("(?<=[a-z])(?=[A-Z])", "_", type(value).__name__.strip("_")).lower()
    arguments = _arguments(value)
    return f"{name}({', '.join(arguments)})" if arguments else name


def _truncated(value: Any) -> str:
    limits = [f"{k}={describe(getattr(value, k))}" for k in ("low", "high") if hasattr(value, k)]
    base = value.base_dist
    if isinstance(base, distributions.Normal | distributions.Cauchy):
        return f"Truncated{type(base).__name__}({', '.join(_arguments(base) + limits)})"
    return f"TruncatedDistribution({', '.join([describe(base), *limits])})"


def describe(value: Any) -> str:
    name = type(value).__name__
    if isinstance(value, constraints.Constraint):
        return _constraint(value)
    if name.endswith("TruncatedDistribution"):
        return _truncated(value)
    if isinstance(value, distributions.Distribution | transforms.Transform):
        return f"{name.removesuffix('Probs')}({', '.join(_arguments(value))})"
    if isinstance(value, list | tuple) or np.ndim(value):
        return f"[{', '.join(map(describe, value))}]"
    return _number(float(value)) if np.asarray(value).dtype.kind in "iuf" else str(value)
