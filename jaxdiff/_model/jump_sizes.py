"""Quadrature for a NumPyro distribution, differentiable in its parameters."""

import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import hermite_e, legendre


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


def without_wrappers(distribution: Any) -> Any:
    """`to_event` changes nothing of a law."""
    while type(distribution).__name__ == "Independent":
        distribution = distribution.base_dist
    return distribution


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


def _product(rules: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    points, masses = (
        jnp.stack(jnp.meshgrid(*each, indexing="ij"), axis=-1).reshape(-1, len(rules))
        for each in zip(*rules, strict=True)
    )
    return points, masses.prod(axis=1)


def vector_quadrature(distribution: Any, count: int) -> tuple[Array, Array]:
    """The same with a row for each point: for a law of vectors, or a list of independent laws."""
    from numpyro import distributions

    law = without_wrappers(distribution)
    if isinstance(law, list | tuple):
        if len(law) > 2:
            raise TypeError("more than two states can only jump by a normal law")
        return _product([quadrature(each, count // len(law)) for each in law])
    if not isinstance(law, distributions.Distribution) or not law.shape():
        return vector_quadrature([law], count)
    if len(law.shape()) > 1 or (size := law.shape()[0]) > 6:
        raise TypeError(f"its distribution has the shape {law.shape()}, and the limit is (6,)")
    if isinstance(law, distributions.TransformedDistribution):
        points, masses = vector_quadrature(law.base_dist, count)
        for transform in law.transforms:
            points = jnp.asarray(jax.vmap(transform)(points))
        return points, masses
    if isinstance(law, distributions.MultivariateNormal | distributions.Normal):
        z, weights = hermite_e.hermegauss(5 if size < 4 else 3)
        points, masses = _product([(jnp.asarray(z), jnp.asarray(weights / weights.sum()))] * size)
        if isinstance(law, distributions.Normal):
            return law.mean[None] + points * jnp.reshape(law.scale, (1, -1)), masses
        return law.mean[None] + points @ law.scale_tril.T, masses
    if isinstance(law, distributions.Delta):
        return law.mean[None], jnp.ones(1)
    if law.event_shape:
        raise TypeError(f"a {type(law).__name__} has no rule; give a list of independent laws")
    return vector_quadrature([_one_of(law, i, size) for i in range(size)], count)
