"""Where a prior has its mass, through whatever NumPyro has wrapped it in."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from numpyro import distributions
from numpyro.distributions import Distribution

from jaxdiff._model.jump_sizes import components
from jaxdiff._numerics.interval import Interval
from jaxdiff._runtime.shapes import Scalar, Vector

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
