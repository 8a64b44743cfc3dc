"""Antithetic paths of the states, the short rate's integral, an equity's shock and the deflator.

Under the physical measure the deflator holds the density of the risk-neutral one. Each pair's
random numbers come from its own key, so no path depends on which others are drawn with it.
"""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from jaxdiff._model.diffusion import Diffusion, name_of
from jaxdiff._model.jumps import draw_jump, has_jumps, intensity_at
from jaxdiff._model.structure.facts import (
    has_linear_rate,
    is_gaussian_in_time,
    is_smooth_in_time,
    rate_uses_time,
)
from jaxdiff._model.structure.traits import Flags, from_logs, in_logs, to_logs, traits
from jaxdiff._model.vector import ends_of, short_rate, states_of
from jaxdiff._numerics import small
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Floats, Scalar, State, Vector
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._simulation.schemes import after_jumps
from jaxdiff._simulation.vector_paths import substep
from jaxdiff._transitions.affine.coefficients import affine_form, local_coefficients
from jaxdiff._transitions.affine.in_time import Terms, moments_in_time
from jaxdiff._transitions.affine.linear import LinearMoments, linear_moments

MOST_SUBSTEPS = 500_000  # along a path


class Equity(NamedTuple):
    sigma: Any
    rho: Any  # with the short rate's shock
    premium: Any  # under the measure of the paths


class Drawn(NamedTuple):
    """Each has the last axes (date, path), with the paths of a pair side by side."""

    states: Array
    interest: Array  # the short rate's integral
    shock: Array | None  # the equity's risk-neutral Brownian motion
    log_density: Array | None


def is_free_of_time(model: Diffusion) -> bool:
    """For a model that has `gaussian_logs`."""
    form = affine_form(model)
    return bool(form and form.has_affine_rate)


def gaussian_logs(model: Diffusion) -> Flags | None:
    """Which states to take in logarithms, if they and the rate's integral are then normal."""
    if (form := affine_form(model)) and form.has_affine_rate:
        return form.logs if form.is_gaussian and not has_jumps(model) else None
    is_normal = is_gaussian_in_time(model) and has_linear_rate(model)
    return (False,) * len(states_of(model)) if is_normal else None


def _unit(vector: Vector, square: Scalar) -> Vector:
    return jnp.where(square > 0, vector / jnp.sqrt(square), 0.0)


def _extended_terms(model: Diffusion, logs: Flags, equity: Equity | None, t: Scalar) -> Terms:
    """Of the states, the rate's integral and any equity's shock."""
    at, origin = functools.partial(local_coefficients, model, logs, t=t), jnp.zeros(len(logs))
    level, slopes, extra = at(origin), jax.jacfwd(at)(origin), 1 if equity is None else 2
    drift = jnp.vstack(
        [jnp.append(level.drift, level.rate), jnp.column_stack([slopes.drift.T, slopes.rate])]
    )
    drift = jnp.pad(drift, ((0, extra), (0, extra - 1)))
    covariance = jnp.pad(level.covariance, (0, extra))
    if equity is None:
        return drift, covariance[None]
    with_rate = level.covariance @ slopes.rate
    row = jnp.append(equity.rho * _unit(with_rate, slopes.rate @ with_rate), jnp.array([0.0, 1.0]))
    covariance = covariance.at[-1].set(row).at[:, -1].set(row)
    return drift.at[0, -1].set(equity.premium / equity.sigma), covariance[None]


@functools.partial(compiled, optimise_after=None)
def gaussian_laws(
    model: Diffusion, equity: Equity | None, starts: Vector, spans: Vector
) -> LinearMoments:
    """Of the states, the rate's integral and any equity's shock, over each span."""
    logs = gaussian_logs(model)
    assert logs is not None
    terms_at = functools.partial(_extended_terms, model, logs, equity)
    if is_free_of_time(model):
        return jax.vmap(functools.partial(linear_moments, *terms_at(starts[0])))(spans)
    is_smooth = is_smooth_in_time(model) and not rate_uses_time(model)
    return jax.vmap(functools.partial(moments_in_time, terms_at, is_smooth=is_smooth))(
        starts, spans
    )


