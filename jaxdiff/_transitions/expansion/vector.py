"""The expansion for several states: at single transitions, or from one table for a whole series."""

import functools
import itertools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.polynomial import hermite_e

from jaxdiff._data.series import Transitions
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.structure.facts import may_be_undefined, uses_time
from jaxdiff._model.structure.traits import from_logs, in_logs, positive_states, to_logs, traits
from jaxdiff._model.vector import ends_of, is_defined, states_of
from jaxdiff._numerics import chebyshev, small
from jaxdiff._numerics.quadrature import gauss_legendre
from jaxdiff._runtime.shapes import Flag, Rows, Scalar, State, Steps
from jaxdiff._runtime.tracing.batching import in_blocks
from jaxdiff._runtime.tracing.precision import stop_gradient
from jaxdiff._transitions.expansion import near_zero, vector_series
from jaxdiff._transitions.statistics import SufficientStatistics

_TOLERANCE = 0.01
_NODES = 40


def highest_order(model: Diffusion) -> int:
    return {1: 4, 2: 4, 3: 3}.get(len(states_of(model)), 1)


def _axes(model: Diffusion) -> tuple[int, ...]:
    """Those on which the coefficients depend. Time comes after the states."""
    return tuple(np.flatnonzero([*traits(model).matters, uses_time(model)]).tolist())


