"""One hidden state that is measured with errors, on a grid that follows it from date to date.

The Kalman filter says where the state can be. So the nodes are always close beside both the errors
and a step's deviation, however small either is. Between two dates' nodes the log-density is smooth,
so it is computed at a few points and interpolated.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._data.series import Transitions
from jaxdiff._filters.base import OfPanel
from jaxdiff._filters.discrete import Chain, Discrete
from jaxdiff._filters.kalman import filter as kalman
from jaxdiff._filters.kalman.belief import NOISE_FLOOR
from jaxdiff._filters.kalman.filter import Kalman
from jaxdiff._model.diffusion import domain
from jaxdiff._model.observed import StateSpace, reader, shows_states
from jaxdiff._model.structure.facts import uses_time
from jaxdiff._model.system import for_width
from jaxdiff._numerics import chebyshev
from jaxdiff._numerics.interval import Interval
from jaxdiff._runtime.shapes import Flag, Nodes, Rows, Tails
from jaxdiff._runtime.tracing.precision import stop_gradient
from jaxdiff._transitions.density import Density, likelihood_of, log_densities
from jaxdiff._transitions.exact.autoregression import normal_log_density, normal_tails
from jaxdiff._transitions.expansion.density import Expansion
from jaxdiff._transitions.likelihood import Beliefs
from jaxdiff._transitions.stationary import log_stationary

_REACH = 6.5  # standard deviations
_TOLERANCE = 0.05
_ROUGH = 1.0  # of log-likelihood between two orders of an expansion, beyond which it diverges
_LOST = 1e-3  # of a date's probability on the outermost node


class _Windows(NamedTuple):
    """Each date's range. Above a lower bound its coordinate is the root of the distance to that."""

    low: Rows
    high: Rows
    floor: float

    def states(self, z: Any) -> tuple[Array, Array]:
        """At points of [−1, 1], and the slope there."""
        low, high, share = self.low[:, None], self.high[:, None], (z[None] + 1) / 2
        if math.isinf(self.floor):
            return low + share * (high - low), (high - low) / 2 + 0 * share
        first, last = jnp.sqrt(low - self.floor), jnp.sqrt(high - self.floor)
        root = first + share * (last - first)
        return self.floor + root**2, root * (last - first)

    @classmethod
    def around(cls, states: Interval, low: Rows, high: Rows) -> "_Windows":
        width = stop_gradient(high - low)
        high = jnp.clip(high, states.lower + width / 4, states.upper - width * 1e-4)
        return cls(
            jnp.clip(low, states.lower + width * 1e-4, states.upper - width / 4), high, states.lower
        )


