"""What the jumps of one step add to the state, as a mixture of normal laws.

The cases are no jump; one jump, by its time and its size; and each larger count. A case has the
mean and the covariance of all that it stands for. Higher levels have more cases.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.jumps import intensity_at, jump_points, jumping_places
from jaxdiff._model.structure.facts import smoothness_of
from jaxdiff._model.structure.traced import Structure, fact
from jaxdiff._model.structure.traits import Flags
from jaxdiff._model.vector import each_state, states_of
from jaxdiff._numerics import small
from jaxdiff._numerics.interval import Interval
from jaxdiff._runtime.shapes import Scalar, State
from jaxdiff._runtime.tracing.compiled import compiled

_MOST_JUMPS = 40  # in a step
_REACH = 1.8  # of the sizes' groups, in the inverse hyperbolic sine of standard deviations


class Cases(NamedTuple):
    chances: Float[Array, " cases"]
    means: Float[Array, "cases states"]
    covariances: Float[Array, "cases states states"]


class Resolution(NamedTuple):
    counts: int  # the last of which stands for all higher ones too
    times: int
    sizes: int  # along each state that jumps

    @classmethod
    def of(cls, process: Diffusion, level: int, logs: Flags, times: int = 1) -> "Resolution":
        """`logs` are the states that are taken in logarithms."""
        is_normal = _has_normal_jumps(process, logs)
        return cls(1 + 2 * level, times * level, 1 if is_normal else 3 + 3 * level)

    def cases(self, process: Diffusion) -> int:
        return self.counts + self.times * self.sizes ** len(jumping_places(process))

    @property
    def shares(self) -> np.ndarray:
        """Of the step, at which a jump may come: Gauss's two points for each group of times."""
        pair = 0.5 + np.array([-0.5, 0.5]) / 3**0.5
        return (np.arange(self.times)[:, None] + pair).ravel() / self.times


def jumps_in_logs(process: Diffusion, logs: Flags, x: State, t: Scalar) -> tuple[Array, Array]:
    """`jump_points`, with some of the states in logarithms."""
    sizes, masses = jump_points(process, x, t)

    def own(is_log: bool, pair: Array) -> Array:
        return jnp.log1p(jnp.maximum(pair[0] / pair[1], 1e-15 - 1)) if is_log else pair[0]

    return each_state(own, logs, jnp.stack(jnp.broadcast_arrays(sizes, x[None]))), masses


@functools.partial(compiled, optimise_after=None)
def _cumulants(process: Diffusion, logs: Flags) -> Array:
    ranges = states_of(process).values()
    x = each_state(Interval.constrain, ranges, jnp.linspace(1.3, 2.1, len(ranges)))
    sizes, masses = jumps_in_logs(process, logs, x, jnp.full((), 0.3))
    second, third, fourth = (masses @ (sizes - (masses @ sizes)[None]) ** k for k in (2, 3, 4))
    return jnp.stack([third * jnp.sqrt(second), fourth - 3 * second**2]) / (second**2 + 1e-40)[None]


@fact
def _has_normal_jumps(structure: Structure, logs: Flags) -> bool:
    if any(each.kinks.any() for each in smoothness_of(structure).jumps[1:]):
        return False
    return bool(np.abs(_cumulants(structure.arbitrary(), logs)).max() < 1e-6)


def _groups(sizes: Array, masses: Array, count: int) -> Float[Array, "groups points"]:
    """Each point's mass, shared among groups that overlap, so that their mixture is smooth."""
    centres, found = np.linspace(-_REACH, _REACH, count)[:, None], masses[None]
    for column in sizes.T if count > 1 else ():
        errors = column - masses @ column
        z = jnp.arcsinh(errors * jax.lax.rsqrt(masses @ errors**2 + 1e-300))
        shares = jax.nn.softmax(-(((z[None] - centres) * count / _REACH) ** 2) / 4, axis=0)
        found = (found[:, None] * shares[None]).reshape(-1, masses.size)
    return found


def _counts(expected: Scalar, most: int) -> Float[Array, "3 counts"]:
    """For each count up to `most` or more: its chance, and the count's mean and variance."""
    counts = np.arange(_MOST_JUMPS + 1.0)
    odds = counts * jnp.log(expected + 1e-100) - np.cumsum(np.log(np.maximum(counts, 1)))
    chances = jnp.exp(odds - jnp.where(expected < _MOST_JUMPS / 3, expected, jnp.nan))
    rest = jax.nn.softmax(odds[most:])
    mean, variance = rest @ counts[most:], rest @ counts[most:] ** 2 - (rest @ counts[most:]) ** 2
    fewer = jnp.stack([chances, counts, 0 * counts])[:, :most]
    return jnp.column_stack([fewer, jnp.stack([chances[most:].sum(), mean, variance])])


def jump_cases(
    process: Any,
    x: State,
    step: tuple[Scalar, Scalar],
    jumps: tuple[Array, Array],
    effects: Float[Array, "shares ends states"],
    resolution: Resolution,
) -> Cases:
    """For the step (t0, dt) from x. `effects` carry a jump from each of the `shares` to its end."""
    (t0, dt), (sizes, masses), width = step, jumps, effects.shape[1]
    rates = jax.vmap(lambda s: intensity_at(process, x, t0 + s * dt))(resolution.shares) + 1e-100
    groups = _groups(sizes[:, np.array(jumping_places(process))], masses, resolution.sizes) + 1e-100
    first, second = groups @ sizes, jnp.einsum("gp,pi,pj->gij", groups, sizes, sizes)

    # One jump: its mass and its first two moments, by (group of times, group of sizes).
    def by_group(values: Array) -> Array:
        values = jax.vmap(jnp.multiply)(rates / rates.sum(), values)
        return values.reshape(-1, 2, *values.shape[1:]).sum(axis=1).reshape(-1, *values.shape[2:])

    mass = by_group(jnp.tile(groups.sum(axis=1), (len(rates), 1)))
    first = by_group(jnp.sum(effects[:, None] * first[None, :, None], axis=3))
    second = by_group(
        small.product(small.product(effects[:, None], second[None]), effects.mT[:, None])
    )
    means, whole = first / mass[:, None], first.sum(axis=0)
    covariances = second / mass[:, None, None] - means[:, :, None] * means[:, None]

    chances, counts, variances = _counts(rates.mean() * dt, resolution.counts)
    square = jnp.outer(whole, whole)[None]
    several = counts[2:, None, None] * (second.sum(axis=0)[None] - square)
    several += variances[2:, None, None] * square
    return Cases(
        jnp.concatenate([chances[:1], chances[1] * mass, chances[2:]]),
        jnp.concatenate([jnp.zeros((1, width)), means, jnp.outer(counts[2:], whole)]),
        jnp.concatenate([jnp.zeros((1, width, width)), covariances, several]),
    )
