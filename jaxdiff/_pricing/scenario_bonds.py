"""The bonds of a scenario set: their prices at each date from the state, and their prices today."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._model.confined import confined
from jaxdiff._model.diffusion import Diffusion, domain, name_of, physical_of
from jaxdiff._model.jumps import has_jumps
from jaxdiff._model.structure.facts import rate_uses_time, uses_time
from jaxdiff._model.structure.traits import Flags
from jaxdiff._model.vector import has_several_states, short_rate, short_rates
from jaxdiff._pricing.scenario_paths import gaussian_laws, gaussian_logs
from jaxdiff._runtime.errors import ModelError, require_count
from jaxdiff._runtime.shapes import Scalar, Vector
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._transitions.affine import riccati
from jaxdiff._transitions.affine.coefficients import AffineProcess, affine_form
from jaxdiff._transitions.grid import grid
from jaxdiff._transitions.grid.backward import expect, implicit_solver, nodes_around
from jaxdiff._transitions.grid.stepping import DIAGONAL, step_back

_MOST_LAWS = 100_000


class _Loadings(NamedTuple):
    logs: Flags
    terms: np.ndarray  # by date and maturity: a constant, and then the slopes

    def __call__(
        self, place: int, states: np.ndarray, added: np.ndarray, scale: float
    ) -> np.ndarray:
        terms = scale * self.terms[:, place, :, None]
        first, *others = (np.log(x) if v else x for v, x in zip(self.logs, states, strict=True))
        found = terms[:, 1] * first
        found += terms[:, 0] + scale * added[:, None]
        for i, each in enumerate(others, 2):
            found += terms[:, i] * each
        return found


class _Table(NamedTuple):
    nodes: np.ndarray
    values: np.ndarray  # by node and maturity

    def __call__(
        self, place: int, states: np.ndarray, added: np.ndarray, scale: float
    ) -> np.ndarray:
        return scale * (np.interp(states[0], self.nodes, self.values[:, place]) + added[:, None])


class Bonds(NamedTuple):
    """The first maturity is 0. Today's values have a first axis for each of several starts."""

    # Given a maturity's place and the states: its log prices plus a number by date, times a scale.
    later: _Loadings | _Table
    log_prices: np.ndarray  # today, of what is paid each maturity after each date
    forwards: np.ndarray  # today, for each date

    @property
    def is_on_grid(self) -> bool:
        return isinstance(self.later, _Table)


@functools.partial(compiled, optimise_after=None)
def _loadings(model: Diffusion, maturities: Vector) -> tuple[Array, Array]:
    process = AffineProcess.of(model)
    found = jax.vmap(functools.partial(riccati.bond_loadings, process))(maturities)
    return found, -jax.vmap(lambda each: riccati.rates(process, each[1:], 1.0))(found)


def _affine(
    model: Diffusion, logs: Flags, starts: np.ndarray, times: np.ndarray, maturities: np.ndarray
) -> Bonds:
    ends = (times - times[0])[:, None] + maturities
    _, first, places = np.unique(ends.round(11), return_index=True, return_inverse=True)
    batches = np.resize(ends.ravel()[first], (math.ceil(first.size / 256), 256))
    loadings, forwards = map(np.vstack, zip(*(_loadings(model, v) for v in batches), strict=True))
    places, y = places.reshape(ends.shape), np.log(starts, out=starts.copy(), where=np.array(logs))
    terms = np.column_stack([np.ones(len(y)), y])
    today = (terms @ loadings.T)[:, places], (terms @ forwards.T)[:, places[:, 0]]
    return Bonds(_Loadings(logs, loadings[places[:1]]), *today)


@compiled
def _rate_terms(model: Diffusion, origin: Vector, times: Vector) -> tuple[Array, Array]:
    return jax.vmap(jax.value_and_grad(functools.partial(short_rate, model)), (None, 0))(
        origin, times
    )


