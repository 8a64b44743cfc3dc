"""The mean of a likelihood over standard normal effects, by Laplace's method or by quadrature.

Derivatives in the effects are differences. So a likelihood is compiled only with its first
derivatives, where Laplace's method would otherwise take its third.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.hermite_e import hermegauss

from jaxdiff._numerics import small
from jaxdiff._runtime.shapes import Count, Flag, Matrix, Scalar, Vector

LogLikelihood = Callable[[Vector], Scalar]
_STEP = 0.03  # of a difference, in standard deviations
_MOST_STEPS = 80
_LONGEST = 2.0  # step of the search, in the effects' own standard deviations


class Around(NamedTuple):
    """A normal law near that of the effects given the data."""

    centre: Vector
    root: Matrix

    def values(self, likelihood: LogLikelihood, points: np.ndarray) -> Array:
        """The logarithm of the integrand, at points in the units of this law."""
        effects = self.centre[None] + points @ self.root.T
        return jax.vmap(likelihood)(effects) - jnp.sum(effects**2, axis=1) / 2

    def then(self, shift: Vector, covariance: Matrix) -> "Around":
        root = small.product(self.root, small.cholesky(covariance))
        return Around(self.centre + small.apply(self.root, shift), root)

    @property
    def log_volume(self) -> Scalar:
        return jnp.log(jnp.diagonal(self.root)).sum()


def _stencil(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points, and the weights that give the slope and the curvature from the values there."""
    pairs = list(itertools.combinations_with_replacement(range(size), 2))
    ways = np.array([np.isin(np.arange(size), pair) for pair in pairs], float)
    points = _STEP * np.vstack([np.zeros(size), ways, -ways])
    squares = [points[:, i] * points[:, j] / (1 + (i == j)) for i, j in pairs]
    even = np.linalg.pinv(np.column_stack([np.ones(len(points)), *squares]))[1:]
    bend = np.zeros((size, size, len(points)))
    for (i, j), weights in zip(pairs, even, strict=True):
        bend[i, j] = bend[j, i] = weights
    return points, np.linalg.pinv(points), bend


def _parabola(likelihood: LogLikelihood, law: Around) -> tuple[Scalar, Vector, Matrix]:
    """The value, the slope and the precision at the centre."""
    points, slope, bend = _stencil(law.centre.size)
    values = law.values(likelihood, points)
    rises = values - values[0]
    return values[0], slope @ rises, -bend @ rises


class _Search(NamedTuple):
    law: Around  # which is to be tried
    last: Vector  # the centre that was accepted last, and the value there
    value: Scalar
    steps: Count
    has_arrived: Flag


def mode(likelihood: LogLikelihood, size: int) -> Around:
    """By Newton's method, of a likelihood that has no derivatives. It is NaN if that fails."""
    identity = jnp.eye(size)

    def advance(search: _Search) -> _Search:
        law = search.law
        value, slope, precision = _parabola(likelihood, law)
        is_convex = jnp.all(small.solve(precision, identity[:, :0])[1] > 0)
        sizes = jnp.diag(jnp.abs(precision).sum(axis=1) + 1e-3)
        covariance = small.solve(jnp.where(is_convex, precision, sizes), identity)[0]
        shift = small.apply(covariance, slope)
        length = jnp.linalg.norm(small.apply(law.root, shift))
        further = law.then(shift * jnp.minimum(1, _LONGEST / length), covariance)
        is_finite = jnp.isfinite(value + precision.sum())
        back = Around((law.centre + search.last) / 2, law.root * jnp.where(is_finite, 1, 0.5))
        is_better = is_finite & (value > search.value - 1e-3)
        # A search that is still going by then has met the likelihood's own rounding error.
        is_flat = shift @ slope < jnp.where(search.steps < 20, 1e-9, 1e-5)
        is_there = is_convex & is_flat & (jnp.abs(precision - identity).max() < 0.05)
        kept: Any = jax.tree.map(
            lambda new, old: jnp.where(is_better, new, old),
            (further, law.centre, value),
            (back, search.last, search.value),
        )
        return _Search._make([*kept, search.steps + 1, is_better & is_there])

    zero, no = jnp.zeros(size), jnp.array(False)
    end = jax.lax.while_loop(
        lambda search: ~search.has_arrived & (search.steps < _MOST_STEPS),
        advance,
        _Search(Around(zero, identity), zero, jnp.array(-jnp.inf), jnp.array(0), no),
    )
    return jax.tree.map(lambda v: jnp.where(end.has_arrived, v, jnp.nan), end.law)


def _by_laplace(likelihood: LogLikelihood, law: Around) -> tuple[Around, Scalar]:
    value, slope, precision = _parabola(likelihood, law)
    covariance = small.solve(precision, jnp.eye(slope.size))[0]
    better = law.then(shift := small.apply(covariance, slope), covariance)
    return better, value + shift @ slope / 2 + better.log_volume


def _by_quadrature(likelihood: LogLikelihood, law: Around, nodes: int) -> tuple[Around, Scalar]:
    """Gauss and Hermite's rule, and the law with the moments that it finds."""
    line, masses = hermegauss(nodes)
    places = np.array(list(itertools.product(range(nodes), repeat=law.centre.size)))
    points, logs = line[places], (np.log(masses / masses.sum()) + line**2 / 2)[places].sum(axis=1)
    values = law.values(likelihood, points) + logs
    values = jnp.where(jnp.isnan(values) & (np.abs(points).max(axis=1) > 3), -jnp.inf, values)
    shares = jax.nn.softmax(values)
    away = points - (mean := shares @ points)[None]
    better = law.then(mean, (shares[:, None] * away).T @ away)
    return better, jax.nn.logsumexp(values) + law.log_volume


def log_mean(likelihood: LogLikelihood, start: Around, nodes: int) -> Scalar:
    """With so many nodes for each effect, of which one is Laplace's method.

    The `start` has no derivatives. A first pass gives the nodes theirs.
    """

    def once(law: Around, _: None) -> tuple[Around, Scalar]:
        return (
            _by_laplace(likelihood, law) if nodes == 1 else _by_quadrature(likelihood, law, nodes)
        )

    return jax.lax.scan(once, start, length=2)[1][1]
