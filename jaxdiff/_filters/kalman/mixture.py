"""Kalman's filter for regimes and jumps: a normal law for each of the latest histories.

A branch is one step's regime and case of jumps. Laws that differ only in older branches than the
filter remembers are merged into one with the same mean and covariance, as by Kim (1994).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxdiff._data.series import Panel
from jaxdiff._filters.base import Filter, OfPanel, steps_before
from jaxdiff._filters.kalman import dynamics
from jaxdiff._filters.kalman.belief import Belief
from jaxdiff._filters.kalman.dynamics import Dynamics
from jaxdiff._filters.kalman.filter import Kalman, Updates, observed_moments
from jaxdiff._model.covariates import during
from jaxdiff._model.diffusion import Diffusion, name_of
from jaxdiff._model.initial import has_initial_state
from jaxdiff._model.jumps import has_jumps, jump_points
from jaxdiff._model.measures import continuous
from jaxdiff._model.observed import StateSpace
from jaxdiff._model.structure.facts import dependences, is_measured_linearly, uses_time
from jaxdiff._model.system import for_width, in_regime, lower, process_of
from jaxdiff._model.vector import states_of
from jaxdiff._numerics import small
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Data, Rows, Scalar, Tails
from jaxdiff._transitions.exact.autoregression import normal_tails
from jaxdiff._transitions.jump_cases import Cases, Resolution, jump_cases
from jaxdiff._transitions.likelihood import Beliefs, Likelihood

_USUAL_LAWS, _MOST_LAWS, _MOST_IN_A_REFERENCE = 16, 1000, 6000  # that are updated at each date


class _Mixture(NamedTuple):
    chances: Float[Array, " laws"]
    laws: Belief  # the latest branch changes most slowly along their axis

    def merged(self, count: int) -> "_Mixture":
        """Each `count` neighbours as one."""
        chances, laws = jax.tree.map(lambda v: v.reshape(-1, count, *v.shape[1:]), self)
        shares = (chances + 1e-150) / (chances + 1e-150).sum(axis=1, keepdims=True)

        def mean(values: Array) -> Array:
            return jax.vmap(jax.vmap(jnp.multiply))(shares, values).sum(axis=1)

        errors = laws.mean - mean(laws.mean)[:, None]
        laws = laws._replace(covariance=laws.covariance + errors[..., None] * errors[:, :, None])
        return _Mixture(chances.sum(axis=1), jax.tree.map(mean, laws))


class _Run(NamedTuple):
    predicted: _Mixture
    filtered: _Mixture
    terms: Rows
    is_given: Array
    left: Scalar  # the sum of the chances after the last date


def _resolution(model: Diffusion, level: int) -> Resolution:
    """An average depends on the time of a jump far more than a state does."""
    process, times = process_of(model), 3 if lower(model).is_averaged else 1
    return Resolution.of(process, level, (False,) * len(states_of(process)), times)


def _branches(model: Diffusion, level: int) -> int:
    process = process_of(model)
    return lower(model).regimes * (
        _resolution(model, level).cases(process) if has_jumps(process) else 1
    )


def _jumps(
    model: StateSpace, data: Panel, level: int
) -> tuple[Any, Callable[[Belief, Any], Cases]]:
    """What each date's cases need; and those, given that and the state's law."""
    process, resolution = model.process, _resolution(model, level)
    effects = dynamics.jump_effects(continuous(model), data, resolution.shares)
    rows = data.times, data.dt + 0 * data.times, effects

    def cases(x: Array, row: Any) -> Cases:
        t0, dt, effects = row
        jumps = jump_points(own := during(process, t0), x, t0 + dt / 2)
        return jump_cases(own, x, (t0, dt), jumps, effects, resolution)

    if dependences(process).jumps_read_state:
        return rows, lambda law, row: cases(dynamics.inside(process, law), row)
    anywhere = jnp.array([each.interior for each in states_of(process).values()])
    if data.dt.ndim or uses_time(process):
        return jax.vmap(cases, (None, 0))(anywhere, rows), lambda _, row: row
    shared = cases(anywhere, jax.tree.map(lambda v: v[0], rows))
    return None, lambda *_: shared


class _Regime(NamedTuple):
    moving: Dynamics
    seeing: Updates
    jump_rows: Any
    jumps: Callable[[Belief, Any], Cases] | None

    def predict(self, now: _Mixture, chances: Array, row: tuple[Any, Any]) -> _Mixture:
        """With each law's chance of having come to this regime."""
        laws = jax.vmap(lambda law: self.moving.predict(law, row[0])[0])(now.laws)
        if self.jumps is None:
            return _Mixture(chances, laws)
        whole = jax.tree.map(lambda v: v[0], now.merged(chances.size).laws)

        def after(chance: Scalar, mean: Array, covariance: Array) -> _Mixture:
            moved = Belief(laws.mean + mean[None], laws.covariance + covariance[None], laws.unknown)
            return _Mixture(chance * chances, moved)

        found = jax.vmap(after)(*self.jumps(whole, row[1]))
        return jax.tree.map(lambda v: v.reshape(-1, *v.shape[2:]), found)