class MovingGridLikelihood(OfPanel, Discrete):
    density: Density
    nodes: int = eqx.field(static=True)

    @property
    def _middles(self) -> np.ndarray:
        return np.linspace(-1, 1, self.nodes + 1)[1::2]

    def _deviations(self, model: StateSpace) -> Array:
        return jnp.sqrt(
            model.observed.deviations(model.process) ** 2 + (NOISE_FLOOR * self.data.scales()) ** 2
        )

    def _windows(self, model: StateSpace) -> _Windows:
        found = kalman.run(stop_gradient(model), stop_gradient(self.data))
        laws = found.filtered, kalman.smoothed(found)
        low = jnp.minimum(*(law.mean[:, 0] - _REACH * law.spread[:, 0] for law in laws))
        high = jnp.maximum(*(law.mean[:, 0] + _REACH * law.spread[:, 0] for law in laws))
        if shows_states(model.observed):
            # A narrow window moves with its observation and its noise, so no derivative cancels.
            noise, values = self._deviations(model)[0], self.data.values[:, 0]
            is_tied = self.data.mask[:, 0] & (high - low > _REACH * noise)
            low, high = (
                jnp.where(is_tied, values + noise * stop_gradient((v - values) / noise), v)
                for v in (low, high)
            )
        low, high = (jnp.where(self.data.weight > 0, v, v[self.data.last]) for v in (low, high))
        return _Windows.around(domain(model.process), low, high)

    def _between(self, model: StateSpace, x0: Array, x: Array) -> Array:
        """The log-density from each of one date's points to each of the next date's."""
        shape = (len(x), x0.shape[1], x.shape[1])
        dt = self.data.dt[:-1, None, None] if self.data.dt.ndim else self.data.dt

        def flat(values: Array) -> Array:
            return jnp.broadcast_to(values, shape).ravel() if values.ndim else values

        columns = (
            x0[:, :, None],
            x[:, None, :],
            dt,
            self.data.times[:-1, None, None],
            jnp.ones(shape),
        )
        rows = Transitions._make([*map(flat, columns), None])
        return log_densities(model.process, self.density, rows).reshape(shape)

    def chain(self, model: StateSpace) -> Chain:
        process, data, windows = model.process, self.data, self._windows(model)
        (x, slopes), count = windows.states(self._middles), 3 + self.nodes // 12
        few = windows.states(chebyshev.nodes(count))[0]
        spread = chebyshev.interpolation(count, self._middles)
        logs = self._between(model, few[:-1], few[1:])

        read = reader(for_width(model, data.values.shape[1]).observed, process)
        deviations = self._deviations(model)
        means = jax.vmap(jax.vmap(lambda x, t: read(x[None], t), (0, None)))(x, data.times)
        errors = normal_log_density(data.values[:, None], means, deviations[None, None] ** 2)
        seen = jnp.sum(jnp.where(data.mask[:, None], errors, 0.0), axis=2) + jnp.log(
            slopes * 2 / x.shape[1]
        )
        peak = stop_gradient(
            jnp.max(logs + (seen[1:] @ np.linalg.pinv(spread).T)[:, None], axis=(1, 2))
        )

        def move(law: Nodes, row: tuple[Array, Array]) -> Nodes:
            return law @ jnp.exp(spread @ row[0] @ spread.T + row[1][None])

        prior = jnp.zeros_like(x[0]) if uses_time(process) else log_stationary(process, x[0])
        first = jax.nn.softmax(
            jnp.where(jnp.isfinite(stop_gradient(prior)).any(), prior, 0.0) + seen[0]
        )
        return Chain(first, move, (logs, seen[1:] - peak[:, None]), data.weight[1:], peak, x)

    @property
    def patience(self) -> int:
        return 30

    @property
    def fails_unresolved(self) -> bool:
        return True

    def _holds_the_state(self, model: StateSpace) -> Flag:
        """Whether the windows cut nothing off, but where the domain ends."""
        chain, states = self.chain(model), domain(model.process)
        laws, x = chain.laws(smooth=True), chain.nodes
        room = jnp.stack([x[:, 0] - states.lower, states.upper - x[:, -1]], axis=1)
        is_open = room > jnp.diff(x, axis=1)[:, np.array([0, -1])]
        at_ends = is_open * laws[:, np.array([0, -1])]
        return jnp.all(at_ends < _LOST, where=self.data.weight[:, None] > 0)

    def is_resolved(self, model: Any) -> Flag:
        finer, total = dataclasses.replace(self, nodes=3 * self.nodes // 4 * 2), self.total(model)
        holds = (jnp.abs(total - finer.total(model)) < _TOLERANCE) & self._holds_the_state(model)
        if not isinstance(self.density, Expansion):
            return holds
        # Over a long step an expansion diverges, on any number of nodes.
        order = self.density.order + (1 if self.density.order < 3 else -1)
        other = dataclasses.replace(self, density=dataclasses.replace(self.density, order=order))
        return holds & (jnp.abs(total - other.total(model)) < _ROUGH)

    def residuals(self, model: Any) -> Tails:
        if not shows_states(model.observed):
            return likelihood_of(model, Kalman(), self.data).residuals(model)
        # The next state's law on a wide grid, and then the chance that the error makes up the rest.
        chain = self.chain(model)
        laws, x = chain.filtered()[0], chain.nodes
        ahead = jax.tree.map(lambda v: v[1:], kalman.run(model, self.data).predicted)
        values, noise = self.data.values[1:, 0], self._deviations(model)[0]
        reach = jnp.maximum(
            8 * ahead.spread[:, 0], jnp.abs(values - ahead.mean[:, 0]) + 3 * ahead.spread[:, 0]
        )
        wide = _Windows.around(
            domain(model.process), ahead.mean[:, 0] - reach, ahead.mean[:, 0] + reach
        )
        edges = np.linspace(-1, 1, 513)
        (points, slopes), few = wide.states((edges[1:] + edges[:-1]) / 2), chebyshev.nodes(24)
        coarse = jax.nn.logsumexp(
            self._between(model, x[:-1], wide.states(few)[0]), axis=1, b=laws[:-1, :, None]
        )
        masses = jax.nn.softmax(
            coarse @ chebyshev.interpolation(24, (edges[1:] + edges[:-1]) / 2).T + jnp.log(slopes)
        )
        variance = noise**2 + (slopes / 256) ** 2 / 4  # no finer than the cells
        tails = jnp.einsum("np,nps->ns", masses, normal_tails(values[:, None], points, variance))
        return jnp.where(self.data.mask[1:], tails, jnp.nan)

    def beliefs(self, model: Any, *, smooth: bool) -> Beliefs:
        chain = self.chain(model)
        return Beliefs(chain.laws(smooth=smooth)[:, None], chain.nodes[:, None, :, None])
