"""Prices by simulation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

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

# Each takes the states of all paths.
Move = Callable[[PRNGKeyArray, Floats, Scalar, Scalar], Floats]  # from a time, over a step
Rate = Callable[[Floats, Scalar], Floats]
Payoff = Callable[[Floats], Floats]
Span = tuple[Scalar, Scalar]  # the start and the length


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

    def _mean(self, move: Move, rate: Rate, payoff: Payoff, start: Array, span: Span) -> Array:
        """Of the discounted payoff, with its standard error.

        The second half of the paths is antithetic to the first.
        """
        t0, h = span[0], jnp.maximum(span[1], 1e-12) / self.steps

        @jax.checkpoint
        def step(state: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[Any, None]:
            (x, total), (i, key) = state, row
            x = move(key, x, t0 + i * h, h)
            return (x, total + rate(x, t0 + (i + 1) * h)), None

        x = jnp.broadcast_to(start, (self.paths // 2 * 2, *start.shape))
        rows = jnp.arange(self.steps), jax.random.split(jax.random.key(self.seed), self.steps)
        first = rate(x, t0)
        x, total = jax.lax.scan(step, (x, first), rows)[0]
        interest = h * (total - (first + rate(x, t0 + self.steps * h)) / 2)
        pairs = (jnp.exp(-interest) * payoff(x)).reshape(2, -1).mean(0)
        return jnp.stack([pairs.mean(), jax.lax.stop_gradient(pairs).std(ddof=1) / pairs.size**0.5])

    def _discounted(
        self, model: Diffusion, payoff: Payoff, r0: Scalar, horizon: Scalar, t0: Scalar
    ) -> Array:
        process = confined(model, r0, r0, horizon, t0)

        def inside(x: Floats) -> Floats:
            return jnp.clip(x, domain(process).lower, domain(process).upper)

        def move(key: PRNGKeyArray, x: Floats, t: Scalar, h: Scalar) -> Floats:
            def one(x: Floats, z: Array, key: PRNGKeyArray) -> Array:
                return schemes.advance(process, "taylor1.5", key, x, t, h, z)

            pairs, (brownian, poisson) = len(x) // 2, jax.random.split(key)
            z, keys = jax.random.normal(brownian, (2, pairs)), jax.random.split(poisson, pairs)
            return jax.vmap(one, (0, 1, 0))(x, jnp.hstack([z, -z]), jnp.concatenate([keys, keys]))

        def rate(x: Floats, t: Scalar) -> Floats:
            return short_rates(model, inside(x), t)

        return self._mean(move, rate, lambda x: payoff(inside(x)), r0, (t0, horizon))

    def _vector_bond(self, model: Diffusion, x0: State, horizon: Scalar, t0: Scalar) -> Array:
        logs = traits(model).proportional

        def move(key: PRNGKeyArray, y: Floats, t: Scalar, h: Scalar) -> Floats:
            z = jax.random.normal(key, (len(y) // 2, x0.size))
            each = jax.vmap(lambda y, z: vector_paths.substep(model, y, t, h, z))
            return each(y, jnp.vstack([z, -z]))

        def rate(y: Floats, t: Scalar) -> Floats:
            return jax.vmap(lambda x: short_rate(model, x, t))(from_logs(logs, y))

        return self._mean(move, rate, lambda _: jnp.ones(()), to_logs(logs, x0), (t0, horizon))
