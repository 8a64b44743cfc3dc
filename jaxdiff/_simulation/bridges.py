"""Paths with both ends given. Each route returns the values between the ends, by (date, path)."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from jaxdiff._model.closed_forms import closed_forms, exact_law, is_valid
from jaxdiff._model.confined import confined
from jaxdiff._model.diffusion import Diffusion, domain, name_of, require_model
from jaxdiff._model.jumps import has_jumps
from jaxdiff._model.measures import require_no_vector_jumps
from jaxdiff._model.structure.facts import uses_time
from jaxdiff._model.structure.traits import from_logs, in_logs, positive_states, to_logs
from jaxdiff._model.system import lower
from jaxdiff._model.vector import contains, has_several_states, states_of
from jaxdiff._numerics import small
from jaxdiff._runtime.errors import DataError, ModelError, require_count
from jaxdiff._runtime.shapes import Floats, Nodes, Numbers, Scalar, State
from jaxdiff._runtime.tracing.batching import map_in_blocks
from jaxdiff._runtime.tracing.compiled import jitted
from jaxdiff._runtime.tracing.precision import as_float, require_x64
from jaxdiff._simulation.simulate import require_key
from jaxdiff._transitions.affine.coefficients import AffineProcess
from jaxdiff._transitions.affine.linear import linear_moments
from jaxdiff._transitions.exact.vector_normal import is_linear
from jaxdiff._transitions.grid import jump_grid
from jaxdiff._transitions.grid.backward import nodes_around
from jaxdiff._transitions.grid.grid import Cells

_CELLS = 384
_PROPOSALS = 64
_LEAST_STEPS = 32  # of Euler's scheme


class _Ends(NamedTuple):
    x0: Array
    x: Array
    dt: Scalar
    t0: Scalar
    n: int
    paths: int

    def steps(self, key: PRNGKeyArray) -> tuple[Array, Array]:
        """A key and a number for each step but the last, whose end is known."""
        return jax.random.split(key, self.n - 1), jnp.arange(self.n - 1)


def _by_law(model: Diffusion, key: PRNGKeyArray, ends: _Ends) -> Array:
    def step(x: Array, row: tuple[PRNGKeyArray, Array]) -> tuple[Array, Array]:
        key, k = row
        t = ends.t0 + k * ends.dt
        rest = exact_law(model, (ends.n - k - 1) * ends.dt, t + ends.dt)
        return (x := exact_law(model, ends.dt, t).between(rest, key, x, ends.x)), x

    return jax.lax.scan(step, jnp.full(ends.paths, ends.x0), ends.steps(key))[1]


def _linear(model: Diffusion, key: PRNGKeyArray, ends: _Ends) -> Array:
    form, terms, _ = AffineProcess.of(model)
    first, last = (to_logs(form.logs, x) for x in (ends.x0, ends.x))
    one = linear_moments(terms.drift, terms.covariance[:1], ends.dt)

    def step(y: Array, row: tuple[PRNGKeyArray, Array]) -> tuple[Array, Array]:
        key, k = row
        rest = linear_moments(terms.drift, terms.covariance[:1], (ends.n - k - 1) * ends.dt)
        shared = rest.slope @ one.covariance[0]
        gain = small.solve(one.then(rest).covariance[0], shared)[0]
        mean = jax.vmap(one.mean)(y)
        mean += (last[None] - jax.vmap(rest.mean)(mean)) @ gain
        root = small.cholesky(one.covariance[0] - shared.T @ gain)
        return (y := mean + jax.random.normal(key, y.shape) @ root.T), y

    paths = jax.lax.scan(step, jnp.tile(first, (ends.paths, 1)), ends.steps(key))[1]
    return from_logs(form.logs, paths)


def _on_grid(model: Diffusion, key: PRNGKeyArray, ends: _Ends) -> Array:
    """The grid's chain, with each move weighted by the chance of arriving from where it leads."""
    low, high, span = jnp.minimum(ends.x0, ends.x), jnp.maximum(ends.x0, ends.x), ends.n * ends.dt
    model = confined(model, low, high, span, ends.t0)
    nodes = nodes_around(model, low, high, span / (1 if has_jumps(model) else 2), ends.t0, _CELLS)
    lines = domain(model).unconstrain(jnp.stack([ends.x0, ends.x]))
    first, last = places = jnp.argmin(jnp.abs(nodes[None] - lines[:, None]), axis=1)
    nodes, rows = nodes.at[places].set(lines), np.arange(nodes.size)

    def moves_at(k: Array) -> Array:
        t = ends.t0 + (k + 0.5) * ends.dt
        down, up, _ = Cells.of(model, nodes, t).chain()
        generator = jump_grid.dense(down, up, jnp.zeros(()))
        if has_jumps(model):
            leaving = jnp.diag(jump_grid.intensity(model, nodes, t))
            generator += jump_grid.arrivals(model, nodes, t) - leaving
        return jnp.maximum(jump_grid.exponential(generator, ends.dt, 8), 0)

    shared = None if uses_time(model) else moves_at(jnp.zeros(()))

    def back(chances: Nodes, k: Array) -> tuple[Nodes, Nodes]:
        chances = (moves_at(k + 1) if shared is None else shared) @ chances
        return (chances := chances / chances.max()), chances

    def step(place: Array, row: tuple[PRNGKeyArray, Array, Nodes]) -> tuple[Array, Array]:
        key, k, chances = row
        sums = jnp.cumsum((moves_at(k) if shared is None else shared) * chances[None], axis=1)
        # Row i runs from i to i + 1, so that one search serves all paths.
        table = (rows[:, None] + sums / (sums[:, -1:] + 1e-300)).ravel()
        found = jnp.searchsorted(table, place + jax.random.uniform(key, place.shape))
        return (place := (found % nodes.size).astype(place.dtype)), place

    key, other = jax.random.split(key)
    keys, counts = ends.steps(key)
    arriving = jax.lax.scan(back, 1.0 * (rows == last), counts, reverse=True)[1]
    visited = jax.lax.scan(step, jnp.full(ends.paths, first), (keys, counts, arriving))[1]
    # One offset for a whole path spreads it over its cells, and leaves its moves as they are.
    offsets = jax.random.uniform(other, (1, ends.paths), minval=-0.5, maxval=0.5)
    return domain(model).constrain(jnp.interp(visited + offsets, 1.0 * rows, nodes))


