"""The stationary law: in closed form, or the speed measure normalised by quadrature."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from jaxdiff._model.closed_forms import closed_forms, exact_law, underlying
from jaxdiff._model.confined import confined
from jaxdiff._model.diffusion import Diffusion, domain, drift, volatility
from jaxdiff._model.jumps import has_jumps
from jaxdiff._model.law import Law
from jaxdiff._model.structure.facts import may_end, uses_time
from jaxdiff._model.vector import has_several_states
from jaxdiff._numerics.quadrature import gauss_legendre
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Floats, Nodes, Rows, Scalar
from jaxdiff._runtime.tracing.precision import stop_gradient
from jaxdiff._transitions.affine.in_time import is_found_normal, steady_normal_law
from jaxdiff._transitions.grid import jump_grid
from jaxdiff._transitions.grid.backward import nodes_around
from jaxdiff._transitions.grid.density import FokkerPlanck
from jaxdiff._transitions.grid.grid import integrals, log_speed_factor, speed_slope

_CELLS = 256  # on each side of the mode
_POINTS = 6


def closed_form(model: Diffusion) -> Law | None:
    """The transition law after so long that the start is forgotten to all digits."""
    if uses_time(model):
        raise ModelError(f"{type(model).__name__} depends on time, so it has no stationary law.")
    if is_found_normal(model) and not has_several_states(model):
        pull = -jax.grad(lambda x: drift(model, x, 0.0))(0.0)
        return steady_normal_law(model, 200 / jnp.where(pull > 0, pull, jnp.nan))
    base = underlying(model)
    speed = closed_forms(base).reversion_speed
    return exact_law(model, 200 / jnp.asarray(speed(base)), jnp.zeros(())) if speed else None


def _probes(model: Diffusion) -> Nodes:
    """Points of the unbounded coordinate, at every scale."""
    probes = np.linspace(-30, 30, 1200)
    return jnp.where(domain(model).bounded, probes, 1e-6 * np.sinh(probes))


def _at_rest(model: Diffusion) -> Diffusion:
    """The process confined around a state that its drift returns to, or else any that it has."""
    if not may_end(model):
        return model
    x = domain(model).constrain(_probes(model))
    push, alive = drift(stop_gradient(model), x, 0.0), volatility(stop_gradient(model), x, 0.0) > 0
    merit = alive[1:] * (1 + ((push[:-1] > 0) & (push[1:] <= 0)))
    state = x[1 + jnp.argmin(jnp.where(merit == merit.max(), jnp.abs(x[1:]), jnp.inf))]
    return confined(model, state, state, jnp.ones(()), jnp.zeros(()))


def mode(model: Diffusion) -> tuple[Array, Array]:
    """A peak of the speed density and its width, in any units; NaN if there is no peak."""
    probes = _probes(model)
    slopes = speed_slope(model, probes)
    peaks = (slopes[:-1] > 0) & (slopes[1:] <= 0)
    i = jnp.argmin(jnp.where(peaks, jnp.abs(probes[1:]), jnp.inf))

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        rising = speed_slope(model, middle) > 0
        return jnp.where(rising, middle, ends[0]), jnp.where(rising, ends[1], middle)

    top = jax.lax.fori_loop(0, 40, halve, (probes[i], probes[i + 1]))[0]
    # The width at which the density has fallen by a little. Curvature would fail at a flat peak.
    widths = 10.0 ** jnp.linspace(-12, jnp.where(domain(model).bounded, 0, 8), 100)
    before, after = speed_slope(model, top + jnp.stack([-widths, widths]))
    fall = widths * (before - after)
    width = jnp.min(jnp.where(fall < 0.5, widths[-1], widths))
    return jnp.where(peaks[i], top, jnp.nan), width


class SpeedMeasure(NamedTuple):
    """The normalised speed measure on cells. All of it is NaN if there is no stationary law."""

    edges: Nodes  # in the unbounded coordinate
    offsets: Nodes  # the log-density at each edge, less `log_speed_factor`
    masses: Nodes  # before the first edge, in each cell, and after the last

    @classmethod
    def of(cls, model: Diffusion) -> "SpeedMeasure":
        states, zero = domain(model), jnp.zeros(())
        top, width = mode(stop_gradient(model))
        two_sided = jnp.isfinite(states.upper - states.lower)
        reach = jnp.where(states.bounded, jnp.where(two_sided, 20.0, 30.0), 1e7 * width)
        edges = top + width * jnp.sinh(
            jnp.arcsinh(reach / width) * np.linspace(-1, 1, 2 * _CELLS + 1)
        )

        # Sum outward from the mode, because the far cells can be astronomically steep.
        pulls = integrals(model, edges[:-1], edges[1:], zero, _POINTS)[1]
        left = -jnp.cumsum(pulls[:_CELLS][::-1])[::-1]
        offsets = jnp.concatenate([left, zero[None], jnp.cumsum(pulls[_CELLS:])])
        table = cls(edges, offsets, zero)
        line, weights = gauss_legendre(edges[:-1], edges[1:], _POINTS)
        inside = table.log_density(model, line) + jnp.log(weights)

        # Past the ends the density is an exponential, or on the whole line a power.
        ends = np.array([0, -1])
        decay = np.array([1, -1]) * speed_slope(model, edges[ends])
        decay -= jnp.where(states.bounded, 0, 1 / reach)
        outside = offsets[ends] + log_speed_factor(model, edges[ends]) - jnp.log(jnp.abs(decay))
        logs = jnp.concatenate([outside[:1], jax.nn.logsumexp(inside, axis=1), outside[1:]])
        logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)  # where the diffusion has ended
        total = jax.nn.logsumexp(logs)
        total = jnp.where(jnp.any(decay < 1e-9 / reach), jnp.nan, total)
        return cls(edges, offsets - total, jnp.exp(logs - total))

    def log_density(self, model: Diffusion, line: Floats) -> Rows:
        """In the unbounded coordinate. Each point is reached from the edge nearer the mode."""
        after = jnp.searchsorted(self.edges, line)
        edge = jnp.where(after > _CELLS, after - 1, after)
        pull = integrals(model, self.edges[edge], line, jnp.zeros(()), _POINTS)[1]
        return self.offsets[edge] + pull + log_speed_factor(model, line)


def settled(model: Diffusion) -> tuple[Array, Array]:
    """A typical state, and a time after which the start is forgotten, judged by the diffusion."""
    states = domain(model)
    top, width = mode(stop_gradient(model))
    x = states.constrain(top)
    return stop_gradient((x, 200 * (width * states.stretch(top) / volatility(model, x, 0.0)) ** 2))


def log_stationary(model: Diffusion, x: Rows) -> Rows:
    law = closed_form(model)
    if law is not None:
        return law.log_density(x, jnp.ones_like(x))
    model = _at_rest(model)
    if has_jumps(model):
        return FokkerPlanck().log_density(model, x, *settled(model), jnp.zeros(()))
    states = domain(model)
    line = states.unconstrain(jnp.where(states.contains(x), x, states.constrain(jnp.zeros(()))))
    value = SpeedMeasure.of(model).log_density(model, line) - jnp.log(states.stretch(line))
    return jnp.where(states.contains(x), value, -jnp.inf)


def cells(model: Diffusion) -> tuple[Array, Array]:
    """Edges in the unbounded coordinate, and the stationary probability between each pair."""
    if not has_jumps(model):
        edges, _, masses = SpeedMeasure.of(model)
        return jnp.concatenate([edges[:1], edges, edges[-1:]]), masses
    x, dt = settled(model)
    nodes = nodes_around(model, x, x, dt, jnp.zeros(()), 256)
    edges = jnp.concatenate([nodes[:1], (nodes[1:] + nodes[:-1]) / 2, nodes[-1:]])
    return edges, jnp.maximum(
        jump_grid.transitions(model, nodes, dt, 8)[0][nodes.size // 2], 1e-300
    )


def draw(model: Diffusion, key: PRNGKeyArray) -> Scalar:
    """One value from the stationary law; NaN if there is none."""
    law = closed_form(model)
    if law is not None:
        return law.path(key, jnp.ones(()), 1)[0]
    model = _at_rest(model)
    edges, masses = cells(model)
    levels = jnp.append(0.0, jnp.cumsum(masses))
    line = jnp.interp(jax.random.uniform(key) * levels[-1], levels, edges)
    return jnp.where(jnp.isnan(levels[-1]), jnp.nan, domain(model).constrain(line))


def quadrature(model: Diffusion) -> tuple[Array, Array]:
    """Ascending points and their stationary probabilities; NaN if there is no stationary law."""
    closed_form(model)  # which refuses a model that depends on time
    model = _at_rest(model)
    if has_jumps(model):
        edges, masses = cells(model)
        masses = masses[1:].reshape(-1, 4)
        line = jnp.sum(masses * (edges[1:-1] + edges[2:]).reshape(-1, 4), axis=1) / 2
        return domain(model).constrain(line / masses.sum(1)), masses.sum(1)
    # The trapezoid rule converges geometrically on these edges, so a third of them will do.
    measure = SpeedMeasure.of(model)
    line, widths = measure.edges[1::3], (measure.edges[2:] - measure.edges[:-2])[::3]
    inside = jnp.nan_to_num(jnp.exp(measure.log_density(model, line))) * widths
    masses = inside * measure.masses[1:-1].sum() / inside.sum()
    return domain(model).constrain(line), masses.at[np.array([0, -1])].add(
        measure.masses[np.array([0, -1])]
    )
