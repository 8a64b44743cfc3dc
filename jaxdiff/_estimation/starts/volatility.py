"""Starting values for a model whose hidden state is seen only through the size of the moves."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._data.series import Panel, Transitions
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.observed import StateSpace
from jaxdiff._model.vector import covariance_rate, drift_vector, states_of
from jaxdiff._numerics.optimize.minimize import SumOfSquares, minimize
from jaxdiff._runtime.shapes import Rows, Scalar, Square, State, Vector

_WINDOW = 12  # steps on each side, over which squared moves are smoothed


class _Resemblance(SumOfSquares):
    """Least squares on the model's parameters and, after them, the hidden state's point of rest.

    There the model should have the data's local variance and drift. Its volatility should vary as
    much as the data's, and forget in some fifty steps, as is usual.
    """

    coordinates: Coordinates
    moves: Transitions
    local: Rows  # the smoothed variance per unit of time
    variation: Scalar
    origin: Vector

    def residuals(self, position: Vector) -> Array:
        model, rows = cast(StateSpace, self.coordinates.model(position[:-1])), self.moves
        (i,), process = model.observed.places(model.process), model.process
        j = 1 - i
        rest = list(states_of(process).values())[j].constrain(position[-1])

        def at(y: Scalar, h: Scalar) -> tuple[State, Square]:
            x = jnp.stack([y, h] if j else [h, y])
            return drift_vector(process, x, 0.0), covariance_rate(process, x, 0.0)

        means, covariances = jax.vmap(at, (0, None))(rows.x0, rest)
        (mean, covariance), (pull, bend) = jax.jvp(
            lambda h: at(rows.mean(rows.x0), h), (rest,), (jnp.ones_like(rest),)
        )
        speed, root = jnp.abs(pull[j]), jnp.sqrt(rows.weight)
        spread = jnp.sqrt(covariance[j, j] / (2 * speed))
        few = [
            jnp.log(speed * rows.mean(rows.dt) * 50),
            jnp.log(jnp.abs(bend[i, i]) / covariance[i, i] * spread / self.variation),
            covariance[i, j] / jnp.sqrt(covariance[i, i] * covariance[j, j]),
            mean[j] / (speed * spread),
        ]
        return jnp.concatenate(
            [
                root * (rows.x - rows.x0 - means[:, i] * rows.dt) / jnp.sqrt(self.local * rows.dt),
                root * jnp.log(covariances[:, i, i] / self.local) * 20 / jnp.sqrt(rows.n),
                5 * jnp.stack(few),
                0.02 * (position - self.origin),
            ]
        )


def volatility_start(coordinates: Coordinates, data: Panel) -> Diffusion:
    moves, kernel = data.moves().of_state(0), jnp.asarray(np.hanning(2 * _WINDOW + 3)[1:-1])
    squares = moves.weight * (moves.x - moves.x0) ** 2 / moves.dt
    sums, counts = (
        jnp.convolve(jnp.pad(v, _WINDOW), kernel, "valid") for v in (squares, moves.weight)
    )
    local = sums / jnp.maximum(counts, 1e-9) + 1e-3 * squares.sum() / moves.n
    # Some of the variation goes with the level, and about 0.12 is the noise of smoothing.
    level = jnp.log(jnp.abs(moves.x0) + 1e-300)
    gaps = [v - moves.mean(v) for v in (jnp.log(local), level)]
    explained = moves.mean(gaps[0] * gaps[1]) ** 2 / (moves.mean(gaps[1] ** 2) + 1e-300)
    variation = jnp.sqrt(jnp.clip(moves.mean(gaps[0] ** 2) - explained - 0.12, 0.1, 0.8))
    first = coordinates.position(coordinates.template)
    # A free parameter at 1 may be a correlation at its limit.
    origin = jnp.append(
        jnp.where(np.isfinite(coordinates.max_step) | (first != 1), first, 0.3), 0.0
    )
    objective = _Resemblance(coordinates, moves, local, variation, origin)
    found = minimize(objective, origin, max_step=(*coordinates.max_step, 2.0), tolerance=0.05)
    return coordinates.model(found.position[:-1])
