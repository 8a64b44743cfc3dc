"""Default priors and the sampler's coordinates, from Euler's likelihood and the drift's shape."""

import contextlib
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions
from numpyro.distributions import Distribution

from jaxdiff._bayes.bijector import Bijector
from jaxdiff._bayes.ridge import Ridge, RidgeBijector
from jaxdiff._bayes.scales import PriorScales
from jaxdiff._bayes.support import support
from jaxdiff._bayes.weak import weak_prior
from jaxdiff._data.transitions import Transitions
from jaxdiff._estimation.starts.automatic import automatic_starts
from jaxdiff._estimation.starts.one_state import euler_information
from jaxdiff._model import parameters
from jaxdiff._model.closed_forms import underlying, underlying_data
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.diffusion import drift, volatility
from jaxdiff._numerics.interval import Interval
from jaxdiff._runtime.shapes import Mask, Matrix, Scalar
from jaxdiff._runtime.tracing.compiled import compiled

_POSITIVE = Interval(0, math.inf)


class ScalarGuide(PriorScales):
    information: Matrix  # Euler's, in the unbounded coordinates
    n: Scalar
    # Which parameter is κ and which is θ, if the drift is κ(θ − x) for the series or a map of it.
    is_speed: Mask
    is_level: Mask
    is_in_drift: Mask
    speed: Scalar
    ridge: Ridge

    def default_prior(self, index: int, bounds: Interval) -> Distribution:
        start, positive = float(self.start[index]), bounds == _POSITIVE
        weak = weak_prior(
            start,
            bounds,
            self.information,
            index,
            float(self.n),
            is_scale=not self.is_in_drift[index],
        )
        if self.is_level[index] and positive:
            return distributions.LogNormal(math.log(abs(self.ridge.mean)), 1.0)
        if self.is_level[index] and not bounds.bounded:
            return distributions.Normal(float(self.ridge.mean), 3 * float(self.ridge.spread))
        if self.is_speed[index] and positive:
            return distributions.HalfNormal(10 * float(self.speed))
        return weak

    def bijector(self, priors: Sequence[Distribution]) -> Bijector:
        supports = tuple(map(support, priors))
        speed, level = int(np.argmax(self.is_speed)), int(np.argmax(self.is_level))
        found = np.any(self.is_speed) and np.any(self.is_level) and speed != level
        usable = supports[speed] == _POSITIVE and supports[level] in (_POSITIVE, Interval())
        # A tight prior on θ leaves no ridge, and would become a curved one in these coordinates.
        with contextlib.suppress(NotImplementedError):
            usable &= not priors[level].variance < (self.ridge.spread / 2) ** 2
        if found and usable:
            return RidgeBijector(supports, self.ridge, speed, level)
        return Bijector(supports)


@compiled
def scalar_scales(coordinates: Coordinates, data: Transitions) -> ScalarGuide:
    start = automatic_starts(coordinates, data)[0]
    vector, series = coordinates.vector(start), underlying_data(start, data)
    x, t = jnp.stack([*series.extent(), series.mean(series.x0)]), data.t0[0]
    pull = drift(underlying(start), x, t)
    slope = (pull[0] - pull[1]) / (x[1] - x[0])
    root = x[2] + pull[2] / slope
    linear = jnp.abs(pull[0] - slope * (root - x[0])) < 1e-9 * jnp.abs(pull[0] - pull[1])

    def with_more(name: str, value: Array) -> Array:
        return drift(parameters.replace(start, {name: 1.1 * value}), data.x0[:3], data.t0[:3])

    moved = jnp.stack(list(map(with_more, coordinates.names, vector)))
    weighted = series._replace(
        weight=series.weight
        * series.dt
        / volatility(underlying(start), series.typical_level(), t) ** 2
    )
    variance = series.mean((series.x0 - x[2]) ** 2)
    speed = series.mean((series.x - series.x0) ** 2 / series.dt) / (2 * variance)
    return ScalarGuide(
        start=vector,
        information=euler_information(coordinates, start, data),
        n=data.n,
        is_speed=linear & (jnp.abs(vector / slope - 1) < 1e-7),
        is_level=linear & (jnp.abs(vector / root - 1) < 1e-7),
        is_in_drift=jnp.any(moved != drift(start, data.x0[:3], data.t0[:3])[None], axis=1),
        speed=jnp.maximum(speed, 1 / (data.n * data.mean(data.dt))),
        ridge=Ridge(
            mean=x[2],
            spread=jnp.sqrt(variance),
            trend=weighted.mean((series.x - series.x0) / series.dt),
            centre=weighted.mean(series.x0),
            error=weighted.n**-0.5,
        ),
    )