def _gaussian_in_time(
    model: Diffusion, starts: np.ndarray, times: np.ndarray, maturities: np.ndarray
) -> Bonds:
    """Each bond's loadings go back through the laws of whole steps, from that of a last part."""
    dates, size, dt = times.size, starts.shape[1], times[1] - times[0]
    whole = np.floor(maturities / dt + 1e-9).astype(int)
    parts, part_of = np.unique((maturities - whole * dt).round(11).clip(1e-13), return_inverse=True)
    count, spans = dates + whole.max(), np.append(dt, parts)
    name = "For a model that depends on time, the number of steps to the last bond's end"
    require_count(name, int(count), _MOST_LAWS // spans.size)
    begins = times[0] + dt * np.arange(count)
    steps, *lasts = (gaussian_laws(model, None, begins, np.full(count, span)) for span in spans)

    def back(laws: Any, first: int, terms: np.ndarray) -> np.ndarray:
        shift, slope, covariance = (v[first : first + dates] for v in laws)
        u = np.column_stack([terms[:, 1:], -np.ones(dates)])
        level = terms[:, 0] + np.sum(
            u * (shift + np.einsum("tij,tj->ti", covariance[:, 0], u) / 2), 1
        )
        return np.column_stack([level, np.einsum("ti,tij->tj", u, slope[..., :size])])

    terms = np.zeros((dates, maturities.size, size + 1))
    for place in range(1, maturities.size):
        terms[:, place] = back(lasts[part_of[place]], whole[place], terms[:, place])
        for first in reversed(range(whole[place])):
            terms[:, place] = back(steps, first, terms[:, place])

    mean, covariance = np.pad(starts, ((0, 0), (0, 1))), np.zeros((size + 1, size + 1))
    log_prices, forwards = [], []
    levels, slopes = _rate_terms(model, np.zeros(size), times)
    for i, (shift, slope, added) in enumerate(zip(*(v[:dates] for v in steps), strict=True)):
        u = np.column_stack([terms[i, :, 1:], -np.ones(maturities.size)])
        log_prices.append(terms[i, :, 0] + mean @ u.T + np.sum(u @ covariance * u, axis=1) / 2)
        forwards.append(levels[i] + (mean - covariance[-1])[:, :size] @ np.asarray(slopes[i]))
        mean, covariance = shift + mean @ slope.T, slope @ covariance @ slope.T + added[0]
    return Bonds(_Loadings((False,) * size, terms), np.stack(log_prices, 1), np.stack(forwards, 1))


@functools.partial(compiled, optimise_after=None)
def _on_grid(
    priced: Diffusion, starts: Vector, times: Vector, maturities: Vector, steps: int
) -> tuple[Array, Array, Array]:
    """The nodes and the bonds there; and by date, the values today of those and the short rate."""
    t0, dt, span = times[0], times[1] - times[0], times[-1] - times[0] + maturities[-1]
    starts = jnp.clip(starts, domain(priced).lower + 1e-12, domain(priced).upper - 1e-12)
    model = confined(priced, starts.min(), starts.max(), span, t0)
    states, cells = domain(model), 256 if has_jumps(model) else 1024
    nodes = nodes_around(model, starts.min(), starts.max(), span, t0, cells)

    def on(points: Array) -> tuple[Array, Array]:
        rates = short_rates(priced, states.constrain(points), t0)
        ones, read = jnp.ones((points.size, 1)), grid.Stencil.of(points, states.unconstrain(starts))
        solve = implicit_solver(model, points, rates, False, t0, DIAGONAL * dt / steps)

        def bond(wait: Scalar) -> Array:
            return expect(model, points, ones, rates, (t0, t0 + wait), 96)[:, 0]

        def earlier(values: Array, _: None) -> tuple[Array, Array]:
            edges = jnp.linspace(dt, 0, steps + 1)
            return step_back(lambda t, h, v: solve(v), values, edges), jax.vmap(
                read.__call__, 1, 1
            )(values)

        bonds = jnp.column_stack([ones, jax.lax.map(bond, maturities[1:]).T])
        return bonds, jax.lax.scan(earlier, jnp.column_stack([bonds, rates]), length=times.size)[1]

    coarse, fine = on(nodes), on(grid.bisect(nodes))
    bonds, today = grid.richardson(coarse[0], fine[0][::2]), grid.richardson(coarse[1], fine[1])
    return states.constrain(nodes), jnp.log(bonds.clip(1e-300)), today.swapaxes(0, 1)


def _by_grid(
    model: Diffusion, starts: np.ndarray, times: np.ndarray, maturities: np.ndarray
) -> Bonds:
    steps = max(math.ceil(48 * (times[1] - times[0]) - 1e-6), 2)
    nodes, values, today = map(np.asarray, _on_grid(model, starts[:, 0], times, maturities, steps))
    with np.errstate(all="ignore"):  # the caller refuses what is not finite
        return Bonds(_Table(nodes, values), np.log(today[..., :-1]), today[..., -1] / today[..., 0])


def bond_method(model: Diffusion) -> Callable[[np.ndarray, np.ndarray, np.ndarray], Bonds]:
    """For a risk-neutral model: its bonds, given the starts, the dates and the maturities."""
    if (form := affine_form(model)) and form.has_affine_rate:
        return functools.partial(_affine, model, form.logs)
    if gaussian_logs(model) is not None:
        return functools.partial(_gaussian_in_time, model)
    name = name_of(physical_of(model))
    if has_several_states(model):
        raise ModelError(
            f"Scenarios need bond prices at every date, and {name} has no exact ones: it has "
            "several states, and is neither Gaussian nor affine. Use such a model, or take the "
            "paths of simulate()."
        )
    if uses_time(model) or rate_uses_time(model):
        raise ModelError(
            f"{name} depends on time and is not Gaussian, so it has no scenarios. Write it free of "
            "time, and give curve= to reprice today's curve."
        )
    return functools.partial(_by_grid, model)