def _by_resampling(model: Diffusion, key: PRNGKeyArray, ends: _Ends) -> Array:
    """Proposals that head straight for the end, one of which is kept by its Euler likelihood."""
    logs, parts = tuple(positive_states(model)), math.ceil(_LEAST_STEPS / ends.n)
    first, last, h = to_logs(logs, ends.x0), to_logs(logs, ends.x), ends.dt / parts
    count = ends.n * parts

    def step(y: State, row: tuple[Array, State]) -> tuple[State, tuple[State, Scalar]]:
        k, z = row
        mean, covariance = in_logs(model, logs, y, ends.t0 + k * h)
        root, left = small.cholesky(h * covariance), count - k
        move = (last - y) / left + jnp.sqrt(1 - 1 / left) * small.apply(root, z)
        error = move - h * mean
        # The determinants of the scheme and of the proposal cancel, but in the last step.
        own = jnp.where(left > 1, z @ z / 2, -jnp.log(jnp.diagonal(root)).sum())
        return y + move, (
            y + move,
            own - error @ small.solve(h * covariance, error[:, None])[0][:, 0] / 2,
        )

    def one(key: PRNGKeyArray) -> Array:
        key, choice = jax.random.split(key)
        shocks = jax.random.normal(key, (_PROPOSALS, count, first.size))
        paths, terms = jax.vmap(lambda z: jax.lax.scan(step, first, (jnp.arange(count), z))[1])(
            shocks
        )
        paths = from_logs(logs, paths)
        is_inside = contains(model, paths).all(axis=1) & jnp.isfinite(terms.sum(axis=1))
        kept = jax.random.categorical(choice, jnp.where(is_inside, terms.sum(axis=1), -jnp.inf))
        return jnp.where(is_inside.any(), paths[kept, parts - 1 : -1 : parts], jnp.nan)

    return map_in_blocks(one, jax.random.split(key, ends.paths), 32).swapaxes(0, 1)


@jitted
def _bridge(model: Diffusion, key: PRNGKeyArray, ends: _Ends) -> Array:
    if has_several_states(model):
        route = _linear if is_linear(model) else _by_resampling
    else:
        route = _by_law if closed_forms(model).law else _on_grid
    first, last = (jnp.broadcast_to(x, (1, ends.paths, *x.shape)) for x in (ends.x0, ends.x))
    inner = [route(model, key, ends)] if ends.n > 1 else []
    is_possible = contains(model, ends.x0) & contains(model, ends.x) & (ends.dt > 0)
    paths = jnp.concatenate([first, *inner, last]).swapaxes(0, 1)
    return jnp.where(is_possible & is_valid(model), paths, jnp.nan)


def bridge(
    model: Diffusion,
    key: PRNGKeyArray,
    x0: Numbers,
    x: Numbers,
    *,
    n: int,
    dt: Numbers,
    t0: Numbers = 0.0,
    paths: int | None = None,
) -> Floats:
    """Simulate paths that start at `x0` and end at `x`, after `n` steps.

    They are exact for a model whose law has a closed form, and for a linear one. Any other model
    with one state moves on a grid of 384 cells, which places each value to about a twentieth of
    the bridge's widest standard deviation. Any other with several states picks among 64 proposals
    on at least 32 Euler steps, and has that scheme's error.

    Args:
        model: With its parameter values. Of a `StateSpace` it is the process that counts.
        key: From `jax.random.key`.
        x0: The first value, or one for each state.
        x: The last value, likewise.
        n: The number of steps.
        dt: The length of each.
        t0: The time of the start.
        paths: How many independent paths.

    Returns:
        An array of the shape (n + 1,) or (paths, n + 1), with a last axis for several states. It
        is NaN for an end outside the domain.

    Example:
        >>> model = jd.CIR(0.5, 0.06, 0.15)
        >>> path = jd.bridge(model, jax.random.key(0), 0.03, 0.08, n=12, dt=1 / 12)
        >>> print(path.shape, path[0], path[-1])
        (13,) 0.03 0.08
    """
    require_x64()
    require_model(model, composite=True)
    process = lower(model).dynamics
    if lower(process).switches:
        raise ModelError(f"A bridge needs one regime, which {name_of(process)} has not.")
    require_no_vector_jumps(process, "A bridge")
    first, last, step, start = map(as_float, (x0, x, dt, t0))
    own = (len(states_of(process)),) * has_several_states(process)
    if (first.shape, last.shape, step.shape, start.shape) != (own, own, (), ()):
        raise DataError(
            f"x0 and x must each be one {'value of each state' if own else 'number'}, and dt and "
            "t0 one number. For many bridges, use jax.vmap."
        )
    n = require_count("n", n, 10**5)
    count = 1 if paths is None else require_count("paths", paths, 10**9 // n)
    found = _bridge(process, require_key(key), _Ends(first, last, step, start, n, count))
    return found[0] if paths is None else found
