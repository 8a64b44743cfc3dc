"""A path of what is seen of any model, from the paths of its process."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PRNGKeyArray

from jaxdiff._catalogue.curves.yields import under_pricing_measure
from jaxdiff._model.closed_forms import closed_forms, exact_law
from jaxdiff._model.covariates import declared, during, held, pieces_of, schedules_in
from jaxdiff._model.diffusion import Diffusion, name_of
from jaxdiff._model.initial import InitialState, has_initial_state
from jaxdiff._model.jumps import has_jumps
from jaxdiff._model.observed import deviations_at, has_normal_errors
from jaxdiff._model.series_laws import series_law, series_means
from jaxdiff._model.structure.facts import uses_time
from jaxdiff._model.system import in_regime, lower, process_of
from jaxdiff._model.vector import as_argument, has_several_states
from jaxdiff._runtime.errors import ModelError, require_choice
from jaxdiff._runtime.shapes import Count, Floats, Rows, Scalar, Steps
from jaxdiff._simulation import affine_paths, schemes, vector_paths
from jaxdiff._transitions import stationary
from jaxdiff._transitions.affine.in_time import (
    integrated,
    is_found_normal,
    is_integrated,
    steady_normal_law,
)
from jaxdiff._transitions.exact.vector_normal import is_linear
from jaxdiff._transitions.likelihood import draw_place

_PIECES = 32  # of a period that is averaged


def _has_integrated_draws(process: Diffusion) -> bool:
    """Other models that move with time were released with a scheme, and keep their paths."""
    return bool(declared(process)) and is_integrated(process)


def _is_steady_normal(process: Diffusion) -> bool:
    """These too keep their scheme by default, which a study's checkpoint records."""
    return is_found_normal(process) and not uses_time(process)


def best_scheme(model: Diffusion) -> str | None:
    """Exact draws if there are any, and else the default."""
    process = process_of(model)
    if _has_integrated_draws(process):
        return "exact"
    if has_several_states(process):
        return "exact" if is_linear(process) else None
    has_law = closed_forms(process).law or _is_steady_normal(process)
    return "exact" if has_law or affine_paths.has_exact_jumps(process) else None


def checked_scheme(model: Diffusion, scheme: str | None) -> str:
    process = process_of(model)
    if has_several_states(process):
        scheme = scheme or best_scheme(model) or "moments"
        require_choice("With several states, scheme", scheme, "exact", "moments")
    else:
        is_exact = closed_forms(process).law or closed_forms(process).prefers_transform
        is_exact = is_exact or _has_integrated_draws(process)
        scheme = scheme or (
            "exact" if is_exact else "milstein" if has_jumps(process) else "taylor1.5"
        )
        require_choice("scheme", scheme, "exact", *schemes.SCHEMES)
    if scheme == "exact" and best_scheme(model) is None:
        raise ModelError(f"{name_of(model)} has no exact draws. Leave the scheme out.")
    return scheme


