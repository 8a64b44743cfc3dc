"""A likelihood is a density bound to data. Its beliefs are what it knows of the state."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxdiff._model.diffusion import Diffusion
from jaxdiff._numerics import small
from jaxdiff._numerics.optimize.minimize import PATIENCE
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Count, Flag, Matrix, Nodes, Rows, Scalar, State, Tails, Vector


class Beliefs(NamedTuple):
    """A mixture of normal laws, or of points. The regime is that of the step up to the date."""

    chances: Float[Array, "*dates regimes parts"]
    means: Float[Array, "*dates regimes parts states"]
    covariances: Float[Array, "*dates regimes parts states states"] | None = None

    @classmethod
    def single(cls, means: Array, covariances: Array | None = None) -> "Beliefs":
        """With one law at each date."""
        laws = jax.tree.map(lambda v: v[:, None, None], (means, covariances))
        return cls(jnp.ones((len(means), 1, 1)), *laws)

    def at(self, dates: Any) -> "Beliefs":
        return jax.tree.map(lambda v: v[dates], self)

    def moments(self, *, by_regime: bool = False) -> tuple[Array, Array]:
        """The mean and the standard deviation of each state."""
        axes = (-2,) if by_regime else (-3, -2)
        shares = self.chances[..., None]
        shares /= shares.sum(axes, keepdims=True) + 1e-300
        first = self.means[..., :1, :1, :]  # so that a state which is seen comes out exactly
        mean = first + jnp.sum(shares * (self.means - first), axes, keepdims=True)
        squares = (self.means - mean) ** 2
        if self.covariances is not None:
            squares += jnp.maximum(jnp.diagonal(self.covariances, axis1=-2, axis2=-1), 0.0)
        return mean.squeeze(axes), jnp.sqrt(jnp.sum(shares * squares, axes))

    def draw(self, key: PRNGKeyArray, ends: np.ndarray) -> tuple[State, Count]:
        """At one date: a state between these ends, and a regime."""
        (first, second), (size,) = jax.random.split(key), self.means.shape[2:]
        place = draw_place(first, self.chances.ravel())
        state = self.means.reshape(-1, size)[place]
        if self.covariances is not None:
            root = jax.vmap(small.cholesky)(self.covariances.reshape(-1, size, size))[place]
            state += root @ jax.random.normal(second, (size,))
            state = jnp.clip(state, ends[0] + 1e-12, ends[1] - 1e-12)
        is_known = jnp.isfinite(self.chances.sum())
        return jnp.where(is_known, state, jnp.nan), place // self.chances.shape[1]


def draw_place(key: PRNGKeyArray, chances: Nodes) -> Count:
    place = jnp.searchsorted(jnp.cumsum(chances), jax.random.uniform(key, (1,)))[0]
    return jnp.minimum(place, chances.size - 1)


class Likelihood(eqx.Module):
    """The log-likelihood of one series, as a function of the model."""

    @property
    def patience(self) -> int:
        """How many Newton steps a search can afford."""
        return PATIENCE

    @property
    def fails_unresolved(self) -> bool:
        """Whether a search that fails where it is not resolved has failed for that reason."""
        return False

    @property
    def has_inner_search(self) -> bool:
        """Whether its total is NaN where a search of its own has failed."""
        return False

    @property
    def is_causal(self) -> bool:
        """Whether no later value reaches a date's belief, not even through the filter's layout."""
        return True

    def is_costly(self, model: Diffusion) -> bool:
        """Whether its Hessian is slow to compile and to run, as one through a filter's loop is."""
        return True

    @abc.abstractmethod
    def near(self, model: Diffusion) -> Self:
        """The same, with the work on the data done that serves all models near this one."""

    @abc.abstractmethod
    def total(self, model: Diffusion) -> Scalar:
        """The log-likelihood, or −inf for what cannot happen. It holds where `is_resolved` does."""

    @abc.abstractmethod
    def is_resolved(self, model: Diffusion) -> Flag:
        """Whether a table or grid behind `total` is fine enough for this model."""

    @abc.abstractmethod
    def is_possible(self, model: Diffusion) -> Flag:
        """Whether the model is valid, and could have made the data."""

    @abc.abstractmethod
    def terms(self, model: Diffusion) -> Rows:
        """Each date's log-density, given the dates before it."""

    @abc.abstractmethod
    def residuals(self, model: Diffusion) -> Tails:
        """Each date's probability below its value and above it, given the dates before it.

        Several series have an axis of their own before the last, with NaN for their gaps.
        """

    @abc.abstractmethod
    def score_products(self, model_at: Callable[[Vector], Diffusion], vector: Vector) -> Matrix:
        """The sum over the dates of the outer products of their scores."""

    @abc.abstractmethod
    def beliefs(self, model: Diffusion, *, smooth: bool) -> Beliefs:
        """At each date, given the dates up to it, or else all dates."""

    def predicted_means(self, model: Diffusion) -> Array | None:
        """Of each later date's series given the dates before it, if the filter has them."""
        return None

    def scores(self, model_at: Callable[[Vector], Diffusion], vector: Vector) -> Matrix:
        """The gradient of each of the `terms`."""
        return jax.jacfwd(lambda v: self.terms(model_at(v)))(vector)

    def jump_probabilities(self, model: Diffusion) -> Rows:
        """The chance that each step held a jump."""
        raise ModelError(
            "The chance of a jump needs a series that is seen exactly, and one regime."
        )

    def during(self, weights: Rows, model: Diffusion) -> Callable[[Diffusion], Scalar]:
        """The total of the `terms` that have the weight 1, for models near this one."""
        near = self.near(model)

        def total(model: Diffusion) -> Scalar:
            value = jnp.sum(jnp.where(weights > 0, near.terms(model), 0.0))
            return jnp.where(near.is_possible(model), value, -jnp.inf)

        return total

    def checked_total(self, model: Diffusion) -> Scalar:
        """`total`, or NaN where that would be wrong."""
        total = self.total(model)
        return jnp.where(self.is_resolved(model) | (total == -jnp.inf), total, jnp.nan)
