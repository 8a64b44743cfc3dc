"""A path of what is seen of any model, from the paths of its process."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PRNGKeyArray

from jaxdiff._catalogue.curves.yields import under_pricing_measure
from jaxdiff._model.closed_forms import closed_forms, exact_law
from jaxdiff._model.diffusion import Diffusion, name_of
from jaxdiff._model.jumps import has_jumps
from jaxdiff._model.observed import Averaged, StateSpace, reader
from jaxdiff._model.structure.facts import uses_time
from jaxdiff._model.switching import Switching, regime_count, regime_moves, regime_shares
from jaxdiff._model.system import lower, process_of
from jaxdiff._model.vector import has_several_states
from jaxdiff._runtime.errors import ModelError, require_choice
from jaxdiff._runtime.shapes import Count, Floats, Rows, Scalar, Steps
from jaxdiff._simulation import affine_paths, schemes, vector_paths
from jaxdiff._transitions import stationary
from jaxdiff._transitions.exact.vector_normal import is_linear
from jaxdiff._transitions.likelihood import draw_place

_PIECES = 32  # of a period that is averaged


def best_scheme(model: Diffusion) -> str | None:
    """Exact draws if there are any, and else the default."""
    process = process_of(model)
    if has_several_states(process):
        return "exact" if is_linear(process) else None
    return "exact" if closed_forms(process).law or affine_paths.has_exact_jumps(process) else None


def checked_scheme(model: Diffusion, scheme: str | None) -> str:
    process = process_of(model)
    if has_several_states(process):
        scheme = scheme or best_scheme(model) or "moments"
        require_choice("With several states, scheme", scheme, "exact", "moments")
    else:
        is_exact = closed_forms(process).law or closed_forms(process).prefers_transform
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
        if lower(model).switches:
            return self.moving(process_of(model))
        return process_of(under_pricing_measure(model) if self.is_risk_neutral else model)

    def states(
        self, process: Diffusion, key: PRNGKeyArray, x0: Array, dt: Steps, t0: Rows
    ) -> Array:
        """After each of the steps, which start at the times `t0`."""
        if has_several_states(process):
            if self.scheme == "exact":
                return vector_paths.exactly(process, key, x0, dt, t0.size)
            return vector_paths.by_moments(process, self.substeps, key, x0, dt, t0)
        if self.scheme != "exact":
            return schemes.path(process, self.scheme, self.substeps, key, x0, dt, t0)
        if has_jumps(process):
            return affine_paths.path(process, key, x0, dt, t0.size)
        return exact_law(process, dt, t0 if uses_time(process) else t0[0]).path(key, x0, t0.size)

    def _switching(
        self, model: Switching, key: PRNGKeyArray, x0: Array, dt: Steps, t0: Rows
    ) -> Rows:

        def step(
            state: tuple[Scalar, Count], row: tuple[Array, Scalar, Scalar]
        ) -> tuple[tuple[Scalar, Count], Scalar]:
            (x, regime), (key, dt, t) = state, row
            one, other = jax.random.split(key)

            def moved(regime: Count) -> Scalar:
                return self.states(self.moving(model.regime(regime)), one, x, dt, t[None])[0]

            # An exact law's tables serve all paths, if they do not depend on each one's regime.
            regimes = jnp.arange(regime_count(model))
            x = jax.lax.map(moved, regimes)[regime] if self.scheme == "exact" else moved(regime)
            moves = regime_moves(model, dt) if shared is None else shared
            following = draw_place(other, moves[regime])
            if self.hold is not None:
                holds = (t + dt - t0[0]) / self.hold
                following = jnp.where(jnp.abs(holds - holds.round()) < 1e-5, following, regime)
            return (x, following), x

        hold, (first, rest) = dt if self.hold is None else self.hold, jax.random.split(key)
        shared = None if hold.ndim else regime_moves(model, hold)
        regime = draw_place(first, regime_shares(model)) if self.regime is None else self.regime
        rows = jax.random.split(rest, t0.size), dt + 0 * t0, t0
        return jnp.concatenate([x0[None], jax.lax.scan(step, (x0, regime), rows)[1]])

    def _averages(
        self, model: StateSpace, key: PRNGKeyArray, x0: Array, dt: Steps, t0: Rows
    ) -> Array:
        """By the trapezoid rule. Each step is any missing periods, and then the pieces of one."""
        period = model.observed.periods(dt) + 0 * t0
        pieces = jnp.tile(period[:, None] / _PIECES, (1, _PIECES))
        has_gaps = bool(dt.ndim or model.observed.period)
        before = _PIECES if has_gaps and self.scheme != "exact" else 1  # a scheme needs them short
        gap = jnp.maximum(dt - period, 1e-7 * period)[:, None] / before
        lengths = jnp.column_stack([jnp.tile(gap, (1, before)), pieces])
        times = t0[:, None] + jnp.cumsum(lengths, axis=1) - lengths
        finer = self._replace(substeps=max(self.substeps // 16, 1))
        states = finer.states(self.moving(model), key, x0, lengths.ravel(), times.ravel())
        states = states.reshape(*lengths.shape, *x0.shape)[:, before - 1 :]
        means = (states.sum(1) - (states[:, 0] + states[:, -1]) / 2) / _PIECES
        return jnp.concatenate([x0[None], means])

    def seen(self, model: Any, key: PRNGKeyArray, x0: Array, dt: Steps, times: Floats) -> Array:
        """At each of the times, the first one included."""
        if lower(model).switches:
            return self._switching(model, key, x0, dt, times[:-1])
        if not lower(model).observed:
            return jnp.concatenate(
                [x0[None], self.states(self.moving(model), key, x0, dt, times[:-1])]
            )
        process, observed, (key, errors) = model.process, model.observed, jax.random.split(key)
        is_averaged = isinstance(observed, Averaged)
        states = (
            self._averages(model, key, x0, dt, times[:-1])
            if is_averaged
            else self._replace(is_risk_neutral=False).seen(self.moving(model), key, x0, dt, times)
        )
        values = jax.vmap(reader(observed, process))(states.reshape(times.size, -1), times)
        if self.has_noise:
            deviations = jnp.reshape(observed.deviations(process), (1, -1))
            values += deviations * jax.random.normal(errors, values.shape)
        return values[:, 0] if values.shape[1] == 1 else values


def stationary_start(model: Diffusion, key: PRNGKeyArray) -> Array:
    """For a model that switches, that of its first regime."""
    process = process_of(model)
    return (vector_paths.stationary_draw if has_several_states(process) else stationary.draw)(
        process, key
    )
