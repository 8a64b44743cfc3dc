"""Conditional moments of any model: by the moment generator, a Gaussian law, or the grid."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._model.broadcast import broadcast
from jaxdiff._model.closed_forms import closed_forms
from jaxdiff._model.confined import confined
from jaxdiff._model.covariates import during, in_a_step, schedules_in
from jaxdiff._model.diffusion import Diffusion, domain, require_model
from jaxdiff._model.jumps import has_jumps
from jaxdiff._model.structure.facts import is_polynomial, uses_time
from jaxdiff._model.vector import contains, has_several_states
from jaxdiff._runtime.errors import require_count
from jaxdiff._runtime.shapes import Floats, Moments, Numbers, Rows, Steps
from jaxdiff._runtime.tracing.batching import each_transition
from jaxdiff._runtime.tracing.compiled import jitted
from jaxdiff._runtime.tracing.precision import as_float
from jaxdiff._transitions.affine.in_time import is_integrated, normal_law
from jaxdiff._transitions.exact.autoregression import Autoregression
from jaxdiff._transitions.grid import grid
from jaxdiff._transitions.grid.backward import expect, nodes_around
from jaxdiff._transitions.moments import polynomial, vector
from jaxdiff._transitions.moments.polynomial import shifted

MAX_ORDER = 32
_CELLS = 192
_STEPS = 12
_TOLERANCE = 1e-3


def _on_grid(
    model: Diffusion, x0: Rows, dt: Steps, t0: Steps, order: int, *, may_be_long: bool = False
) -> Moments:
    """The moments of the change, from one grid; NaN where its ends, cells or steps matter."""
    # A long span may hold many seasons. Counts with no common factor cannot miss them alike.
    is_checked = may_be_long and uses_time(model)
    steps, fewer = (_STEPS, 0) if not is_checked else (31, 23) if has_jumps(model) else (251, 181)
    model = confined(model, jnp.min(x0), jnp.max(x0), dt, t0)
    states = domain(model)
    # Powers weigh the tails, so leave them the room of a longer step.
    nodes = nodes_around(model, jnp.min(x0), jnp.max(x0), (1 + order / 4) * dt, t0, _CELLS)
    centre, fine = jnp.mean(x0), grid.bisect(nodes)

    def on(points: Array, steps: int) -> tuple[Array, Array]:
        x = states.constrain(points) - centre
        powers = jnp.stack([x**k for k in range(1, order + 1)], axis=1)
        rim = np.abs(np.linspace(-1, 1, points.size)) > 0.98
        # The end of a grid that stops at a boundary cuts nothing off.
        rim &= jnp.where(x < 0, jnp.isinf(states.lower), jnp.isinf(states.upper))
        columns = jnp.column_stack([powers, rim[:, None] * jnp.abs(powers)])
        means = expect(model, points, columns, jnp.zeros(points.size), (t0, t0 + dt), steps)
        return shifted(means[:, :order] - powers, -x, mass=0.0), means[:, order:]

    coarse, (finer, rim) = on(nodes, steps)[0], on(fine, steps)
    read = grid.Stencil.of(nodes, states.unconstrain(x0))
    moments = read(grid.richardson(coarse, finer[::2]))
    spread = jnp.sqrt(moments[:, 1:2]) if order > 1 else jnp.abs(x0)[:, None]
    sizes = jnp.abs(moments) + spread ** np.arange(1, order + 1)[None]
    cut = read(rim[::2]) > _TOLERANCE * sizes
    # What is left after Richardson's rule is about the square of what it removed.
    rough = (jnp.abs(read(finer[::2] - coarse)) > _TOLERANCE**0.5 * sizes)[:, :2].any(axis=1)
    if is_checked:
        gaps = jnp.abs(read(on(nodes, fewer)[0] - coarse))
        rough |= (gaps > 3 * _TOLERANCE * sizes)[:, :2].any(axis=1)
    return jnp.where(cut | rough[:, None], jnp.nan, moments)


def _gaussian(law: Autoregression, x0: Rows, order: int) -> Moments:
    mean = law.intercept + (law.slope - 1) * x0
    moments = [jnp.ones_like(mean), mean]
    for k in range(1, order):
        moments.append(mean * moments[k] + k * law.variance * moments[k - 1])
    return jnp.stack(moments[1:], axis=-1)


def moments_of_change(
    model: Diffusion, x0: Rows, dt: Steps, t0: Steps, order: int, shared: bool = True
) -> Moments:
    """E[(X − x0)^k] for k = 1, ..., order. With `shared`, the x0 are one series' values."""
    x0 = jnp.broadcast_to(x0, jnp.broadcast_shapes(x0.shape, dt.shape, t0.shape, (1,)))
    if schedules_in(model) and len(x0) > 1:

        def own(x0: Floats, dt: Floats, t0: Floats) -> Moments:
            return moments_of_change(model, x0[None], dt, t0, order)[0]

        if is_polynomial(in_a_step(model), order) or is_integrated(model):
            return jax.vmap(own, (0, 0 if dt.ndim else None, 0))(x0, dt, t0 + 0 * x0)
        return each_transition(own, x0, dt, t0)
    model = during(model, jnp.ravel(t0)[0])
    if is_polynomial(model, order):
        return polynomial.moments_of_change(model, x0, dt, order, shared)
    closed_form = normal_law if is_integrated(model) else closed_forms(model).law
    if closed_form and isinstance(law := closed_form(model, dt, t0), Autoregression):
        return _gaussian(law, x0, order)
    if shared and not dt.ndim and not uses_time(model):
        return _on_grid(model, x0, dt, jnp.zeros(()), order)
    return each_transition(
        lambda x0, dt, t0: _on_grid(model, x0[None], dt, t0, order, may_be_long=not shared)[0],
        x0,
        dt,
        t0,
    )


