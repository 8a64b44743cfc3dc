"""Prices by simulation."""

from __future__ import annotations

import functools
from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from jaxdiff._model.confined import confined
from jaxdiff._model.diffusion import Diffusion, domain
from jaxdiff._model.structure.traits import from_logs, to_logs, traits
from jaxdiff._model.vector import has_several_states, short_rate, short_rates
from jaxdiff._numerics import linalg
from jaxdiff._runtime.errors import require_count, require_seed
from jaxdiff._runtime.shapes import Floats, Scalar, State, Vector
from jaxdiff._simulation import schemes, vector_paths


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


class _Dynamics(NamedTuple):
    """Each function takes all paths, in the coordinates in which they move."""

    start: Array
    move: Callable[[PRNGKeyArray, Floats, Scalar, Scalar], Floats]  # from a time, over a step
    rate: Callable[[Floats, Scalar], Floats]
    states: Callable[[Floats], Floats]


def _one_state(model: Diffusion, r0: Scalar, horizon: Scalar, t0: Scalar) -> _Dynamics:
    process = confined(model, r0, r0, horizon, t0)

    def inside(x: Floats) -> Floats:
        return jnp.clip(x, domain(process).lower, domain(process).upper)

    def move(key: PRNGKeyArray, x: Floats, t: Scalar, h: Scalar) -> Floats:
        def one(x: Floats, z: Array, key: PRNGKeyArray) -> Array:
            return schemes.advance(process, "taylor1.5", key, x, t, h, z)

        pairs, (brownian, poisson) = len(x) // 2, jax.random.split(key)
        z, keys = jax.random.normal(brownian, (2, pairs)), jax.random.split(poisson, pairs)
        return jax.vmap(one, (0, 1, 0))(x, jnp.hstack([z, -z]), jnp.concatenate([keys, keys]))

    return _Dynamics(r0, move, lambda x, t: short_rates(model, inside(x), t), inside)


def _several_states(model: Diffusion, x0: State, horizon: Scalar, t0: Scalar) -> _Dynamics:
    logs = traits(model).proportional

    def move(key: PRNGKeyArray, y: Floats, t: Scalar, h: Scalar) -> Floats:
        z = jax.random.normal(key, (len(y) // 2, x0.size))
        each = jax.vmap(lambda y, z: vector_paths.substep(model, y, t, h, z))
        return each(y, jnp.vstack([z, -z]))

    def rate(y: Floats, t: Scalar) -> Floats:
        return jax.vmap(lambda x: short_rate(model, x, t))(from_logs(logs, y))

    return _Dynamics(to_logs(logs, x0), move, rate, functools.partial(from_logs, logs))


def antithetic_mean(values: Vector) -> Array:
    """With its standard error. The second half of the values mirrors the first."""
    pairs = values.reshape(2, -1).mean(0)
    return jnp.stack([pairs.mean(), jax.lax.stop_gradient(pairs).std(ddof=1) / pairs.size**0.5])


class Paths(NamedTuple):
    """At one time. Their second half is antithetic to the first."""

    method: MonteCarlo
    dynamics: _Dynamics
    y: Array
    t: Scalar
    interest: Array  # since the start

    @classmethod
    def of(
        cls, method: MonteCarlo, model: Diffusion, x0: Floats, horizon: Scalar, t0: Scalar
    ) -> Paths:
        build = _several_states if has_several_states(model) else _one_state
        dynamics, count = build(model, x0, horizon, t0), method.paths // 2 * 2
        return cls(
            method,
            dynamics,
            jnp.broadcast_to(dynamics.start, (count, *x0.shape)),
            t0,
            jnp.zeros(count),
        )

    @property
    def states(self) -> Floats:
        return self.dynamics.states(self.y)

    def after(self, wait: Scalar, key: PRNGKeyArray | None = None, steps: int = 0) -> Paths:
        steps, (_, move, rate, _) = steps or self.method.steps, self.dynamics
        h = jnp.maximum(wait, 1e-12) / steps

        @jax.checkpoint
        def step(state: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[Any, None]:
            (y, total), (i, key) = state, row
            y = move(key, y, self.t + i * h, h)
            return (y, total + rate(y, self.t + (i + 1) * h)), None

        keys = jax.random.split(jax.random.key(self.method.seed) if key is None else key, steps)
        first, end = rate(self.y, self.t), self.t + steps * h
        y, total = jax.lax.scan(step, (self.y, first), (jnp.arange(steps), keys))[0]
        interest = self.interest + h * (total - (first + rate(y, end)) / 2)
        return self._replace(y=y, t=end, interest=interest)

    def value(self, payoff: Floats) -> Array:
        """Today, with its standard error."""
        return antithetic_mean(jnp.exp(-self.interest) * payoff)

    def exercised(self, waits: Vector, amounts: Vector) -> Floats:
        """What each path then gets, where a regression on its states expects a gain.

        This is Longstaff and Schwartz's (2001) rule, which needs no formula for bonds.
        """
        steps = max(self.method.steps // max(waits.size - 1, 1), 8)

        def pay(state: tuple[Array, ...], row: tuple[Array, ...]) -> tuple[Any, Array]:
            y, t, interest = state
            later = self._replace(y=y, t=t, interest=interest).after(row[0], row[1], steps)
            return (later.y, later.t, later.interest), jnp.exp(-later.interest)

        keys = jax.random.split(
            jax.random.fold_in(jax.random.key(self.method.seed), 2**31), waits.size
        )
        start = self.y, self.t, 0 * self.interest
        paid = amounts @ jax.lax.scan(pay, start, (jnp.diff(waits, prepend=0), keys))[1]
        y = jax.lax.stop_gradient(self.y.reshape(len(self.y), -1))
        y = jnp.column_stack([jnp.ones(len(y)), (y - y.mean(0)[None]) / (y.std(0)[None] + 1e-100)])
        powers = combinations_with_replacement(range(y.shape[1]), 3 if y.shape[1] < 6 else 2)
        basis = y[:, np.array(list(powers))].prod(axis=2)
        gram = basis.T @ basis + 1e-6 * jnp.eye(basis.shape[1])
        return jnp.where(basis @ (linalg.inverse(gram) @ (paid @ basis)) > 0, paid, 0.0)