class Stepping(NamedTuple):
    scheme: str
    substeps: int
    is_risk_neutral: bool = False
    has_noise: bool = True
    hold: Scalar | None = None  # how long a regime holds, if not for each of the steps
    regime: Count | None = None  # of the first step, if it is known

    def moving(self, model: Diffusion) -> Diffusion:
        """The process that moves the state. What is seen of it stays the model's own."""
        model = in_regime(model, 0)
        return process_of(under_pricing_measure(model) if self.is_risk_neutral else model)

    def states(
        self, process: Diffusion, key: PRNGKeyArray, x0: Array, dt: Steps, t0: Rows
    ) -> Array:
        """After each of the steps, which start at the times `t0`."""
        if self.scheme == "exact" and _has_integrated_draws(process):
            found = vector_paths.linear_path(integrated(process, dt, t0), key, x0.ravel(), t0.size)
            return found.reshape(-1, *x0.shape)
        if schedules_in(process):
            return self._step_by_step(process, key, x0, dt, t0)
        if has_several_states(process):
            if self.scheme == "exact":
                return vector_paths.exactly(process, key, x0, dt, t0.size)
            return vector_paths.by_moments(process, self.substeps, key, x0, dt, t0)
        if self.scheme != "exact":
            return schemes.path(process, self.scheme, self.substeps, key, x0, dt, t0)
        if has_jumps(process):
            return affine_paths.path(process, key, x0, dt, t0.size)
        if _is_steady_normal(process):
            return steady_normal_law(process, dt).path(key, x0, t0.size)
        return exact_law(process, dt, t0 if uses_time(process) else t0[0]).path(key, x0, t0.size)

    def _step_by_step(
        self, process: Diffusion, key: PRNGKeyArray, x0: Array, dt: Steps, t0: Rows
    ) -> Array:
        """With the covariates held over each piece of each step."""

        def step(x: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            key, dt, t = row
            edges = pieces_of(own := during(process, t), t, dt)
            edges = jnp.stack([t, t + dt]) if edges is None else edges
            finer = self._replace(substeps=max(self.substeps // (edges.size - 1), 1))

            def piece(x: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
                key, t, span = row
                span = jnp.maximum(span, 1e-12 * dt)
                return finer.states(held(own, t + span / 2), key, x, span, t[None])[0], None

            rows = jax.random.split(key, edges.size - 1), edges[:-1], jnp.diff(edges)
            return (x := jax.lax.scan(piece, x, rows)[0]), x

        return jax.lax.scan(step, x0, (jax.random.split(key, t0.size), dt + 0 * t0, t0))[1]

    def _averages(
        self, model: Any, key: PRNGKeyArray, x0: Array, steps: tuple[Steps, Rows, Rows]
    ) -> tuple[Array, Array]:
        """By the trapezoid rule. Each step is any missing periods, and then the pieces of one."""
        dt, period, t0 = steps
        pieces = jnp.tile(period[:, None] / _PIECES, (1, _PIECES))
        has_gaps = bool(dt.ndim or model.observed.period)
        before = _PIECES if has_gaps and self.scheme != "exact" else 1  # a scheme needs them short
        gap = jnp.maximum(dt - period, 1e-7 * period)[:, None] / before
        lengths = jnp.column_stack([jnp.tile(gap, (1, before)), pieces])
        times = t0[:, None] + jnp.cumsum(lengths, axis=1) - lengths
        finer = self._replace(substeps=max(self.substeps // 16, 1))
        states = finer.states(self.moving(model), key, x0, lengths.ravel(), times.ravel())
        states = states.reshape(*lengths.shape, *x0.shape)[:, before - 1 :]
        return (states.sum(1) - (states[:, 0] + states[:, -1]) / 2) / _PIECES, states[-1, -1]

    def _in_one_regime(
        self, model: Any, key: PRNGKeyArray, x0: Array, steps: tuple[Steps, Rows, Rows]
    ) -> tuple[Array, Array]:
        """The states or their averages after the steps (dt, period, t0); and the last state."""
        if lower(model).is_averaged:
            return self._averages(model, key, x0, steps)
        states = self.states(self.moving(model), key, x0, steps[0], steps[2])
        return states, states[-1]

    def _switching(
        self, model: Any, key: PRNGKeyArray, x0: Array, steps: tuple[Steps, Rows, Rows]
    ) -> tuple[Array, Array]:
        """The same values, and the regime of each step."""
        system, (lengths, periods, t0) = lower(model), steps

        def step(state: tuple[Array, Count], row: tuple[Array, ...]) -> tuple[Any, Any]:
            (x, regime), (key, dt, period, t) = state, row
            one, other = jax.random.split(key)
            own = dt[None] if lengths.ndim and system.observed else dt, period[None], t[None]

            def moved(regime: Count) -> tuple[Array, Array]:
                return self._in_one_regime(in_regime(model, regime), one, x, own)

            if self.scheme == "exact":  # its tables serve all paths, if they do not read the regime
                each = jax.lax.map(moved, jnp.arange(system.regimes))
                value, x = (v[regime] for v in each)
            else:
                value, x = moved(regime)
            moves = system.regime_moves(dt) if shared is None else shared
            following = draw_place(other, moves[regime])
            if self.hold is not None:
                holds = (t + dt - t0[0]) / self.hold
                following = jnp.where(jnp.abs(holds - holds.round()) < 1e-5, following, regime)
            return (x, following), (value[0], regime)

        hold, (first, rest) = lengths if self.hold is None else self.hold, jax.random.split(key)
        shared = None if hold.ndim else system.regime_moves(hold)
        regime = draw_place(first, system.regime_shares()) if self.regime is None else self.regime
        rows = jax.random.split(rest, t0.size), lengths + 0 * t0, periods, t0
        return jax.lax.scan(step, (x0, regime), rows)[1]

    def _measured(self, model: Any, key: PRNGKeyArray, states: Array, times: Floats) -> Array:
        process, observed = model.process, model.observed
        if self.has_noise and not has_normal_errors(observed):
            law, keys = series_law(observed, process), jax.random.split(key, times.size)
            return jax.vmap(lambda x, t, key: law(x, t).draw(key))(states, times, keys)
        values = jax.vmap(series_means(observed, process))(states, times)
        if self.has_noise:
            deviations = jax.vmap(lambda t: deviations_at(observed, process, t).ravel())(times)
            values += deviations * jax.random.normal(key, values.shape)
        return values

    def seen(self, model: Any, key: PRNGKeyArray, x0: Array, dt: Steps, times: Floats) -> Array:
        """At each of the times, the first one included."""
        system, t0 = lower(model), times[:-1]
        key, errors = jax.random.split(key) if system.observed else (key, key)
        periods = system.observed.periods(dt) if system.is_averaged else dt
        route = self._switching if system.switches else self._in_one_regime
        later, regimes = route(model, key, x0, (dt, periods + 0 * t0, t0))
        states = jnp.concatenate([x0[None], later])
        if not system.observed:
            return states
        values, *others = (
            self._measured(in_regime(model, i), errors, states.reshape(times.size, -1), times)
            for i in range(system.regimes)
        )
        for i, each in enumerate(others, 1):
            values = jnp.where(jnp.append(regimes[0], regimes)[:, None] == i, each, values)
        return values[:, 0] if values.shape[1] == 1 else values


def first_state(model: Diffusion, stepping: Stepping, key: PRNGKeyArray, t0: Scalar) -> Array:
    """A draw from the model's `initial_state`, carried on to t0; or from its stationary law."""
    if not has_initial_state(process := process_of(model)):
        return stationary_start(model, key)
    first, rest = jax.random.split(key)
    x = as_argument(process, InitialState.of(process).draw(first))
    dt = jnp.where(t0 > 0, t0, 1.0) / _PIECES
    later = stepping.states(process, rest, x, dt, dt * jnp.arange(_PIECES))[-1]
    return jnp.where(t0 > 0, later, jnp.where(t0 == 0, x, jnp.nan))


def stationary_start(model: Diffusion, key: PRNGKeyArray) -> Array:
    """For a model that switches, that of its first regime."""
    process = process_of(model)
    return (vector_paths.stationary_draw if has_several_states(process) else stationary.draw)(
        process, key
    )
