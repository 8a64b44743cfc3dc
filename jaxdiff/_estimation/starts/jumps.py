"""Starting values for the jumps of several states: a few a year in daily data, and clear to see."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.jumps import intensity_at, jump_points, jumping_places
from jaxdiff._model.structure.facts import dependences
from jaxdiff._model.system import process_of
from jaxdiff._model.vector import covariance_rate
from jaxdiff._numerics.optimize.minimize import SumOfSquares, minimize
from jaxdiff._runtime.shapes import Scalar, State, Vector

_EXPECTED = 0.03  # jumps in a step
_SHARE = 0.15  # of the diffusion's variance


class _Usual(SumOfSquares):
    coordinates: Coordinates
    x: State
    dt: Scalar
    origin: Vector

    def residuals(self, position: Vector) -> Array:
        process = process_of(self.coordinates.model(position))
        places, rate = np.array(jumping_places(process)), intensity_at(process, self.x, 0.0)
        sizes, masses = jump_points(process, self.x, 0.0)
        mean, square = (masses @ sizes[:, places] ** k for k in (1, 2))
        own = covariance_rate(process, self.x, 0.0).diagonal()[places]
        ratios = jnp.append(rate * self.dt / _EXPECTED, rate * square / (own * _SHARE + 1e-300))
        return jnp.concatenate(
            [5 * jnp.log(ratios), mean / jnp.sqrt(square), 0.01 * (position - self.origin)]
        )


def jump_names(coordinates: Coordinates) -> tuple[str, ...]:
    """Those of the free parameters that the diffusion alone cannot tell."""
    known = dependences(process_of(coordinates.template))
    own = known.jump_parameters - known.variance_parameters
    return tuple(name for name in coordinates.names if name in own)


def with_usual_jumps(start: Diffusion, names: tuple[str, ...], x: State, dt: Scalar) -> Diffusion:
    """At this typical state and step."""
    own = Coordinates(start, names)
    first = own.position(start)
    origin = jnp.where(np.isfinite(own.max_step) | (first != 1), first, 0.0)
    found = minimize(_Usual(own, x, dt, origin), origin, max_step=own.max_step, tolerance=0.05)
    return own.model(found.position)