def mean_and_variance(model: Diffusion, x0: Rows, dt: Steps, t0: Steps) -> tuple[Array, Array]:
    first, second = moments_of_change(model, x0, dt, t0, 2).T
    return x0 + first, second - first**2


def check_order(order: int) -> int:
    return require_count("The order", order, MAX_ORDER)


@jitted
def _of_change(model: Diffusion, order: int, *arguments: Array) -> Floats:
    def flat(model: Diffusion, x0: Floats, dt: Floats, t0: Floats) -> Array:
        states = domain(model)
        inside = jnp.where(x0 == states.lower, x0 + 1e-100, x0)  # a path may start from 0
        moments = moments_of_change(model, inside, dt, t0, order, shared=False)
        return jnp.where((states.contains(inside) & (dt >= 0))[:, None], moments, jnp.nan)

    def several(model: Diffusion, x0: Floats, dt: Floats, t0: Floats) -> Array:
        steps = jnp.broadcast_to(dt, len(x0))
        moments = jax.vmap(lambda x, dt: vector.moments_of_change(model, x, dt, order))(x0, steps)
        return jnp.where((contains(model, x0) & (steps >= 0))[:, None, None], moments, jnp.nan)

    if has_several_states(model):
        return broadcast(several, model, *arguments, states=1)
    require_model(model)
    return broadcast(flat, model, *arguments)


def conditional_moments(
    model: Diffusion, x0: Numbers, dt: Numbers, *, t0: Numbers = 0.0, order: int = 4
) -> Floats:
    """E[X], ..., E[X^order] after `dt`, from `x0` at time `t0`, on the last axis.

    They are exact for polynomial and Gaussian models. For others they come from the generator on
    a grid, and are NaN where its far tail decides them, as when a moment is infinite, or
    where `dt` holds more seasons than the grid's steps can follow. With several states they are
    those of each, and the model must be polynomial or affine.

    Args:
        model: A model with values, such as `CIR(0.5, 0.06, 0.15)`.
        x0: The value at the start of the step.
        dt: The length of the step.
        t0: The time at the start, for a model that depends on time.
        order: The highest moment, up to 32.

    Returns:
        The raw moments, on a new last axis.

    Example:
        >>> print(jd.conditional_moments(jd.CIR(0.5, 0.06, 0.15), 0.05, 1.0, order=2).round(4))
        [0.0539 0.0037]
    """
    change = _of_change(model, check_order(order), *map(as_float, (x0, dt, t0)))
    return shifted(change, jnp.broadcast_to(as_float(x0), change.shape[:-1]))


class Statistics(NamedTuple):
    mean: Array
    variance: Array
    skewness: Array
    kurtosis: Array


def conditional_statistics(
    model: Diffusion, x0: Numbers, dt: Numbers, *, t0: Numbers = 0.0
) -> Statistics:
    """The `mean`, `variance`, `skewness` and `kurtosis` (3 for a Gaussian) after `dt`.

    Unlike differences of raw moments, they keep their digits at short steps.

    Args:
        model: A model with values, such as `CIR(0.5, 0.06, 0.15)`.
        x0: The value at the start of the step.
        dt: The length of the step.
        t0: The time at the start, for a model that depends on time.

    Returns:
        A named tuple of the four.

    Example:
        >>> round(float(jd.conditional_statistics(jd.CIR(0.5, 0.06, 0.15), 0.05, 1.0).skewness), 2)
        0.88
    """
    change = _of_change(model, 4, *map(as_float, (x0, dt, t0)))
    _, variance, third, fourth = jnp.moveaxis(shifted(change, -change[..., 0]), -1, 0)
    mean = jnp.broadcast_to(as_float(x0), variance.shape) + change[..., 0]
    return Statistics(mean, variance, third / variance**1.5, fourth / variance**2)
