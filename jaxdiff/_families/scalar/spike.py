"""With jumps or regimes, a likelihood grows without limit as a diffusion shrinks onto one move.

Rates that are quoted to two decimals often do not move at all, which makes that spike wide.
"""

import jax.numpy as jnp

from jaxdiff._data.transitions import Transitions
from jaxdiff._estimation.coordinates import Coordinates
from jaxdiff._estimation.rules import Minimizer
from jaxdiff._model.diffusion import Diffusion, volatility
from jaxdiff._model.jumps import has_jumps
from jaxdiff._model.system import lower
from jaxdiff._numerics.optimize.minimize import Objective
from jaxdiff._runtime.shapes import Flag, Scalar, Vector


def _spread(model: Diffusion, data: Transitions) -> Scalar:
    variances = [volatility(each, data.x0, data.t0) ** 2 for each in lower(model).each_regime()]
    return jnp.sqrt(jnp.stack([data.mean(each * data.dt) for each in variances]).min())


def is_spike(model: Diffusion, data: Transitions) -> Flag:
    """Whether the diffusion over a step is far finer than the data's moves, or than their tick."""
    if not (has_jumps(model) or lower(model).switches):
        return jnp.array(False)
    sizes = jnp.abs(data.x - data.x0)
    usual = jnp.sqrt(data.mean(sizes**2))
    tick = jnp.min(jnp.where(sizes > 1e-6 * usual, sizes, jnp.inf))
    tick *= data.mean(sizes <= 1e-6 * usual) > 0  # with no ties, it is only the smallest move
    finest = usual / (1e4 if lower(model).switches else 200)  # a regime may be a peg
    return _spread(model, data) < jnp.maximum(tick / 4, finest)


class _Guarded(Objective):
    objective: Objective
    coordinates: Coordinates
    data: Transitions
    start: Vector

    def __call__(self, position: Vector) -> Scalar:
        return self.objective(position)

    def is_lost(self, position: Vector) -> Flag:
        model, start = map(self.coordinates.model, (position, self.start))
        shrinks = _spread(model, self.data) < 0.9 * _spread(start, self.data)  # and so is not fixed
        return self.objective.is_lost(position) | (shrinks & is_spike(model, self.data))


def short_of_the_spike(
    minimize: Minimizer, coordinates: Coordinates, data: Transitions
) -> Minimizer:
    return lambda objective, start: minimize(_Guarded(objective, coordinates, data, start), start)