def _joined(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *each: jnp.concatenate(each), *parts)


class _MixtureLikelihood(OfPanel):
    settings: "KalmanMixture"

    def _regimes(self, model: StateSpace) -> list[_Regime]:
        data, (within, level) = self.data, (self.settings.within, self.settings.level)
        start, found = dynamics.start_of(model, data), []
        for own in (in_regime(model, i) for i in range(lower(model).regimes)):
            moving = Dynamics.of(continuous(own), data, within.substeps, start)
            seeing = Updates.of(own, data, moving.start.belief, within.passes)
            jumps = _jumps(own, data, level) if has_jumps(own.process) else (None, None)
            found.append(_Regime(moving, seeing, *jumps))
        return found

    def _run(self, model: StateSpace, nudges: _Mixture | None = None) -> _Run:
        """`nudges` change each date's filtered laws, for the derivatives in those."""
        model, data = for_width(model, self.data.values.shape[1]), self.data
        system, regimes = lower(model), self._regimes(model)
        branches = _branches(model, self.settings.level)
        each = branches ** (self.settings.memory + 1) // len(regimes)
        moves = jax.vmap(system.regime_moves)(steps_before(data.dt))
        moves = jnp.broadcast_to(moves, (len(data.times), *moves.shape[1:]))

        def step(predicted: _Mixture, row: Any) -> tuple[_Mixture, Any]:
            dates, ahead, weight, move, nudge = row
            updated = []
            for i, (regime, date) in enumerate(zip(regimes, dates, strict=True)):
                own = jax.tree.map(lambda v, i=i: v[i * each : (i + 1) * each], predicted.laws)
                updated.append(jax.vmap(regime.seeing.update, (0, None, None))(own, date, weight))
            laws, evidence = _joined(updated)
            logs = jnp.where(weight > 0, evidence.log_density(regimes[0].moving.start), 0.0)
            logs += jnp.log(predicted.chances + 1e-200)
            term = jax.nn.logsumexp(logs)
            now = filtered = _Mixture(jnp.exp(logs - term), laws).merged(branches)
            if nudge is not None:
                moved = jax.tree.map(jnp.add, now.laws, nudge.laws)
                now = _Mixture(now.chances * (1 + nudge.chances), moved)
            arriving = now.chances[None] * jnp.repeat(move, each // branches, axis=0).T
            following = [r.predict(now, *v) for r, *v in zip(regimes, arriving, ahead, strict=True)]
            return _joined(following), (
                predicted,
                filtered,
                term,
                evidence.innovations.is_diffuse[0],
            )

        def first(regime: _Regime, share: Scalar) -> _Mixture:
            alone = _Mixture(share / each, regime.moving.start.belief)
            return jax.tree.map(lambda v: jnp.broadcast_to(v, (each, *v.shape)), alone)

        dates = [regime.seeing.dates for regime in regimes]
        ahead = [(regime.moving.rows, regime.jump_rows) for regime in regimes]
        is_large = (
            each > _USUAL_LAWS or dynamics.exactness_of_step(continuous(model)) == "linearised"
        )
        last, (predicted, filtered, terms, is_given) = jax.lax.scan(
            jax.checkpoint(step) if is_large else step,
            _joined(list(map(first, regimes, system.regime_shares()))),
            (dates, ahead, data.weight, moves, nudges),
        )
        is_given = jnp.zeros((len(terms), 1), bool) if regimes[0].seeing.collapses else is_given
        return _Run(predicted, filtered, terms, is_given, last.chances.sum())

    def terms(self, model: Any) -> Rows:
        return self._run(model).terms[self.given(model) :]

    def _predictions(self, model: StateSpace, found: _Run) -> tuple[Array, Array]:
        """Of the series, by (date, law, series)."""
        count, laws = lower(model).regimes, jax.vmap(jax.vmap(Belief.normal))(found.predicted.laws)
        by_regime = jax.tree.map(lambda v: v.reshape(len(v), count, -1, *v.shape[2:]), laws)
        moments = jax.vmap(observed_moments, (None, None, 1), 1)
        each = [
            moments(in_regime(model, i), self.data, jax.tree.map(lambda v, i=i: v[:, i], by_regime))
            for i in range(count)
        ]
        return jax.tree.map(lambda *v: jnp.concatenate(v, axis=1), *each)

    def residuals(self, model: Any) -> Tails:
        found = self._run(model)
        tails = normal_tails(self.data.values[:, None], *self._predictions(model, found))
        tails = jnp.einsum("nl,nlst->nst", found.predicted.chances, tails)
        is_counted = self.data.mask & ~found.is_given
        return self.as_residuals(model, jnp.where(is_counted[..., None], tails, jnp.nan))

    def predicted_means(self, model: Any) -> Array:
        found = self._run(model)
        means = self._predictions(model, found)[0]
        return jnp.einsum("nl,nls->ns", found.predicted.chances, means)[1:]

    def _smoothed(self, model: StateSpace, filtered: _Mixture) -> _Mixture:
        """What later dates say of a law is the likelihood's slope in its chance and its moments."""

        def total(nudges: _Mixture) -> Scalar:
            found = self._run(model, nudges)
            return found.terms.sum() + jnp.log(found.left)

        def given_all(chance: Scalar, slopes: Belief, law: Belief) -> Belief:
            pull, bend = (v / (chance + 1e-100) for v in slopes[:2])
            bend = bend + bend.T - jnp.outer(pull, pull)
            change = small.product(small.product(law.covariance, bend), law.covariance)
            moments = law.mean + small.apply(law.covariance, pull), law.covariance + change
            if law.unknown is None:
                return Belief(*moments)
            return Belief(*(jnp.where(law.unknown.any(), jnp.nan, v) for v in moments))

        chances, slopes = jax.grad(total)(jax.tree.map(jnp.zeros_like, filtered))
        chances = jnp.maximum(chances, 0.0)
        return _Mixture(chances, jax.vmap(jax.vmap(given_all))(chances, slopes, filtered.laws))

    def beliefs(self, model: Any, *, smooth: bool) -> Beliefs:
        found, size = self._run(model).filtered, len(states_of(process_of(model)))
        chances, laws = self._smoothed(model, found) if smooth else found
        mean, covariance = jax.vmap(jax.vmap(Belief.normal))(laws)
        parts = chances, mean[..., :size], covariance[..., :size, :size]
        return Beliefs(*(v.reshape(len(v), lower(model).regimes, -1, *v.shape[2:]) for v in parts))


class KalmanMixture(Filter):
    within: Kalman
    memory: int = eqx.field(static=True)  # of branches
    level: int = eqx.field(static=True)  # of the jumps' cases

    @classmethod
    def usual(cls, model: Diffusion, within: Kalman) -> "KalmanMixture":
        """Several series tell so much of the state that one branch is enough to remember."""
        laws = _USUAL_LAWS // len(states_of(process_of(model))) ** 2
        return cls(within, max(int(math.log(laws + 0.5, _branches(model, 1))) - 1, 1), 1)

    def _laws(self, model: Diffusion) -> int:
        return _branches(model, self.level) ** (self.memory + 1)

    def is_affordable(self, model: Diffusion) -> bool:
        """For a whole search."""
        return self._laws(model) <= _MOST_LAWS

    def reference(self, model: Diffusion, within: Kalman) -> "KalmanMixture":
        """With more cases of the jumps and a longer memory; or with fewer, if that is too much."""
        level = self.level * (2 if has_jumps(process_of(model)) else 1)
        longer = KalmanMixture(within, self.memory + 1, level)
        if longer.is_affordable(model):
            return longer
        finer = KalmanMixture(within, self.memory, level) if level > self.level else longer
        if finer._laws(model) <= _MOST_IN_A_REFERENCE:
            return finer
        return KalmanMixture(within, max(self.memory - 1, 1), max(self.level // 2, 1))

    def __repr__(self) -> str:
        level = f", at level {self.level}" * (self.level > 1)
        return f"{self.within!r} for each of the last {self.memory + 1} steps' histories{level}"

    def check(self, model: Diffusion) -> None:
        self.within.check(model)
        if has_initial_state(process_of(model)):
            raise ModelError(
                f"{name_of(model)} has jumps, which cannot start from initial_state. Leave that "
                "out, or use Kalman(), which gives a quasi-likelihood."
            )
        if _branches(model, 2) ** 2 > _MOST_IN_A_REFERENCE:
            raise ModelError(
                f"{name_of(model)} has {_branches(model, 1)} cases of regimes and jumps in a step, "
                "which is too many. Use fewer regimes, or normal jumps."
            )

    def _likelihood(self, model: Diffusion, data: Data) -> Likelihood:
        return _MixtureLikelihood(data, self)

    def _is_quasi(self, model: Any) -> bool:
        is_gaussian = dynamics.exactness_of_step(
            continuous(model)
        ) == "exact" and is_measured_linearly(model)
        return not is_gaussian or dependences(process_of(model)).jumps_read_state

    def _describe(self, model: Any) -> str:
        kind = "a quasi-likelihood, with sandwich errors, " * self._is_quasi(model)
        return f"{kind}by a mixture of Kalman filters"
