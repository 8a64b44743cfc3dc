"""Where one hidden state can be at each date, by a normal filter, and the nodes to lay there."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._data.series import Panel
from jaxdiff._filters.kalman import filter as kalman
from jaxdiff._filters.kalman.belief import Normal
from jaxdiff._filters.laplace.forward import forward
from jaxdiff._filters.laplace.path import HiddenPath, to_states
from jaxdiff._model.diffusion import domain, with_slope
from jaxdiff._model.observed import (
    NOISE_FLOOR,
    StateSpace,
    deviations_at,
    has_normal_errors,
    shows_states,
)
from jaxdiff._model.system import in_regime, lower, process_of
from jaxdiff._numerics.interval import Interval
from jaxdiff._runtime.shapes import Rows
from jaxdiff._runtime.tracing.precision import stop_gradient

_REACH = 6.5  # standard deviations
_WIDEST = 100  # of the standard deviations given all dates


class Windows(NamedTuple):
    """Each date's range. Above a lower bound its coordinate is the root of the distance to that."""

    low: Rows
    high: Rows
    floor: float
    focus: tuple[Rows, Rows] | None = None  # the middle and the width of where nodes are closest

    @classmethod
    def around(cls, states: Interval, low: Rows, high: Rows, focus: Any = None) -> "Windows":
        width = stop_gradient(high - low)
        high = jnp.clip(high, states.lower + width / 4, states.upper - width * 1e-4)
        low = jnp.clip(low, states.lower + width * 1e-4, states.upper - width / 4)
        return cls(low, high, states.lower, focus)

    def _coordinate(self, x: Array) -> Array:
        return x if math.isinf(self.floor) else jnp.sqrt(x - self.floor)

    def states(self, z: Any) -> tuple[Array, Array]:
        """At points of [−1, 1], in one row or in one for each date; and the slope there."""
        low, high = (self._coordinate(end)[:, None] for end in (self.low, self.high))
        y = low + (z + 1) / 2 * (high - low)
        if math.isinf(self.floor):
            return y, (high - low) / 2 + 0 * y
        return self.floor + y**2, y * (high - low)

    def nodes(self, fineness: int) -> tuple[Any, Any]:
        """Points of [−1, 1] and their widths. Without a focus, all dates share them."""
        if self.focus is None:
            return np.linspace(-1, 1, fineness + 1)[None, 1::2], 2 / (fineness // 2)
        low, high, count = (
            self._coordinate(self.low),
            self._coordinate(self.high),
            8 * fineness // 15,
        )
        middle, slope = with_slope(self._coordinate, jnp.clip(self.focus[0], self.low, self.high))
        middle, width = (
            2 * (middle - low) / (high - low) - 1,
            2 * slope * self.focus[1] / (high - low),
        )
        first, last = (jnp.arcsinh((end - middle) / width)[:, None] for end in (-1, 1))
        u = first + (last - first) * (np.arange(count)[None] + 0.5) / count
        z = middle[:, None] + width[:, None] * jnp.sinh(u)
        return z, width[:, None] * jnp.cosh(u) * (last - first) / count


def deviations(model: StateSpace, data: Panel) -> Array:
    """Of the first series, by date."""
    own = jax.vmap(lambda t: deviations_at(model.observed, process_of(model), t).ravel()[0])
    return jnp.sqrt(own(data.times) ** 2 + (NOISE_FLOOR * data.scales()[0]) ** 2)


def _laws(model: StateSpace, data: Panel) -> Normal:
    """By (predicted, filtered or smoothed; regime; date), in the coordinates of their filter."""

    def in_one(index: int) -> Normal:
        own, is_normal = in_regime(model, index), has_normal_errors(model.observed)
        found = kalman.run(own, data) if is_normal else forward(HiddenPath.of(own, data, None))
        return jax.tree.map(lambda *v: jnp.stack(v), *found[:2], kalman.smoothed(found))

    model, data = stop_gradient((model, data))
    each = [in_one(i) for i in range(lower(model).regimes)]
    return jax.tree.map(lambda *v: jnp.stack(v, axis=1), *each)


def _ends(model: StateSpace, means: Array, reaches: Array) -> tuple[Array, Array]:
    """For each date, the least and the greatest state within these reaches of any of the means."""
    means, reaches = (v.reshape(-1, *v.shape[-2:]) for v in (means, reaches))
    if has_normal_errors(model.observed):
        return jnp.min(means - reaches, axis=(0, 2)), jnp.max(means + reaches, axis=(0, 2))
    # A root's coordinate folds over at zero, so its ends need not be the state's.
    between = means[None] + np.linspace(-1, 1, 17)[:, None, None, None] * reaches[None]
    x = to_states(process_of(model), between)
    return x.min(axis=(0, 1, 3)), x.max(axis=(0, 1, 3))


def _without_padding(data: Panel, values: Any) -> Any:
    return jax.tree.map(lambda v: jnp.where(data.weight > 0, v, v[data.last]), values)


def windows_of(model: StateSpace, data: Panel, fineness: int) -> Windows:
    laws, states = _laws(model, data), domain(process_of(model))
    means, spreads = laws.mean, laws.spread
    if not has_normal_errors(model.observed):
        # A wild value may have been an error or a move, so the prediction must be covered too.
        means, spreads = (v.at[0, :, 0].set(v[0, :, 1]) for v in (means, spreads))
        reach = _REACH * (fineness / 60) ** 0.25 * np.array([0.8, 1, 1]).reshape(3, 1, 1, 1)
        middle, width = means[2].mean(axis=0), spreads[2].min(axis=0)
        (low, high), (least, most), (below, above) = (
            _ends(model, *each)
            for each in [(means, reach * spreads), (middle, _WIDEST * width), (middle, width)]
        )
        ends = jnp.maximum(low, least), jnp.minimum(high, most)
        focus = (above + below) / 2, 1.5 * (above - below)
        return Windows.around(states, *_without_padding(data, (*ends, focus)))
    low, high = _ends(model, means[1:], _REACH * spreads[1:])
    if shows_states(model.observed):
        # A narrow window moves with its observation and its noise, so no derivative cancels.
        noise, values = deviations(model, data), data.values[:, 0]
        is_tied = data.mask[:, 0] & (high - low > _REACH * noise)
        low, high = (
            jnp.where(is_tied, values + noise * stop_gradient((v - values) / noise), v)
            for v in (low, high)
        )
    return Windows.around(states, *_without_padding(data, (low, high)))


def predicted_windows(model: StateSpace, data: Panel) -> Windows:
    """They hold the state's law before each date is seen, and reach to where it then lies."""
    laws = _laws(model, data)
    (mean, filtered, _), spread = laws.mean, laws.spread[0]
    spread = spread.at[:, 0].min(_WIDEST * spread[:, 1])  # it may start diffusely
    reach = jnp.maximum(8 * spread, jnp.abs(filtered - mean) + 4 * spread)
    return Windows.around(domain(process_of(model)), *_ends(model, mean, reach))
