"""Prices by simulation."""

from __future__ import annotations

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PRNGKeyArray

from jaxdiff._model.confined import confined
from jaxdiff._model.diffusion import Diffusion, domain
from jaxdiff._model.structure.traits import from_logs, to_logs, traits
from jaxdiff._model.vector import short_rate, short_rates
from jaxdiff._runtime.errors import require_count, require_seed
from jaxdiff._runtime.shapes import Floats, Scalar, State
from jaxdiff._simulation import schemes, vector_paths


def _mean_of_pairs(values: Floats) -> Array:
    """With its standard error. The second half of the values is antithetic to the first."""
    means = values.reshape(2, -1).mean(0)
    return jnp.stack([means.mean(), jax.lax.stop_gradient(means).std(ddof=1) / means.size**0.5])


class MonteCarlo(eqx.Module):
    """Price by antithetic pairs of paths of the order 1.5 Taylor scheme.

    Several states move by the scheme of `simulate`, whose bias falls only with the steps.

    Args:
        paths: The number of paths. The standard error falls with its square root.
        steps: The number of steps in each path. The bias, which that error leaves out, falls with
            its square.
        seed: The seed of the random numbers.

    Example:
        >>> model, method = jd.Vasicek(0.5, 0.05, 0.02), jd.MonteCarlo(paths=4000)
        >>> round(float(jd.bond_price(model, 0.05, 5.0, method=method)), 2)
        0.78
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
        rates = functools.partial(short_rates, model)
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
            return (x, total + rates(jnp.clip(x, *ends), t0 + (i + 1) * h)), None

        start = jnp.full(2 * pairs, r0)
        rows = jnp.arange(self.steps), jax.random.split(jax.random.key(self.seed), self.steps)
        first = rates(start, t0)
        x, total = jax.lax.scan(step, (start, first), rows)[0]
        end = jnp.clip(x, *ends)
        interest = h * (total - (first + rates(end, t0 + self.steps * h)) / 2)
        return _mean_of_pairs(jnp.exp(-interest) * payoff(end))

    def _vector_bond(self, model: Diffusion, x0: State, horizon: Scalar, t0: Scalar) -> Array:
        """As `_discounted`, for several states and the payoff 1."""
        h, pairs = jnp.maximum(horizon, 1e-12) / self.steps, self.paths // 2
        logs = traits(model).proportional

        def move(y: State, t: Scalar, z: State) -> tuple[State, Scalar]:
            new = vector_paths.substep(model, y, t, h, z)
            ends = (short_rate(model, from_logs(logs, v), s) for v, s in ((y, t), (new, t + h)))
            return new, h * sum(ends, jnp.zeros(())) / 2

        @jax.checkpoint
        def step(
            state: tuple[Array, Array], row: tuple[Array, Array]
        ) -> tuple[tuple[Array, Array], None]:
            z = jax.random.normal(row[1], (pairs, x0.size))
            y, interest = jax.vmap(move, (0, None, 0))(
                state[0], t0 + row[0] * h, jnp.vstack([z, -z])
            )
            return (y, state[1] + interest), None

        start = jnp.tile(to_logs(logs, x0), (2 * pairs, 1)), jnp.zeros(2 * pairs)
        rows = jnp.arange(self.steps), jax.random.split(jax.random.key(self.seed), self.steps)
        return _mean_of_pairs(jnp.exp(-jax.lax.scan(step, start, rows)[0][1]))
