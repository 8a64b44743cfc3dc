"""Quadrature for a NumPyro distribution of one number, differentiable in its parameters."""

import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre


def _by_quantiles(distribution: Any, count: int) -> tuple[Array, Array]:
    """Gauss's rule in the normal score, split at the median, where some densities have a kink."""
    from scipy.special import ndtr

    z, weights = legendre.leggauss(count // 2)
    z = np.concatenate([-4 * (z + 1), 4 * (z + 1)])
    weights = np.tile(weights, 2) * np.exp(-(z**2) / 2)
    return distribution.icdf(ndtr(z)), jnp.asarray(weights / weights.sum())


def _by_density(distribution: Any, count: int) -> tuple[Array, Array]:
    """The trapezoid rule around the mean, with the support mapped onto the line."""
    from numpyro.distributions.transforms import biject_to

    onto = biject_to(distribution.support)
    centre = onto.inv(distribution.mean)
    width = jnp.sqrt(distribution.variance) / jax.grad(onto)(centre)
    u = np.linspace(-4, 4, count)
    line = centre + width * np.sinh(u)
    points = onto(line)
    logs = jax.vmap(distribution.log_prob)(points) + onto.log_abs_det_jacobian(line, points)
    return points, jax.nn.softmax(
        jnp.where(jnp.isfinite(logs), logs + np.log(np.cosh(u)), -jnp.inf)
    )


def components(distribution: Any) -> list[tuple[Array, Any]]:
    """A mixture's shares and parts. The list is empty for any other distribution."""
    from numpyro import distributions

    if isinstance(distribution, distributions.MixtureGeneral):
        parts = distribution.component_distributions
    elif isinstance(distribution, distributions.MixtureSameFamily):
        size, whole = distribution.mixture_size, distribution.component_distribution
        while isinstance(whole, distributions.ExpandedDistribution):
            whole = whole.base_dist
        parts = [_one_of(whole, i, size) for i in range(size)]
    else:
        return []
    shares: Any = distribution.mixing_distribution.probs
    return [(shares[i], part) for i, part in enumerate(parts)]


def _one_of(batch: Any, index: int, size: int) -> Any:
    """One member of a batch of distributions."""

    def member(value: Any) -> Any:
        if hasattr(value, "batch_shape"):
            return _one_of(value, index, size)
        return jnp.broadcast_to(value, size)[index] if jnp.ndim(value) else value

    names = inspect.signature(type(batch)).parameters.keys() - {"validate_args"}
    return type(batch)(**{k: member(getattr(batch, k)) for k in names}, validate_args=False)


def quadrature(distribution: Any, count: int) -> tuple[Array, Array]:
    """Points and probabilities: about `count` of them for each continuous component."""
    from numpyro import distributions

    if not isinstance(distribution, distributions.Distribution):
        raise TypeError(f"it returned {type(distribution).__name__}")
    if distribution.shape():
        raise TypeError(f"its distribution has the shape {distribution.shape()}")
    if isinstance(distribution, distributions.Delta):
        return jnp.reshape(distribution.v, 1), jnp.ones(1)
    if parts := components(distribution):
        rules = [(share, *quadrature(part, count)) for share, part in parts]
        masses = [share * weights for share, _, weights in rules]
        return jnp.concatenate([rule[1] for rule in rules]), jnp.concatenate(masses)
    if isinstance(distribution, distributions.TransformedDistribution):
        points, weights = quadrature(distribution.base_dist, count)
        for transform in distribution.transforms:
            points = jnp.asarray(transform(points))
        return points, weights
    if distribution.has_enumerate_support:
        points = distribution.enumerate_support()
        return points.astype(float), jnp.exp(distribution.log_prob(points))
    if distribution.is_discrete:
        raise TypeError(f"{type(distribution).__name__} has too many values to list")
    try:
        return _by_quantiles(distribution, count)
    except (NotImplementedError, ImportError):  # some quantile functions need another package
        return _by_density(distribution, count)