def _roots(covariances: np.ndarray) -> np.ndarray:
    """Cholesky's. A variable that the earlier ones determine gets a column of zeros."""
    rest, roots = covariances.copy(), np.zeros_like(covariances)
    for i in range(covariances.shape[1]):
        is_free = rest[:, i, i] > 1e-11 * covariances[:, i, i]
        roots[:, i:, i] = (
            rest[:, i:, i] / np.sqrt(np.where(is_free, rest[:, i, i], np.inf))[:, None]
        )
        rest -= roots[:, :, None, i] * roots[:, None, :, i]
    return roots


def _combined(matrix: Array, rows: list[Array]) -> Array:
    """A constant and then a slope for each row. Written out, the compiler fuses it."""
    terms = (matrix[:, i, None] * row[None] for i, row in enumerate(rows, 1))
    return sum(terms, matrix[:, :1])


def _antithetic(z: Array) -> Array:
    return jnp.stack([z, -z], axis=-1).reshape(*z.shape[:-1], -1)


class Exactly(eqx.Module):
    """Each step is one normal draw. Its density is the ratio of the two measures' normal laws."""

    logs: Flags = eqx.field(static=True)
    moves: Any  # by date: what a step gives, from 1, the states and the shocks
    neutral: Any  # the same for the shocks that would give that under the risk-neutral measure
    log_scales: Any  # by date and shock: the ratio of its sizes, or NaN for one that is not used

    @classmethod
    def of(
        cls, moving: Diffusion, priced: Diffusion, equity: Equity | None, times: np.ndarray
    ) -> "Exactly":
        logs = gaussian_logs(priced)
        assert logs is not None

        def moves(model: Diffusion, equity: Equity | None) -> tuple[np.ndarray, np.ndarray]:
            starts = times[:1] if is_free_of_time(model) else times
            laws = gaussian_laws(model, equity, starts, np.full(starts.size, times[1] - times[0]))
            roots = _roots(np.asarray(laws.covariance[:, 0]))
            both = np.dstack([laws.shift, laws.slope[..., : len(logs)], roots])
            both = np.broadcast_to(both, (times.size, *both.shape[1:]))
            return both, both[..., 1 + len(logs) :]

        own, own_roots = moves(moving, equity)
        if moving is priced and not (equity and equity.premium):
            return cls(logs, own, None, None)
        other, roots = moves(priced, equity and equity._replace(premium=0 * equity.premium))
        sizes, own_sizes = (np.einsum("tii->ti", v) for v in (roots, own_roots))
        gaps, is_used = np.dstack([(own - other)[..., : 1 + len(logs)], own_roots]), sizes > 0
        neutral = np.linalg.solve(roots + np.eye(roots.shape[1]) * ~is_used[:, None], gaps)
        is_stray = np.abs(neutral).max(axis=2) > 1e-4 * np.linalg.norm(roots, axis=2) + 1e-14
        if np.any(is_stray & ~is_used) or np.any(is_used != (own_sizes > 0)):
            raise ModelError(
                f"The two drifts of {name_of(moving)} differ where it has no shock, so no deflator "
                'exists under the physical measure. Use measure="risk-neutral".'
            )
        ratios = np.divide(own_sizes, sizes, out=np.full_like(sizes, np.nan), where=is_used)
        return cls(logs, own, neutral * is_used[..., None], np.log(ratios))

    def draw(self, keys: PRNGKeyArray, x0: State, times: Vector) -> Drawn:
        size, (dates, width, _) = x0.size, self.moves.shape

        def shocks(i: int) -> Array:  # a stream each, so that an equity leaves the rates alone
            def of_pair(key: PRNGKeyArray) -> Array:
                return jax.random.normal(jax.random.fold_in(key, i), (dates,))

            return jax.vmap(of_pair, out_axes=1)(keys)

        def step(now: Array, row: Any) -> tuple[Array, Array]:
            (moves, neutral, log_scales), z = row[0], [_antithetic(v) for v in row[1]]
            later = _combined(moves, inputs := [*now[:size], *z])
            if neutral is not None:
                parts = (
                    log_scales[:, None] + (jnp.stack(z) ** 2 - _combined(neutral, inputs) ** 2) / 2
                )
                later = jnp.vstack(
                    [later, jnp.where(jnp.isnan(log_scales)[:, None], 0, parts).sum(0)]
                )
            return later + jnp.where(np.arange(len(now))[:, None] < size, 0.0, now), now

        start = jnp.pad(to_logs(self.logs, x0), (0, width - size + (self.neutral is not None)))
        rows = (self.moves, self.neutral, self.log_scales), [shocks(i) for i in range(width)]
        found = jax.lax.scan(step, jnp.tile(start[:, None], (1, 2 * len(keys))), rows)[1]
        return Drawn(
            jnp.stack(
                [jnp.exp(found[:, i]) if v else found[:, i] for i, v in enumerate(self.logs)]
            ),
            found[:, size],
            found[:, size + 1] if width > size + 1 else None,
            None if self.neutral is None else found[:, -1],
        )


