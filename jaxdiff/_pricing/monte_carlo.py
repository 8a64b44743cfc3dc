"""Prices by simulation."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PRNGKeyArray

from jaxdiff._errors import require_count, require_seed
from jaxdiff._models.confined import confined
from jaxdiff._models.diffusion import Diffusion, domain
from jaxdiff._shapes import Floats, Scalar
from jaxdiff._simulation import schemes


class MonteCarlo(eqx.Module):
    """Price by antithetic pairs of paths of the order 1.5 Taylor scheme.

    Args:
        paths: How many in all. The standard error falls with the square root.
        steps: For each path. The bias, which that error leaves out, falls with their square.
        seed: Of the random numbers.
    """

    paths: int = eqx.field(static=True, default=20_000)
    steps: int = eqx.field(static=True, default=256)
    seed: int = eqx.field(static=True, default=0)

    def __check_init__(self) -> None:
        require_count("paths", self.paths, 10**7, least=4)
        require_count("steps", self.steps, 10**5)
        require_seed(self.seed)

    def _discounted(
        self,
        model: Diffusion,
        payoff: Callable[[Floats], Floats],
        r0: Scalar,
        horizon: Scalar,
        t0: Scalar,
    ) -> Array:
        """The mean of the discounted payoff, and its standard error."""
        h, pairs = jnp.maximum(horizon, 1e-12) / self.steps, self.paths // 2
        model = confined(model, r0, r0, horizon, t0)
        ends = domain(model).lower, domain(model).upper

        @jax.checkpoint
        def step(
            state: tuple[Array, Array], row: tuple[Array, Array]
        ) -> tuple[tuple[Array, Array], None]:
            (x, total), (i, key) = state, row
            brownian, poisson = jax.random.split(key)
            z, keys = jax.random.normal(brownian, (2, pairs)), jax.random.split(poisson, pairs)

            def move(x: Floats, z: Array, key: PRNGKeyArray) -> Array:
                return schemes.advance(model, "taylor1.5", key, x, t0 + i * h, h, z)

            x = jax.vmap(move, (0, 1, 0))(x, jnp.hstack([z, -z]), jnp.concatenate([keys, keys]))
            return (x, total + jnp.clip(x, *ends)), None

        start = jnp.full(2 * pairs, r0)
        rows = jnp.arange(self.steps), jax.random.split(jax.random.key(self.seed), self.steps)
        x, total = jax.lax.scan(step, (start, start), rows)[0]
        end = jnp.clip(x, *ends)
        values = (jnp.exp(-h * (total - (r0 + end) / 2)) * payoff(end)).reshape(2, pairs).mean(0)
        error = jax.lax.stop_gradient(values).std(ddof=1) / pairs**0.5
        return jnp.stack([values.mean(), error])
