"""What is known of the state at each date. Every filter gives this, and forecasts start from it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxdiff._numerics import small
from jaxdiff._runtime.shapes import Count, Nodes, State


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