@functools.partial(compiled, optimise_after=None)
def local_rates(model: Diffusion, x: State, t: Scalar) -> tuple[Scalar, Scalar, Scalar, Scalar]:
    """The short rate, its variance, the quickest speed of a state, and the jumps' intensity."""
    lower, upper = ends_of(model)
    at = functools.partial(local_coefficients, model, (False,) * x.size, t=t)
    inside = jnp.clip(x, lower + 1e-4, upper - 1e-4)
    level, slopes = at(inside), jax.jacfwd(at)(inside)
    variance = slopes.rate @ level.covariance @ slopes.rate
    return (
        short_rate(model, x, t),
        variance,
        jnp.abs(slopes.drift.diagonal()).max(),
        level.intensity,
    )


def _prices_of_risk(root: Array, gap: Vector) -> Vector:
    """Of each shock, for this gap between the drifts. NaN if the shocks cannot close it."""
    rest, found = gap, []
    for i in range(gap.size):
        found.append(jnp.where(root[i, i] > 0, rest[i] / root[i, i], 0.0))
        rest -= root[:, i] * found[-1]
    is_closed = jnp.abs(rest).max() <= 1e-6 * jnp.abs(gap).max() + 1e-14
    return jnp.where(is_closed, jnp.stack(found), jnp.nan)


