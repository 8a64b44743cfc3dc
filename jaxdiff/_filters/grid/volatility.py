"""One state that is seen exactly, and one that is hidden and moves by itself, as a volatility does.

The hidden state runs over nodes that are nearly a step's deviation apart, so it moves by only a few
of them. Given both its ends, the move of the seen state is normal: its drift and variance come by
the trapezoid rule, and the leverage from the hidden state's own move. Jumps make it a mixture.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxdiff._data.series import Transitions
from jaxdiff._filters.base import OfPanel
from jaxdiff._filters.grid.discrete import Chain, Discrete
from jaxdiff._filters.kalman import filter as kalman
from jaxdiff._model.diffusion import Diffusion, domain, volatility, with_slope
from jaxdiff._model.jumps import has_jumps, jump_points, jumping_places
from jaxdiff._model.measures import continuous
from jaxdiff._model.observed import StateSpace
from jaxdiff._model.structure.facts import uses_time
from jaxdiff._model.structure.traits import traits
from jaxdiff._model.system import lower
from jaxdiff._model.vector import covariance_rate, drift_vector, ends_of, states_of
from jaxdiff._numerics.band import Band, at_origins, origins, sum_by_origin
from jaxdiff._numerics.quadrature import gauss_legendre
from jaxdiff._numerics.special import exprel
from jaxdiff._runtime.shapes import Flag, Nodes, Real, Rows, Scalar, Square, State, Tails
from jaxdiff._runtime.tracing.batching import map_in_blocks
from jaxdiff._runtime.tracing.precision import stop_gradient
from jaxdiff._transitions import stationary
from jaxdiff._transitions.affine.coefficients import AffineProcess, affine_form, diffusion_law
from jaxdiff._transitions.density import log_densities
from jaxdiff._transitions.exact.autoregression import normal_tails
from jaxdiff._transitions.expansion.density import Expansion
from jaxdiff._transitions.grid import grid
from jaxdiff._transitions.jump_cases import Cases, Resolution, jump_cases
from jaxdiff._transitions.likelihood import Beliefs

_LOG_ROOT_TAU = math.log(2 * math.pi) / 2
_UNLIKELY = 15.0  # e-folds of the stationary density, from its peak to the ends of the grid


class _Hidden(Diffusion):
    """The hidden state alone."""

    whole: Any
    place: int = eqx.field(static=True)

    domain: ClassVar[Any] = property(lambda self: tuple(ends_of(self.whole)[:, self.place]))

    def _state(self, x: Real) -> State:
        typical = jnp.array([each.interior for each in states_of(self.whole).values()])
        return typical.at[self.place].set(x)

    def drift(self, x: Real, t: Real) -> Real:
        return drift_vector(self.whole, self._state(x), t)[self.place]

    def diffusion(self, x: Real, t: Real) -> Real:
        return jnp.sqrt(covariance_rate(self.whole, self._state(x), t)[self.place, self.place])


def hidden_place(model: Diffusion) -> int | None:
    """Of the one hidden state, if this filter can take the model."""
    process, regimes, observed = lower(model)
    if not lower(model).shows_exact_states or regimes > 1:
        return None
    seen, *others = observed.places(process)
    if len(states_of(process)) != 2 or uses_time(process):
        return None
    if has_jumps(process) and jumping_places(process) != [seen]:
        return None
    known = traits(process)
    is_alone = not (
        known.drift_sparsity[1 - seen][seen]
        or known.variance_sparsity[1 - seen][seen]
        or known.nonstationary[1 - seen]
    )
    return 1 - seen if is_alone and not others else None


def hidden_part(model: StateSpace) -> _Hidden:
    return _Hidden(model.process, 1 - model.observed.places(model.process)[0])


def _lay_out(hidden: _Hidden, dt: Scalar, count: int) -> tuple[Nodes, Nodes]:
    """Nodes that are even in ∫dx/σ over the stationary law, and the width of each."""
    states, (mode, width) = domain(hidden), stationary.mode(hidden)
    line = mode + jnp.minimum(25 * width, jnp.where(states.bounded, 14.0, jnp.inf)) * np.linspace(
        -1, 1, 2049
    )
    distances, pulls = (
        jnp.append(0.0, jnp.cumsum(v))
        for v in grid.integrals(hidden, line[:-1], line[1:], jnp.zeros(()))
    )
    logs = pulls + grid.log_speed_factor(hidden, line)
    is_likely = logs > jnp.nanmax(logs) - _UNLIKELY
    low = jnp.where(is_likely, distances, jnp.inf).min()
    high = jnp.where(is_likely, distances, -jnp.inf).max()
    # Closer nodes would need a wider band. Those that are left over go where there is room.
    spacing = jnp.maximum((high - low) / count, 36 / count * jnp.sqrt(dt))
    first = jnp.maximum((low + high - count * spacing) / 2, jnp.minimum(low, 0.0))
    places = first + spacing * (np.arange(count) + 0.5)
    x = states.constrain(jnp.interp(places, distances, line))
    return x, jnp.where(places < distances[-1], spacing * volatility(hidden, x, 0.0), 1e-200)


def _resolution(process: Diffusion, nodes: int) -> Resolution:
    """The time of a jump hardly matters here, and each case costs as much as the diffusion."""
    level, logs = max(nodes // 60, 1), traits(process).proportional
    return Resolution.of(process, level, logs)._replace(counts=2 * level, times=1)


class _Moves(NamedTuple):
    """For each date and node: of the seen state, in a coordinate in which its diffusion is even."""

    change: Rows
    log_slope: Rows
    mean: Array
    leverage: Array
    variance: Array
    jumps: Cases | None  # of numbers, with the cases before the nodes


class VolatilityGridLikelihood(OfPanel, Discrete):
    nodes: int = eqx.field(static=True)
    layout: tuple[Nodes, Nodes] | None = None

    @property
    def patience(self) -> int:
        return 30

    @property
    def is_causal(self) -> bool:
        return True

    def _from_origins(self, values: Nodes) -> Band:
        return at_origins(values, self.nodes // 6)

    def near(self, model: Any) -> Self:
        layout = _lay_out(stop_gradient(hidden_part(model)), jnp.min(self.data.dt), self.nodes)
        return dataclasses.replace(self, layout=stop_gradient(layout))

    def _layout(self, model: StateSpace) -> tuple[Nodes, Nodes]:
        layout = self.layout or self.near(model).layout
        assert layout
        return layout

    def _hidden_moves(self, hidden: _Hidden, h: Nodes, widths: Nodes, dt: Scalar) -> Band:
        """The chance of each node from those in its band."""
        places = origins(self.nodes, self.nodes // 6)
        inside = np.clip(places, 0, self.nodes - 1)
        start, end = h[inside].ravel(), jnp.tile(h, len(places))
        form = affine_form(hidden)
        if form and not form.logs[0] and (form.is_gaussian or domain(hidden).lower == 0):
            logs = diffusion_law(AffineProcess.of(hidden), dt).log_density(end, start)
        else:  # a higher order would diverge next to a boundary
            rows = Transitions(start, end, dt, 0 * end, 1 + 0 * end)
            logs = log_densities(hidden, Expansion(1), rows)
        logs = jnp.minimum(logs.reshape(places.shape) + jnp.log(widths)[None], 5)
        masses = jnp.where(places == inside, jnp.exp(logs), 0.0)
        return masses * self._from_origins(1 / (sum_by_origin(masses) + 1e-100))

    def _seen_moves(self, model: StateSpace, h: Nodes) -> _Moves:
        process, data, hidden = model.process, self.data, hidden_part(model)
        i, j = 1 - hidden.place, hidden.place
        states, values = list(states_of(process).values())[i], data.filled()[:, 0]
        typical = stop_gradient(h[h.size // 2])
        is_level_free = not traits(process).matters[i]  # as a price's returns are

        def at(y: Scalar, v: Scalar) -> tuple[State, Square]:
            x = jnp.stack([y, v] if j else [v, y])
            return drift_vector(process, x, 0.0), covariance_rate(process, x, 0.0)

        def unit(y: Scalar) -> Scalar:
            return jnp.sqrt(at(y, typical)[1][i, i])

        def coefficients(y: Scalar, v: Scalar) -> Array:
            (mean, spread), (size, bend) = at(y, v), with_slope(unit, y)
            leverage = spread[i, j] / (size * spread[j, j])
            own = (mean[i] - spread[i, i] * bend / (2 * size)) / size - leverage * mean[j]
            return jnp.stack(
                [own, leverage, spread[i, i] / size**2 - leverage**2 * spread[j, j], spread[j, j]]
            )

        def distances(start: Rows, end: Rows) -> Rows:
            line, weights = gauss_legendre(states.unconstrain(start), states.unconstrain(end), 3)
            units = jax.vmap(jax.vmap(unit))(states.constrain(line))
            return jnp.sum(weights * states.stretch(line) / units, axis=1)

        def jumps(y: Scalar, v: Scalar, dt: Scalar) -> Cases:
            x, zero = jnp.stack([y, v] if j else [v, y]), jnp.zeros(())
            sizes, masses = jump_points(process, x, zero)
            ends = jnp.clip(
                y + sizes[:, i],
                *(
                    e + 1e-12 * (y - e) if math.isfinite(e) else e
                    for e in (states.lower, states.upper)
                ),
            )
            moves = jnp.outer(distances(y + 0 * ends, ends), np.eye(2)[i])
            resolution = _resolution(process, self.nodes)
            effects = jnp.tile(np.eye(2)[i], (resolution.shares.size, 1, 1))
            found = jump_cases(process, x, (zero, dt), (moves, masses), effects, resolution)
            return Cases(*map(jnp.ravel, found))

        def node(y: Scalar, v: Scalar, dt: Scalar) -> tuple[Any, ...]:
            (own, leverage, variance, shake), by_hidden = with_slope(
                lambda v: coefficients(y, v), v
            )
            decay: Real = 0.0
            fade: Real = 1.0
            if not is_level_free:
                decay = jax.jvp(lambda y: coefficients(y, v)[0], (y,), (unit(y),))[1] * dt
                fade = exprel(jnp.clip(decay, -20, 1))
            # The mean of the leverage at both ends holds Itô's term, which is taken out.
            own -= by_hidden[1] * shake / 2
            bridge = (by_hidden[0] + leverage * decay / dt) ** 2 * shake * dt**3 / 12
            cases = jumps(y, v, dt) if has_jumps(process) else None
            cases = cases and Cases(cases.chances, cases.means * fade, cases.covariances * fade**2)
            return own * dt * fade, leverage * fade, variance * dt * fade**2 + bridge, cases

        def at_nodes(y: Scalar, dt: Scalar) -> tuple[Any, ...]:
            return jax.vmap(node, (None, 0, None), -1)(y, h, dt)

        steps = jnp.broadcast_to(data.dt, values.shape)[:-1]
        change = distances(values[:-1], values[1:])
        if is_level_free and not data.dt.ndim:  # then all dates are alike
            each = at_nodes(stop_gradient(values[0]), data.dt)
        else:  # a few dates at a time, so that what a gradient keeps stays in the processor's cache
            dated = jax.checkpoint(lambda row: at_nodes(*row), prevent_cse=False)
            each = map_in_blocks(dated, (values[:-1], steps), 32)
        return _Moves(change, -jnp.log(jax.vmap(unit)(values[1:])), *each)

    def _banded(self, model: StateSpace) -> tuple[Callable[..., tuple[Band, ...]], Chain]:
        """A function from a row to the chances, errors and precisions of the band; the chain."""
        hidden, data, (h, widths) = hidden_part(model), self.data, self._layout(model)
        moves, rises = self._seen_moves(model, h), h[None] - self._from_origins(h)
        lengths = (
            data.dt[None]
            if not data.dt.ndim
            else data.dt[:-1]
            if data.lengths is None
            else jnp.where(data.lengths > 0, data.lengths, data.dt[0])
        )
        chances = jax.lax.map(lambda dt: self._hidden_moves(hidden, h, widths, dt), lengths)
        if data.dt.ndim:
            owners = (
                np.arange(lengths.size)
                if data.lengths is None
                else jnp.argmin(jnp.abs(data.dt[:-1, None] - lengths[None]), axis=1)
            )

        def halfway(values: Nodes) -> Band:
            return (self._from_origins(values) + values[None]) / 2

        def normal(mean: Nodes, leverage: Nodes, variance: Nodes, jumps: Any) -> tuple[Any, ...]:
            """The share, the mean and the precision; with jumps, of each case in turn."""
            mean, variance = halfway(mean) + halfway(leverage) * rises, halfway(variance)
            if jumps is None:
                return 1.0, mean, jax.lax.rsqrt(variance)
            shares, shifts, added = map(jax.vmap(halfway), jumps)
            return shares, mean[None] + shifts, jax.lax.rsqrt(variance[None] + added)

        shared = normal(*moves[2:]) if moves.mean.ndim == 1 else None

        def band(row: PyTree) -> tuple[Array, Array, Array]:
            change, owner, own = row
            shares, mean, precision = shared or normal(*own)
            own = chances[0 if owner is None else owner]
            return (
                jnp.broadcast_to(own, mean.shape) * shares,
                (change - mean) * precision,
                precision,
            )

        def move(law: Nodes, row: PyTree) -> Nodes:
            flows = self._flows(band, law, row)
            return jnp.ones(len(flows)) @ flows  # a sum would be fused, and not be vectorised

        line = domain(hidden).unconstrain(h)
        pulls = grid.integrals(hidden, line[:-1], line[1:], jnp.zeros(()), 4)[1]
        logs = jnp.append(0.0, jnp.cumsum(pulls)) - 2 * jnp.log(volatility(hidden, h, 0.0))
        rows = moves.change, owners if data.dt.ndim else None, None if shared else moves[2:]
        first, offset = jax.nn.softmax(logs + jnp.log(widths)), moves.log_slope - _LOG_ROOT_TAU
        return band, Chain(first, move, rows, data.weight[1:], offset, h[None])

    def chain(self, model: StateSpace) -> Chain:
        return self._banded(model)[1]

    def _flows(self, band: Callable[..., tuple[Array, ...]], law: Nodes, row: PyTree) -> Array:
        chances, errors, precision = band(row)
        densities = chances * precision * jnp.exp(-(errors**2) / 2)
        return self._from_origins(law) * (sum(densities) if densities.ndim > 2 else densities)

    def is_resolved(self, model: Any) -> Flag:
        """Whether the nodes are close enough, and neither the grid nor the band cuts paths off."""
        hidden, (h, widths) = hidden_part(model), self._layout(model)
        band, chain = self._banded(model)
        laws, rows = chain.filtered()[0], chain.rows
        shares = (self.data.weight / self.data.weight.sum()) @ laws
        apart = shares @ (widths / volatility(hidden, h, 0.0)) / jnp.sqrt(jnp.min(self.data.dt))
        states = domain(hidden)
        is_cut = jnp.array(
            [h[0] - 1.5 * widths[0] > states.lower, h[-1] + 1.5 * widths[-1] < states.upper]
        )
        at_ends = self.data.weight @ laws[:, np.array([0, -1])] @ is_cut

        def at_rim(law: Nodes, row: PyTree) -> Scalar:
            flows = self._flows(band, law, row).sum(1)
            return (flows[0] + flows[-1]) / flows.sum()

        rims = (
            map_in_blocks(lambda pair: at_rim(*pair), (laws[:-1], rows), 64) @ self.data.weight[1:]
        )
        return (
            (apart < 1.25)
            & (at_ends < 0.05)
            & (rims < 0.3)
            & self.data.mask[:, 0].all(where=self.data.weight > 0)
        )

    def residuals(self, model: Any) -> Tails:
        band, chain = self._banded(model)

        def one(pair: tuple[Nodes, PyTree]) -> Array:
            chances, errors, _ = band(pair[1])
            tails = normal_tails(errors, jnp.zeros(()), jnp.ones(()))
            return jnp.einsum("bn,...bn,...bns->s", self._from_origins(pair[0]), chances, tails)

        return map_in_blocks(one, (chain.filtered()[0][:-1], chain.rows), 64)

    def jump_probabilities(self, model: Any) -> Rows:
        """Given all dates. It is the likelihood's slope in a factor on the cases with a jump."""
        band, chain = self._banded(model)

        def total(factors: Rows) -> Scalar:
            def tilted(row: PyTree) -> tuple[Array, ...]:
                chances, *rest = band(row[0])
                return chances.at[1:].multiply(row[1]), *rest

            def move(law: Nodes, row: PyTree) -> Nodes:
                return self._flows(tilted, law, row).sum(axis=0)

            return chain._replace(move=move, rows=(chain.rows, factors)).total()

        return jax.grad(total)(jnp.ones_like(chain.weight))

    def beliefs(self, model: Any, *, smooth: bool) -> Beliefs:
        chain, order = self.chain(model), 1 if hidden_part(model).place else -1
        points = jnp.stack(jnp.broadcast_arrays(self.data.values, chain.nodes)[::order], axis=-1)
        return Beliefs(chain.laws(smooth=smooth)[:, None], points[:, None])


def lays_out_a_grid(model: Diffusion) -> bool:
    if hidden_place(model) is None:
        return False
    return kalman.exactness(continuous(model)) != "exact"
