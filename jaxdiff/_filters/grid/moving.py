"""One hidden state, with any regimes, on a grid that follows it from date to date.

A normal filter says where the state can be. So the nodes are always close beside both the errors
and a step's deviation, however small either is. Between two dates' nodes the log-density is smooth,
so it is computed at a few points and interpolated.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._data.series import Panel, Transitions
from jaxdiff._filters import predictive
from jaxdiff._filters.base import OfPanel, steps_before
from jaxdiff._filters.grid.discrete import Chain, Discrete
from jaxdiff._filters.grid.windows import Windows, deviations, predicted_windows, windows_of
from jaxdiff._filters.kalman.dynamics import start_of
from jaxdiff._filters.kalman.filter import Kalman
from jaxdiff._filters.kalman.start import diffuse_states
from jaxdiff._model.covariates import held
from jaxdiff._model.diffusion import Diffusion, domain
from jaxdiff._model.observed import (
    NOISE_FLOOR,
    StateSpace,
    has_normal_errors,
    shows_states,
    writes_law,
)
from jaxdiff._model.series_laws import Dates, series_law
from jaxdiff._model.system import counts_first_date, for_width, in_regime, lower, process_of
from jaxdiff._numerics import chebyshev
from jaxdiff._runtime.shapes import Flag, Nodes, Rows, Scalar, Tails
from jaxdiff._runtime.tracing.precision import stop_gradient
from jaxdiff._transitions.density import Density, likelihood_of, log_densities
from jaxdiff._transitions.exact.autoregression import normal_log_density, normal_tails
from jaxdiff._transitions.expansion.density import Expansion
from jaxdiff._transitions.likelihood import Beliefs
from jaxdiff._transitions.stationary import log_stationary

_TOLERANCE = 0.05
_ROUGH = 1.0  # of log-likelihood between two orders of an expansion, beyond which it diverges
_LOST = 1e-3  # of a date's probability on the outermost node


def _between(process: Diffusion, density: Density, data: Panel, x0: Array, x: Array) -> Array:
    """The log-density from each of one date's points to each of the next date's."""
    shape = (len(x), x0.shape[1], x.shape[1])
    dt = data.dt[:-1, None, None] if data.dt.ndim else data.dt

    def flat(values: Array) -> Array:
        return jnp.broadcast_to(values, shape).ravel() if values.ndim else values

    columns = x0[:, :, None], x[:, None, :], dt, data.times[:-1, None, None], jnp.ones(shape)
    rows = Transitions._make([*map(flat, columns), None])
    return log_densities(process, density, rows).reshape(shape)


def _by_regime(model: StateSpace, function: Callable[[StateSpace], Array]) -> Array:
    """With the regimes on the second axis, after the dates."""
    each = [function(in_regime(model, i)) for i in range(lower(model).regimes)]
    return jnp.stack(each, axis=1)


class MovingGridLikelihood(OfPanel, Discrete):
    density: Density
    nodes: int = eqx.field(static=True)

    def _law(self, model: StateSpace) -> predictive.Law:
        observed = for_width(model, self.data.values.shape[1]).observed
        return series_law(observed, model.process, NOISE_FLOOR * self.data.scales())

    def _log_seen(self, model: StateSpace, x: Array) -> Array:
        law = self._law(model)

        def at(x: Array) -> Array:
            each = jax.vmap(lambda x, date: date.log_density(law, x[None]), (0, None))
            return jax.vmap(each)(x, Dates.of(self.data))

        if not writes_law(model.observed):
            return at(x)
        # A user's law may end within a window, and its gradient is NaN beyond.
        values = stop_gradient(at(x))
        best = jnp.take_along_axis(x, jnp.nanargmax(values, axis=1, keepdims=True), axis=1)
        return jnp.where(
            jnp.isfinite(values), at(jnp.where(jnp.isfinite(values), x, best)), -jnp.inf
        )

    def _log_prior(self, model: StateSpace, x: Array) -> Array:
        """Of the first date's state. A diffuse one has the density 1."""
        process = process_of(model)
        if diffuse_states(model).any():
            return jnp.zeros_like(x)
        if lower(model).switches:  # the stationary law of the whole has no formula
            start = start_of(model, self.data).belief.normal()
            return normal_log_density(x, start.mean[0], start.covariance[0, 0])
        prior = log_stationary(held(process, self.data.times[0]), x)
        may_be_flat = model.initial is None and not counts_first_date(model)
        return jnp.where(jnp.isfinite(stop_gradient(prior)).any() | (not may_be_flat), prior, 0.0)

    def _chain(self, model: StateSpace) -> tuple[Chain, Scalar]:
        """Its nodes are by (regime, state). The log-density of the first date comes with it."""
        system, data, windows = lower(model), self.data, windows_of(model, self.data, self.nodes)
        (z, widths), count = windows.nodes(self.nodes), 3 + self.nodes // 12
        count *= 2 if windows.focus and domain(system.process).bounded else 1  # they reach further
        (x, slopes), few = windows.states(z), windows.states(chebyshev.nodes(count)[None])[0]
        logs = _by_regime(
            model, lambda m: _between(m.process, self.density, data, few[:-1], few[1:])
        )
        seen = _by_regime(model, lambda m: self._log_seen(m, x)) + jnp.log(slopes * widths)[:, None]
        if is_shared := isinstance(z, np.ndarray):
            spread = chebyshev.interpolation(count, z[0])
            peak = jnp.max(logs + (seen[1:] @ np.linalg.pinv(spread).T)[:, :, None], axis=(1, 2, 3))
        else:
            spreads = chebyshev.basis(z, count)
            peak = logs.max(axis=(1, 2, 3)) + seen[1:].max(axis=(1, 2))
        moves = jax.vmap(system.regime_moves)(steps_before(data.dt + 0 * data.times)[:-1])

        def move(law: Nodes, row: tuple[Array, ...]) -> Nodes:
            logs, seen, moves, *own = row
            before, after = own or (spread, spread)
            laws = moves.T @ law.reshape(seen.shape) if system.switches else law[None]
            each = zip(laws, logs, seen, strict=True)
            return jnp.concatenate(
                [p @ jnp.exp(before @ v @ after.T + s[None]) for p, v, s in each]
            )

        first = (
            self._log_prior(model, x[0])[None] + seen[0] + jnp.log(system.regime_shares())[:, None]
        )
        peak, own = stop_gradient(peak), () if is_shared else (spreads[:-1], spreads[1:])
        rows = logs, seen[1:] - peak[:, None, None], moves, *own
        chain = Chain(jax.nn.softmax(first.ravel()), move, rows, data.weight[1:], peak, x)
        return chain, jax.nn.logsumexp(first)

    def chain(self, model: StateSpace) -> Chain:
        return self._chain(model)[0]

    def terms(self, model: Any) -> Rows:
        chain, first = self._chain(model)
        return jnp.append(first, chain.filtered()[1])[self.given(model) :]

    def total(self, model: Any) -> Scalar:
        chain, first = self._chain(model)
        total = chain.total() + (0.0 if self.given(model) else first)
        return jnp.where(self.is_possible(model), total, -jnp.inf)

    def _laws(self, chain: Chain, *, smooth: bool) -> Float[Array, "dates regimes nodes"]:
        return chain.laws(smooth=smooth).reshape(len(chain.nodes), -1, chain.nodes.shape[1])

    @property
    def patience(self) -> int:
        return 30

    @property
    def fails_unresolved(self) -> bool:
        return True

    def _holds_the_state(self, model: StateSpace) -> Flag:
        """Whether the windows cut nothing off, but where the domain ends."""
        chain, states = self.chain(model), domain(process_of(model))
        laws, x = self._laws(chain, smooth=True).sum(axis=1), chain.nodes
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

    def _predicted(self, model: StateSpace, wide: Windows, z: Array) -> Array:
        """The state's masses at these points of wide windows, by (date, regime, point)."""
        system, chain, data = lower(model), self.chain(model), self.data
        laws, (x, slopes) = self._laws(chain, smooth=False), wide.states(z)
        few = wide.states(chebyshev.nodes(24)[None])[0][1:]
        laws = jnp.einsum("nab,nap->nbp", chain.rows[2], laws[:-1])
        logs = _by_regime(
            model, lambda m: _between(m.process, self.density, data, chain.nodes[:-1], few)
        )
        coarse = jax.nn.logsumexp(logs, axis=2, b=laws[..., None] + 1e-300)
        later = coarse @ chebyshev.basis(z, 24)[-len(coarse) :].mT
        first = self._log_prior(model, x[0])[None] + jnp.log(system.regime_shares())[:, None]
        return jax.nn.softmax(jnp.vstack([first[None], later]) + jnp.log(slopes)[:, None], (1, 2))

    def _predictions(self, model: StateSpace, function: Callable[..., Array]) -> Array:
        """One of `predictive`'s. The points shift by date, so that a sharp law shows no steps."""
        wide, dates = predicted_windows(model, self.data), np.arange(len(self.data.times))
        z = (np.arange(192)[None] + (dates[:, None] * 0.618034 + 0.5) % 1) / 96 - 1
        points, masses = wide.states(z)[0][..., None], self._predicted(model, wide, jnp.asarray(z))
        each = [
            jax.vmap(jnp.multiply)(
                own.sum(axis=1),
                function(self._law(in_regime(model, i)), self.data, points, own + 1e-300),
            )
            for i, own in enumerate(masses.swapaxes(0, 1))
        ]
        return jnp.stack(each).sum(axis=0)

    def predicted_means(self, model: Any) -> Array | None:
        if has_normal_errors(model.observed):
            return None
        return self._predictions(model, predictive.predicted_means)[1:]

    def residuals(self, model: Any) -> Tails:
        if lower(model).switches or not has_normal_errors(model.observed):
            return self.as_residuals(model, self._predictions(model, predictive.predicted_tails))
        if not shows_states(model.observed):
            return likelihood_of(model, Kalman(), self.data).residuals(model)
        # The next state's law on a wide grid, and then the chance that the error makes up the rest.
        wide, z = predicted_windows(model, self.data), np.linspace(-1, 1, 1025)[None, 1::2]
        (points, slopes), masses = (
            wide.states(z),
            self._predicted(model, wide, jnp.asarray(z))[:, 0],
        )
        variance = deviations(model, self.data)[:, None] ** 2 + (slopes / 256) ** 2 / 4  # of a cell
        tails = jnp.einsum("np,nps->ns", masses, normal_tails(self.data.values, points, variance))
        return jnp.where(self.data.mask, tails, jnp.nan)[1:]

    def beliefs(self, model: Any, *, smooth: bool) -> Beliefs:
        chain = self.chain(model)
        laws = self._laws(chain, smooth=smooth)
        return Beliefs(laws, jnp.broadcast_to(chain.nodes[:, None], laws.shape)[..., None])
