"""Conditional moments of each of several states, by the moment generator in several variables."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._model.diffusion import Diffusion, name_of
from jaxdiff._model.jumps import has_jumps
from jaxdiff._model.structure.facts import is_algebraic, uses_time
from jaxdiff._model.structure.traced import Structure, fact
from jaxdiff._model.structure.traits import in_logs, to_logs
from jaxdiff._model.vector import each_state, states_of
from jaxdiff._numerics import small
from jaxdiff._numerics.interval import Interval
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Flag, Scalar, State
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._transitions.affine.coefficients import AffineProcess, affine_form
from jaxdiff._transitions.affine.riccati import undiscounted
from jaxdiff._transitions.moments.polynomial import shifted

_MAX_MONOMIALS = 500


def _taylor(model: Diffusion, logs: tuple[bool, ...], centre: State) -> tuple[Array, Array]:
    """The drift as a linear form in (1, y − centre), and the covariance as a quadratic one."""

    def drift(y: State) -> Array:
        return in_logs(model, logs, y, 0.0)[0]

    def covariance(y: State) -> Array:
        return in_logs(model, logs, y, 0.0)[1]

    size, bend = centre.size, jax.jacfwd(jax.jacfwd(covariance))(centre)
    square = jnp.zeros((size, size, size + 1, size + 1)).at[:, :, 0, 0].set(covariance(centre))
    square = (
        square.at[:, :, 0, 1:].set(jax.jacfwd(covariance)(centre)).at[:, :, 1:, 1:].set(bend / 2)
    )
    return jnp.column_stack([drift(centre), jax.jacfwd(drift)(centre)]), square


@functools.partial(compiled, optimise_after=None)
def _matches_its_polynomial(model: Diffusion) -> Flag:
    ranges = states_of(model).values()
    lines = np.random.default_rng(0).uniform(-4, 3, (8, len(ranges)))
    points = each_state(Interval.constrain, ranges, jnp.asarray(lines))
    logs = (False,) * len(ranges)
    line, square = _taylor(model, logs, points[0])

    def holds(y: State) -> Flag:
        z, (drift, covariance) = jnp.append(1.0, y - points[0]), in_logs(model, logs, y, 0.0)
        return jnp.allclose(line @ z, drift, 1e-8, 1e-11) & jnp.allclose(
            square @ z @ z, covariance, 1e-8, 1e-11
        )

    return jax.vmap(holds)(points).all()


@fact
def _is_polynomial(structure: Structure) -> bool:
    return is_algebraic(structure) and bool(_matches_its_polynomial(structure.arbitrary()))


def has_moments(model: Diffusion) -> bool:
    if has_jumps(model) or uses_time(model):
        return False
    return bool(affine_form(model)) or _is_polynomial(model)


def _generator(line: Array, square: Array, powers: list[tuple[int, ...]]) -> Array:
    """Each row holds the generator's image of one monomial."""
    size, place = len(line), {power: k for k, power in enumerate(powers)}
    units = np.eye(size + 1, dtype=int)[:, 1:]  # the powers of (1, y)
    first, second = [], []
    for (row, power), i in itertools.product(enumerate(powers), range(size)):
        if not power[i]:
            continue
        once = power - units[i + 1]
        first += [(row, place[tuple(once + units[p])], power[i], i, p) for p in range(size + 1)]
        for j, p, q in np.ndindex(size, size + 1, size + 1):
            if once[j]:
                image = tuple(once - units[j + 1] + units[p] + units[q])
                second.append((row, place[image], power[i] * once[j], i, j, p, q))
    found = jnp.zeros((len(powers),) * 2)
    for entries, values in (first, line), (second, square / 2):
        if entries:
            rows, columns, factors, *index = np.transpose(entries)
            found = found.at[rows, columns].add(factors * values[tuple(index)])
    return found


def moments_of_change(
    model: Diffusion, x0: State, dt: Scalar, order: int
) -> Float[Array, " states order"]:
    """E[(X − x0)^k] of each state. One that is affine in its logarithm goes by the transform."""
    form, size = affine_form(model), x0.size
    if not has_moments(model):
        raise ModelError(
            f"With several states, moments need a polynomial or affine model that is free of time "
            f"and of jumps, which {name_of(model)} is not. Use simulate()."
        )
    if math.comb(size + order, size) > _MAX_MONOMIALS:
        raise ModelError(f"The order {order} is too high for {size} states. Lower it.")
    logs = form.logs if form else (False,) * size
    powers = [power for power in np.ndindex(*[order + 1] * size) if sum(power) <= order]
    y = to_logs(logs, x0)
    changes = small.expm1(_generator(*_taylor(model, logs, y), powers) * dt)[:, 0]
    orders = np.arange(1, order + 1)

    def of_state(i: int) -> Array:
        wanted = np.outer(orders, np.arange(size) == i)
        if not logs[i]:
            return changes[np.array([powers.index(tuple(power)) for power in wanted.tolist()])]
        exponents = jax.vmap(lambda u: undiscounted(AffineProcess.of(model), u, dt))(1.0 * wanted)
        growth = jnp.expm1(exponents[:, 0] + (exponents[:, 1:] - wanted) @ y)
        return shifted(growth, -jnp.ones(()), mass=0.0) * x0[i] ** orders

    return jnp.stack([of_state(i) for i in range(size)])