class BySubsteps(eqx.Module):
    """By Andersen's scheme, the trapezoid rule for the integral, and Girsanov's density."""

    moving: Diffusion
    priced: Diffusion | None  # if it is another
    equity: Equity | None
    has_density: bool = eqx.field(static=True)
    substeps: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        moving: Diffusion,
        priced: Diffusion,
        equity: Equity | None,
        times: np.ndarray,
        x0: np.ndarray,
    ) -> "BySubsteps":
        *_, speed, intensity = map(float, local_rates(moving, x0, np.asarray(times[0])))
        yearly = float(np.nanmax([48, 40 * speed, 20 * intensity]))
        if yearly * (times[-1] - times[0]) > MOST_SUBSTEPS:
            raise ModelError(
                f"{name_of(moving)} needs {yearly:,.0f} substeps a year, and a path may have "
                f"{MOST_SUBSTEPS:,}. Use a shorter horizon, or a model that moves more slowly."
            )
        count = max(math.ceil(yearly * (times[1] - times[0]) - 1e-6), 1)
        has_density = moving is not priced or bool(equity and equity.premium)
        return cls(moving, None if moving is priced else priced, equity, has_density, count)

    def _exposures(self, y: State, t: Scalar) -> tuple[Vector, Vector]:
        """To the shocks of `substep` and the equity's own: the equity's, and the prices of risk."""
        model, logs = self.moving, traits(self.moving).proportional
        order = np.argsort(np.isinf(ends_of(model)).all(axis=0) | np.array(logs), kind="stable")
        drift, covariance = in_logs(model, logs, y, t)
        root, prices = small.cholesky(covariance[np.ix_(order, order)]), jnp.zeros(y.size)
        if self.priced is not None:
            prices = _prices_of_risk(root, (drift - in_logs(self.priced, logs, y, t)[0])[order])
        if self.equity is None:
            return jnp.zeros(y.size + 1), jnp.append(prices, 0.0)
        slopes = jax.grad(lambda y: short_rate(model, from_logs(logs, y), t))(y)
        of_rate = small.apply(root.T, slopes[order])
        shared = self.equity.rho * _unit(of_rate, jnp.sum(of_rate**2))
        own = jnp.sqrt(jnp.maximum(1 - jnp.sum(shared**2), 1e-300))
        rest = self.equity.premium / self.equity.sigma - jnp.sum(shared * prices)
        return jnp.append(shared, own), jnp.append(prices, rest / own)

    def _path(
        self, key: PRNGKeyArray, side: Array, x0: State, times: Vector
    ) -> tuple[Array, Array]:
        model, logs = self.moving, traits(self.moving).proportional
        h, (lower, upper) = (times[1] - times[0]) / self.substeps, ends_of(model)

        def inside(x: State) -> State:
            return to_logs(logs, jnp.clip(x, lower + 1e-14, upper - 1e-14))

        def further(now: tuple[State, Vector], row: Any) -> tuple[tuple[State, Vector], None]:
            (y, totals), (key, t, z) = now, row
            later = substep(model, y, t, h, z[:-1])
            if has_jumps(model):
                x, middle = from_logs(logs, later), t + h / 2
                expected = h * intensity_at(model, x, middle)
                later = inside(
                    after_jumps(key, x, expected, lambda k, x: draw_jump(model, k, x, middle))
                )
            rates = [short_rate(model, from_logs(logs, v), s) for v, s in ((y, t), (later, t + h))]
            (loads, prices), dw = self._exposures(y, t), jnp.sqrt(h) * z
            shock, density = (
                jnp.sum(loads * (dw + h * prices)),
                -jnp.sum(prices * (dw + h * prices / 2)),
            )
            return (
                later,
                totals + jnp.stack([h * (rates[0] + rates[1]) / 2, shock, density]),
            ), None

        def step(now: tuple[State, Vector], row: tuple[Array, Scalar]) -> Any:
            brownian, poisson = jax.random.split(jax.random.fold_in(key, row[0]))
            z = (1 - 2 * side) * jax.random.normal(brownian, (self.substeps, x0.size + 1))
            keys = jax.random.split(jax.random.fold_in(poisson, side), self.substeps)
            return jax.lax.scan(further, now, (keys, row[1] + h * np.arange(self.substeps), z))[
                0
            ], now

        ys, totals = jax.lax.scan(
            step, (inside(x0), jnp.zeros(3)), (jnp.arange(times.size), times)
        )[1]
        return from_logs(logs, ys).at[0].set(x0).T, totals.T

    def draw(self, keys: PRNGKeyArray, x0: State, times: Vector) -> Drawn:
        pair = jax.vmap(lambda key, side: self._path(key, side, x0, times), (None, 0), 2)
        both = jax.vmap(pair, (0, None), 2)(keys, jnp.arange(2))
        states, (interest, shock, density) = (v.reshape(*v.shape[:2], -1) for v in both)
        return Drawn(
            states, interest, shock if self.equity else None, density if self.has_density else None
        )


class Paths(NamedTuple):
    """Each has the last axes (date, path)."""

    states: Any
    short_rate: Any
    log_deflator: Any
    log_equity: Any  # or None


class Generator(NamedTuple):
    scheme: Exactly | BySubsteps
    model: Diffusion
    equity: Equity | None
    x0: Any
    times: Any  # the model's own
    rate_shift: Any  # by date, to reprice a curve
    interest_shift: Any
    seed: Any


@functools.partial(compiled, optimise_after=None)
def draw_pairs(generator: Generator, numbers: Floats) -> Paths:
    scheme, model, equity, x0, times, rate_shift, interest_shift, seed = generator
    keys = jax.vmap(functools.partial(jax.random.fold_in, jax.random.key(seed)))(numbers)
    states, interest, shock, log_density = scheme.draw(keys, x0, times)
    at_date = jax.vmap(functools.partial(short_rate, model), (1, None))
    rates = jax.vmap(at_date, (1, 0))(states, times) + rate_shift[:, None]
    interest, log_equity = interest + interest_shift[:, None], None
    if equity is not None:
        log_equity = interest + equity.sigma * (
            shock - equity.sigma * (times - times[0])[:, None] / 2
        )
    return Paths(
        states, rates, -interest if log_density is None else log_density - interest, log_equity
    )