@functools.cache
def _stencil(size: int, order: int, axes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Points around 0, and the matrix from a function's values there to its Taylor coefficients."""
    ring = vector_series.algebra(size, order)
    z = chebyshev.nodes(ring.top + (2 if len(axes) < 3 else 0))
    inverse = np.linalg.inv(np.vander(z, increasing=True))
    choices = np.array(list(itertools.product(range(z.size), repeat=len(axes))), int)
    points, matrix = np.zeros((len(choices), size + 1)), np.ones((ring.count, len(choices)))
    for axis in range(size + 1):
        powers = ring.powers[:, axis]
        if axis in axes:
            points[:, axis] = z[choices[:, axes.index(axis)]]
            matrix *= inverse[np.minimum(powers, z.size - 1)][:, choices[:, axes.index(axis)]]
        else:
            matrix *= (powers == 0)[:, None]
    return points, np.vstack([matrix * (ring.weights <= ring.top - 2)[:, None], 0 * matrix[:1]])


def _room(model: Diffusion, y: State, radius: State, t: Scalar) -> Scalar:
    """The share of a radius that stays a third of the way to where the coefficients end."""
    model, y, radius, t = stop_gradient((model, y, radius, t))
    logs, shares = positive_states(model), 0.5 ** jnp.arange(12)
    moves = 3 * radius.size * jnp.concatenate([jnp.diag(radius), -jnp.diag(radius)])

    def fits(share: Scalar) -> Array:
        points = from_logs(logs, y[None] + share * moves)
        return jax.vmap(lambda x: is_defined(model, x, t))(points).all()

    return jnp.max(jnp.where(jax.vmap(fits)(shares), shares, shares[-1]))


def series_at(
    model: Diffusion, order: int, y0: Array, dt: Rows, t0: Rows
) -> Float[Array, "points monomials"]:
    """The coefficients of S from each starting point, with positive states in logarithms."""
    logs, axes, size = positive_states(model), _axes(model), y0.shape[1]
    ring, (points, to_taylor) = vector_series.algebra(size, order), _stencil(size, order, axes)
    lower, upper = np.where(logs, [[-np.inf], [np.inf]], ends_of(model))

    def taylor(y: State, dt: Scalar, t: Scalar) -> tuple[Array, Array]:
        # A few deviations wide: then rounding is harmless in every coefficient that matters.
        radius = 2 * jnp.sqrt(jnp.diagonal(in_logs(model, logs, y, t)[1]) * dt)
        radius = jnp.minimum(
            radius, jnp.where(np.array(logs), 0.5, jnp.minimum(y - lower, upper - y) / 3)
        )
        if may_be_undefined(model):
            radius *= _room(model, y, radius, t)
        radius = stop_gradient(jnp.append(radius, dt))
        around = jnp.append(y, t)[None] + radius[None] * points
        values = jax.vmap(lambda p: in_logs(model, logs, p[:-1], p[-1]))(around)
        matrix = to_taylor * jnp.append(jnp.exp(-ring.powers @ jnp.log(radius)), 0.0)[:, None]
        return jnp.tensordot(values[0], matrix, (0, 1)), jnp.tensordot(values[1], matrix, (0, 1))

    return vector_series.solve(ring, axes, *jax.vmap(taylor, out_axes=-1)(y0, dt, t0)).T


def _by_rows(
    read: Callable[..., Array],
    model: Diffusion,
    order: int,
    x: Array,
    x0: Array,
    dt: Steps,
    t0: Steps,
) -> Array:
    logs, steps = positive_states(model), [jnp.broadcast_to(v, len(x)) for v in (dt, t0)]

    def block(y: Array, y0: Array, dt: Rows, t0: Rows) -> Array:
        return read(series_at(model, order, y0, dt, t0), y, y0, dt, t0)

    return in_blocks(block, (to_logs(logs, x), to_logs(logs, x0), *steps), 64)


def _from_a_table(
    model: Diffusion, order: int, y0: Array, dt: Steps, is_used: Flag
) -> Float[Array, "rows monomials"]:
    """`series_at`, for a model whose coefficients depend on one state alone."""
    (axis,), still = _axes(model), stop_gradient(y0)
    low, high = (
        f(still[:, axis], where=is_used, initial=v) for f, v in ((jnp.min, 1e9), (jnp.max, -1e9))
    )
    centre, half = (high + low) / 2, jnp.abs(high - low) / 2 + 1e-9
    points = (
        jnp.tile(still[0], (_NODES, 1)).at[:, axis].set(centre + half * chebyshev.nodes(_NODES))
    )
    table = series_at(model, order, points, jnp.full(_NODES, jnp.mean(dt)), jnp.zeros(_NODES))
    return chebyshev.basis(jnp.clip((y0[:, axis] - centre) / half, -1, 1), _NODES) @ table


def log_density(
    model: Diffusion,
    order: int,
    x: Array,
    x0: Array,
    dt: Steps,
    t0: Steps,
    *,
    are_one_series: bool = False,
) -> Rows:
    """Rows of one series may share a table."""
    size, logs = x.shape[1], np.array(positive_states(model), float)

    def read(series: Array, y: Array, y0: Array, dt: Rows, _: Rows) -> Rows:
        terms = series * vector_series.algebra(size, order).monomials(y - y0, dt)
        return terms.sum(1) - size / 2 * jnp.log(dt) - y @ logs

    if are_one_series and len(_axes(model)) == 1 and not uses_time(model) and len(x) > 4 * _NODES:
        y, y0 = (to_logs(positive_states(model), v) for v in (x, x0))
        is_used = ~near_zero.are_near_zero(model, order, x0, x0, dt, t0)
        values = read(_from_a_table(model, order, y0, dt, is_used), y, y0, dt + 0 * y[:, 0], t0)
    else:
        values = _by_rows(read, model, order, x, x0, dt, t0)
    if not near_zero.may_near_zero(model).any():
        return values
    is_near = near_zero.are_near_zero(model, order, x, x0, dt, t0)
    return jnp.where(is_near, near_zero.log_density(model, x, x0, dt, t0), values)


def tails(
    model: Diffusion, order: int, x: Array, x0: Array, dt: Steps, t0: Steps
) -> Float[Array, "rows states 2"]:
    """Each state's own, by quadrature over the others around Euler's law."""
    size, logs = x.shape[1], positive_states(model)
    ring, (z, weights) = vector_series.algebra(size, order), hermite_e.hermegauss(7)
    others = np.array(list(itertools.product(range(z.size), repeat=size - 1)), int)
    across, masses = z[others], np.prod(weights[others], axis=1)

    def one(series: Array, y: State, y0: State, dt: Scalar, t0: Scalar) -> Array:
        mean, covariance = (v * dt for v in in_logs(model, logs, y0, t0))

        def of_state(first: Array) -> Array:
            root = small.cholesky(covariance[first][:, first])
            split = (y - y0 - mean)[first[0]] / root[0, 0]
            ends = jnp.stack([jnp.minimum(split - 2, -6.0), split, jnp.maximum(split + 2, 6.0)])
            along, widths = gauss_legendre(ends[:-1], ends[1:], 20)
            points = jnp.column_stack(
                [jnp.repeat(along.ravel(), len(across)), jnp.tile(across, (along.size, 1))]
            )
            h = mean[None] + (points @ root.T)[:, jnp.argsort(first)]
            squares = jnp.sum(points**2, axis=1)
            value = (
                ring.monomials(h, dt) @ series
                + jnp.log(jnp.diagonal(root) * (2 * math.pi / dt) ** 0.5).sum()
            )
            # Far out a polynomial may turn upward, where the density itself does not.
            excess = jnp.minimum(value + squares / 2, 2 + squares / 4).reshape(*along.shape, -1)
            sides = jnp.sum(widths * jnp.exp(-(along**2) / 2) * (jnp.exp(excess) @ masses), axis=1)
            return sides / sides.sum()

        return jax.vmap(of_state)(jnp.array([np.roll(np.arange(size), -i) for i in range(size)]))

    return _by_rows(jax.vmap(one), model, order, x, x0, dt, t0)


class OnOneVectorTable(SufficientStatistics):
    """The coefficients are smooth in the start, and the likelihood is linear in them.

    So the data reduces to one weight for each monomial at each node of a Chebyshev table.
    """

    points: Float[Array, "nodes states"]
    weights: Float[Array, "2 nodes monomials"]  # of the total, and of the table's last terms in it
    constant: Scalar
    apart: Transitions | None  # the moves next to zero, which the table leaves out
    order: int = eqx.field(static=True)

    @classmethod
    def of(cls, model: Diffusion, data: Transitions, order: int, nodes: int) -> "OnOneVectorTable":
        logs, axes, size = positive_states(model), _axes(model), data.x.shape[1]
        count = round(
            (nodes / 32) ** (1 / max(len(axes), 1)) * (1, 24, 12, 7, 5)[min(len(axes), 4)]
        )
        apart = None
        if near_zero.may_near_zero(model).any():
            is_near = near_zero.are_near_zero(model, order, data.x, data.x0, data.dt, data.t0)
            near = data._replace(weight=data.weight * is_near)
            apart = near.take(jnp.argsort(near.weight == 0, stable=True))
            kept = data.take(jnp.where(is_near, jnp.argmin(is_near), jnp.arange(is_near.size)))
            data = kept._replace(weight=data.weight * ~is_near)
        y0 = to_logs(logs, stop_gradient(data.x0))
        centre, half = (y0.max(0) + y0.min(0)) / 2, (y0.max(0) - y0.min(0)) / 2 + 1e-9
        degrees = np.array(list(itertools.product(range(count), repeat=len(axes))), int)
        offsets, to_series = np.zeros((len(degrees), size)), np.ones((len(degrees),) * 2)
        for k, axis in enumerate(axes):
            offsets[:, axis] = chebyshev.nodes(count)[degrees[:, k]]
            to_series *= chebyshev.to_coefficients(count)[np.ix_(degrees[:, k], degrees[:, k])]

        def block(rows: Transitions) -> tuple[Array, Scalar]:
            y, y0, basis = to_logs(logs, rows.x), to_logs(logs, rows.x0), rows.weight[None]
            for k, axis in enumerate(axes):
                basis *= chebyshev.polynomials((y0[:, axis] - centre[axis]) / half[axis], count)[
                    degrees[:, k]
                ]
            sums = basis @ vector_series.algebra(size, order).monomials(y - y0, rows.dt)
            return sums, -rows.total(size / 2 * jnp.log(rows.dt) + y @ np.array(logs, float))

        sums, constant = data.sum_blocks(block, 8192)
        is_last = np.any(degrees >= count - 2, axis=1)[:, None]
        weights = jnp.stack([to_series.T @ sums, to_series.T @ (is_last * sums)])
        return cls(centre[None] + half[None] * offsets, weights, constant, apart, order)

    def _sums(self, model: Diffusion, data: Transitions) -> Array:
        steps = (jnp.full(len(self.points), v) for v in (data.mean(data.dt), data.t0[0]))
        return jnp.sum(
            self.weights * series_at(model, self.order, self.points, *steps)[None], axis=(1, 2)
        )

    def total(self, model: Diffusion, data: Transitions) -> Scalar:
        rest = 0.0 if self.apart is None else near_zero.total(model, self.apart)
        return self._sums(model, data)[0] + self.constant + rest

    def is_resolved(self, model: Diffusion, data: Transitions) -> Flag:
        return jnp.abs(self._sums(model, data)[1]) < _TOLERANCE
