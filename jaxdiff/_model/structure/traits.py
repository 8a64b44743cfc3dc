"""How the states of a model act on each other, tried at arbitrary states and parameters.

Where its program may change its form at other states, whatever it reads there counts too.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._model.diffusion import POSITIVE, Diffusion
from jaxdiff._model.jumps import has_jumps, rates_at
from jaxdiff._model.measures import between_jumps
from jaxdiff._model.structure.facts import dependences, smoothness_of
from jaxdiff._model.structure.traced import Structure, fact
from jaxdiff._model.vector import (
    covariance_rate,
    drift_vector,
    each_state,
    has_several_states,
    states_of,
)
from jaxdiff._numerics import linalg, small
from jaxdiff._numerics.interval import Interval
from jaxdiff._numerics.optimize.minimize import with_jacobian
from jaxdiff._runtime.shapes import Floats, Real, Scalar, Square, State
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._runtime.tracing.precision import stop_gradient
from jaxdiff._runtime.tracing.smoothness import Entries

Flags = tuple[bool, ...]


@dataclasses.dataclass(frozen=True)
class Traits:
    proportional: Flags  # a positive state whose moves are in proportion to it, as a price's are
    nonstationary: Flags  # a state that has no stationary law at any parameters
    drift_sparsity: tuple[Flags, ...]  # whether the drift of state i depends on state j
    variance_sparsity: tuple[Flags, ...]  # whether its variance does
    matters: Flags  # whether any coefficient depends on a state, with positive ones in logarithms
    has_shock: Flags  # whether a state's own variance is anything but zero
    is_regular: bool  # or the covariance is singular
    is_hypoelliptic: bool  # whether the drift carries the shocks into every direction


def positive_states(model: Diffusion) -> Flags:
    return tuple(each == Interval(*POSITIVE) for each in states_of(model).values())


def from_logs(logs: Flags, y: Floats) -> Floats:
    return each_state(lambda is_log, v: jnp.exp(v) if is_log else v, logs, y)


def to_logs(logs: Flags, x: Floats) -> Floats:
    return each_state(lambda is_log, v: jnp.log(v) if is_log else v, logs, x)


def in_logs(model: Diffusion, logs: Flags, y: State, t: Real) -> tuple[State, Square]:
    """The drift and the covariance with some states in logarithms, by Itô's lemma."""
    x = from_logs(logs, y)
    scale = jnp.where(np.array(logs), x, 1.0)
    covariance = covariance_rate(model, x, t) / jnp.outer(scale, scale)
    return drift_vector(model, x, t) / scale - np.array(logs) * jnp.diagonal(
        covariance
    ) / 2, covariance


@functools.partial(compiled, optimise_after=None)
def _coefficients(model: Diffusion, lines: Floats) -> tuple[Array, Array, Array]:
    x = each_state(Interval.constrain, states_of(model).values(), lines)
    return x, *jax.vmap(lambda x: rates_at(model, x, 0.3))(x)


def _differ(values: np.ndarray) -> np.ndarray:
    """Whether each entry changes from the first of several points to any other."""
    size = np.abs(np.nan_to_num(values)).max(axis=0)
    return np.any(np.abs(values[1:] - values[:1]) > 1e-9 * size, axis=0)


def _unseen(entries: Entries) -> tuple[np.ndarray, np.ndarray]:
    """Whether row i may change its form with state j; and whether it reads j and may switch."""
    size = len(entries.reads)
    sets = entries.bends | entries.ends, np.where(entries.kinks, entries.reads, 0)
    rows = np.bitwise_or.reduce(np.reshape(sets, (2, size, -1)), axis=2)
    changes, reads = (rows[..., None] >> np.arange(size)) % 2 == 1
    return changes, reads


def _probed(model: Diffusion, moves: np.ndarray) -> tuple[Array, Array, Array]:
    """The coefficients as each state moves from a point, which is one where they are defined."""
    size = len(states_of(model))
    others = np.random.default_rng(0).normal(size=(64, size)) * np.geomspace(1, 1e3, 64)[:, None]
    for origin in np.linspace(-0.83, -0.41, size), *others:
        lines = origin + moves[:, None, None] * np.eye(size)[None]
        found = _coefficients(model, lines.reshape(-1, size))
        if all(np.isfinite(np.asarray(each)[0]).all() for each in found):
            break
    return found


def _has_full_rank(covariance: Any) -> np.bool_:
    sizes = np.linalg.eigvalsh(np.nan_to_num(covariance))
    return sizes[0] > 1e-13 * sizes[-1]


