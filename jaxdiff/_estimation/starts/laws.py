"""A rough path of the hidden states under any law, from which the process takes its start.

Each block of a few dates is given one state. Those states and the law's own parameters are fitted
in turn, which needs nothing of the dynamics.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._data.series import Panel, Transitions
from jaxdiff._filters.kalman.belief import Normal
from jaxdiff._filters.laplace.forward import conditioned
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.series_laws import Dates, series_law
from jaxdiff._model.vector import each_state, has_several_states, states_of
from jaxdiff._numerics.interval import Interval
from jaxdiff._numerics.optimize.minimize import Objective, minimize
from jaxdiff._runtime.shapes import Scalar, State, Vector

_ROUNDS = 7
_MOST_BLOCKS = 512


def _cost(model: Any, line: State, block: Dates) -> Scalar:
    """Of one block's dates, at a state in its unbounded coordinates."""
    x = each_state(Interval.constrain, states_of(model.process).values(), line)
    law = series_law(model.observed, model.process)
    return -jax.vmap(lambda date: date.log_density(law, x))(block).sum()


class _GivenStates(Objective):
    coordinates: Coordinates
    lines: Array
    blocks: Dates

    def __call__(self, position: Vector) -> Scalar:
        model, first = self.coordinates.model(position), self.coordinates.template
        costs = jax.vmap(lambda *row: _cost(model, *row))(self.lines, self.blocks)
        # A faint pull, since a parameter that has run to its bound would not come back.
        away = np.isfinite(self.coordinates.max_step) * (
            position - self.coordinates.position(first)
        )
        return jnp.nan_to_num(costs.sum(), nan=jnp.inf) + away @ away / 2


def rough_path(coordinates: Coordinates, data: Panel) -> tuple[Diffusion, Transitions]:
    """The model with its measurement's parameters fitted, and the moves from block to block."""
    template: Any = coordinates.template
    length = int(np.clip(len(data.times) // 32, 2, 8))
    count, ranges = min(len(data.times) // length, _MOST_BLOCKS), states_of(template.process)
    blocks, steps, seen = jax.tree.map(
        lambda v: v[: count * length].reshape(count, length, *v.shape[1:]),
        (Dates.of(data), data.dt + 0 * data.times, data.mask),
    )
    weights = 1.0 * seen.any(axis=(1, 2))
    own = Coordinates(template, coordinates.within(template.observed).names)

    def improve(found: tuple[Array, Vector], _: None) -> tuple[tuple[Array, Vector], None]:
        lines, position = found
        if own.names:
            objective = _GivenStates(own, lines, blocks)
            position = minimize(
                objective, position, max_step=own.max_step, tolerance=0.5, patience=8
            )[0]
        model = own.model(position) if own.names else template
        # Half a date's information holds a state that its block leaves open, as zero counts do.
        bends = jax.vmap(jax.hessian(lambda *row: _cost(model, *row)))(lines, blocks)
        precision = weights @ jnp.abs(jnp.diagonal(bends, axis1=1, axis2=2)) / (2 * length)
        prior = Normal(
            weights @ lines / weights.sum(), jnp.diag(weights.sum() / (precision + 1e-12))
        )
        each = jax.vmap(lambda block: conditioned(lambda y: _cost(model, y, block), prior)[0].mean)
        return (each(blocks), position), None

    first = jnp.zeros((count, len(ranges))), own.position(template) if own.names else jnp.zeros(0)
    lines, position = jax.lax.scan(improve, first, length=_ROUNDS)[0]
    x, dt = each_state(Interval.constrain, ranges.values(), lines), steps.sum(axis=1)
    moves = Transitions(
        x[:-1],
        x[1:],
        dt[:-1] if data.dt.ndim else dt[0],
        blocks.times[:-1, 0],
        weights[:-1] * weights[1:],
    )
    model = own.model(position) if own.names else template
    return model, moves if has_several_states(template.process) else moves.of_state(0)