@fact
def traits(structure: Structure) -> Traits:
    model = structure.arbitrary()
    positive = np.array(positive_states(model))
    size, moves = positive.size, np.array([0, 1e-3, 0.9, -1.7, -6.0])
    found, known = _probed(model, moves), smoothness_of(structure)
    x, mean, covariance = (
        np.reshape(np.asarray(v), (moves.size, size, *v.shape[1:])) for v in found
    )

    def scaled(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the axes: move, the state that is moved, and the coefficient's own."""
        scale = np.where(logs, x, 1.0)
        spread = covariance / (scale[..., None] * scale[..., None, :])
        return mean / scale - logs * np.einsum("...ii->...i", spread) / 2, spread

    pull, spread = scaled(positive)
    (turns, pulls), (swells, stirs) = _unseen(known.drift), _unseen(known.diffusion)
    proportional = positive & ~np.einsum("iii->i", _differ(spread)) & ~swells.diagonal()
    # A price that scales its own coefficients has no effect on those of its logarithm.
    pulls, stirs = turns | pulls, swells | stirs & ~np.diag(proportional)
    matters = _differ(pull).any(axis=1) | _differ(spread).any(axis=(1, 2))
    matters |= (pulls | stirs).any(axis=0) | any(each.kinks.any() for each in known.jumps)
    pull, spread = scaled(proportional)
    drift_sparsity, variance_sparsity = _differ(pull).T, np.einsum("jii->ij", _differ(spread))
    # A direction in which the drift does not change has nothing to pull the state back.
    slopes = np.nan_to_num((pull[2] - pull[0]).T) * drift_sparsity
    slopes -= np.diag(pulls.diagonal() & ~drift_sparsity.diagonal()) * (abs(slopes).max() or 1)
    drift_sparsity, variance_sparsity = drift_sparsity | pulls, variance_sparsity | stirs
    sizes, directions = np.linalg.svd(
        np.linalg.matrix_power(slopes / (abs(slopes).max() or 1), size)
    )[1:]
    nonstationary = np.any(np.abs(directions[sizes < 1e-14]) > 1e-3, axis=0)
    may_switch = known.diffusion.kinks.any()
    has_shock = np.einsum("mjii->mji", covariance).any(axis=(0, 1)) | may_switch
    is_regular = _has_full_rank(spread[0, 0]) | may_switch
    jacobian = (mean[1] - mean[0]).T / (x[1] - x[0]).diagonal()
    powers = [np.linalg.matrix_power(jacobian / (abs(jacobian).max() or 1), k) for k in range(size)]
    is_hypoelliptic = _has_full_rank(sum(each @ covariance[0, 0] @ each.T for each in powers))

    def flags(values: Any) -> Any:
        return tuple(map(flags, values)) if values.ndim else bool(values)

    facts = proportional, nonstationary, drift_sparsity, variance_sparsity, matters, has_shock
    return Traits(*map(flags, (*facts, is_regular, is_hypoelliptic)))


def is_deterministic(process: Diffusion) -> bool:
    """Whether it is an ordinary differential equation."""
    may_be = not (has_jumps(process) or dependences(process).variance_parameters)
    return may_be and not any(traits(process).has_shock)


def is_singular(process: Diffusion) -> bool:
    """Whether it has fewer independent shocks than states."""
    if not has_several_states(process):
        return is_deterministic(process)
    return not traits(between_jumps(process)).is_regular


def point_of_rest(model: Diffusion, line: State, is_free: np.ndarray, t: Scalar) -> State:
    """Where the drift of the free states is zero, from a start in the unbounded coordinates."""
    ranges, frozen = states_of(model).values(), stop_gradient(model)
    reach = np.where([each.bounded for each in ranges], 1.0, 1e3)

    def pull(model: Diffusion, line: State) -> State:
        return is_free * drift_vector(model, each_state(Interval.constrain, ranges, line), t)

    def newton(_: int, state: tuple[State, Square]) -> tuple[State, Square]:
        value, slopes = with_jacobian(functools.partial(pull, frozen), state[0])
        inverse = linalg.inverse(slopes * is_free[None] + np.diag(1 - is_free - 1e-12))
        return state[0] - jnp.clip(jnp.nan_to_num(inverse @ value), -reach, reach), inverse

    line, inverse = stop_gradient(jax.lax.fori_loop(0, 20, newton, (line, jnp.eye(line.size))))
    has_arrived = jnp.abs(inverse @ pull(frozen, line)).max() < 1e-8
    # The point moves with the parameters. Each of these steps gives it one more derivative.
    inverse = jnp.where(has_arrived, inverse, 0.0)
    for _ in range(2):
        line -= small.apply(inverse, jnp.nan_to_num(pull(model, line)))
    return each_state(Interval.constrain, ranges, line)
