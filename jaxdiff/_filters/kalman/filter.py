"""The Kalman filter and smoother."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree

from jaxdiff._data.series import Panel
from jaxdiff._filters.base import Filter, OfPanel
from jaxdiff._filters.kalman import dynamics
from jaxdiff._filters.kalman.belief import VAGUE, Belief, Innovation, Normal, Readings
from jaxdiff._filters.kalman.dynamics import Dynamics, Kind
from jaxdiff._filters.kalman.start import Start
from jaxdiff._model.diffusion import Diffusion, name_of
from jaxdiff._model.initial import starts_normally
from jaxdiff._model.observed import (
    NOISE_FLOOR,
    Reader,
    StateSpace,
    deviations_at,
    has_normal_errors,
    reader,
)
from jaxdiff._model.structure.facts import (
    has_kinked_slopes,
    is_measured_in_time,
    is_measured_linearly,
)
from jaxdiff._model.structure.traits import traits
from jaxdiff._model.system import for_width, lower, process_of
from jaxdiff._model.vector import states_of
from jaxdiff._numerics import small
from jaxdiff._numerics.optimize.minimize import with_jacobian
from jaxdiff._runtime.errors import DataError, ModelError, require_count
from jaxdiff._runtime.shapes import Data, Rows, Scalar, Square, State, Tails
from jaxdiff._runtime.tracing.precision import stop_gradient
from jaxdiff._transitions.exact.autoregression import normal_tails
from jaxdiff._transitions.likelihood import Beliefs, Likelihood

MOST_SUBSTEPS = 512
_LOG_TAU = math.log(2 * math.pi)
_DESCRIPTIONS = {
    "exact": "exact, by the Kalman filter",
    "quasi": "a quasi-likelihood on the exact conditional moments, with sandwich errors",
    "linearised": "a quasi-likelihood from a linearised Kalman filter, with sandwich errors",
}


def exactness(model: Diffusion) -> Kind:
    """What Kalman's filter alone would make of the model."""
    system, kind = lower(model), dynamics.exactness_of_step(model)
    if not is_measured_linearly(model):
        return "linearised"
    is_normal = has_normal_errors(system.observed) and starts_normally(system.process)
    return "quasi" if kind == "exact" and (system.switches or not is_normal) else kind


class Run(NamedTuple):
    """For each date."""

    predicted: Normal
    filtered: Normal
    slope: Float[Array, "dates states states"]  # of the next state's mean
    terms: Rows
    is_given: Bool[Array, "dates _"]  # the values that only settle a diffuse state


def _sight(model: StateSpace, data: Panel) -> tuple[Reader, Callable[[Scalar], Array]]:
    """The observations' means as a function of the filter's state, and their variances by time."""
    process, observed, count = model.process, model.observed, data.values.shape[1]
    size, read = len(states_of(process)), reader(observed, process)
    if lower(model).is_averaged:
        return lambda x, t: x[size:], lambda t: jnp.zeros(count)
    deviations = functools.partial(deviations_at, observed, process)
    found, own = jax.eval_shape(lambda x, t: (read(x, t), deviations(t)), np.ones(size), 0.0)
    if found.shape != (count,) or own.shape not in ((), (count,)):
        raise DataError(
            f"{type(observed).__name__} gives {found.size} values and {own.size} "
            f"deviations, but the data has {count} series."
        )
    floor = 0.0 if lower(model).shows_exact_states else NOISE_FLOOR * data.scales()
    return read, lambda t: jnp.broadcast_to(deviations(t) ** 2 + floor**2, count)


def _tangent(read: Reader, x: State, t: Scalar) -> tuple[Array, Array]:
    return with_jacobian(lambda x: read(x, t), x)


class Evidence(NamedTuple):
    """What one date's values say against the belief before them."""

    innovations: Innovation
    used: Array
    rest: Scalar

    def log_density(self, start: Start) -> Array:
        squares, totals, is_diffuse = self.innovations
        deviances = squares / totals + jnp.log(totals)
        if start.belief.unknown is not None:
            # A value that settles a state is given. If the parameters alone made the state diffuse,
            # by letting it explode, a search must not gain by that: the value counts as a wild one.
            wild = jnp.where(start.is_explosive, deviances + math.log(VAGUE), -_LOG_TAU)
            deviances = jnp.where(is_diffuse, wild, deviances)
        return self.rest - (deviances.sum(axis=-1) + self.used * _LOG_TAU) / 2


class Updates(NamedTuple):
    """How each date's values change a belief."""

    dates: PyTree
    update: Callable[[Belief, PyTree, Scalar], tuple[Belief, Evidence]]
    collapses: bool

    @classmethod
    def of(cls, model: StateSpace, data: Panel, first: Belief, passes: int) -> Updates:
        (read, variances), is_linear = _sight(model, data), is_measured_linearly(model)
        # Collapsing mixes the series, so it would hide which of them settles a diffuse state.
        is_single = first.mean.size == 1 and data.seen is None and is_linear
        collapses = first.unknown is None or is_single

        def readings(around: State, t: Scalar, values: Array, seen: Array | None) -> Readings:
            means, rows = _tangent(read, around, t)
            targets = values - means + small.apply(rows, around)
            used: Any = np.ones(values.size, bool) if seen is None else seen
            found = Readings(rows, targets, variances(t), used, jnp.zeros(()))
            return found.collapsed() if collapses else found

        def update(predicted: Belief, date: PyTree, weight: Scalar) -> tuple[Belief, Evidence]:
            def once(around: State, _: None) -> tuple[State, tuple[Belief, Evidence]]:
                seen = date if is_linear else readings(around, *date)
                seen = seen._replace(used=seen.used & (weight > 0))
                filtered, innovations = seen.update(predicted)
                return filtered.mean, (filtered, Evidence(innovations, seen.used.sum(), seen.rest))

            if is_linear or passes == 1:
                return once(predicted.mean, None)[1]
            each = jax.lax.scan(once, predicted.mean, length=passes)[1]
            return jax.tree.map(lambda v: v[-1], each)

        dates: Any = data.times, data.values, data.seen
        if is_linear:
            origin = stop_gradient(jnp.nan_to_num(first.mean))
            times, axis = (data.times, 0) if is_measured_in_time(model) else (data.times[0], None)
            dates = jax.vmap(readings, (None, axis, 0, 0))(origin, times, *dates[1:])
        return cls(dates, update, collapses)


def run(model: StateSpace, data: Panel, settings: Kalman | None = None) -> Run:
    model, settings = for_width(model, data.values.shape[1]), settings or Kalman()
    moving = Dynamics.of(model, data, settings.substeps)
    seeing = Updates.of(model, data, moving.start.belief, settings.passes)

    def step(predicted: Belief, row: tuple[Any, Scalar, Any]) -> tuple[Belief, Any]:
        filtered, evidence = seeing.update(predicted, *row[:2])
        following, slope = moving.predict(filtered, row[2])
        return following, (predicted, filtered, slope, evidence)

    # Only the state is kept for derivatives where a step is large, so that memory stays small.
    step = jax.checkpoint(step) if exactness(model) == "linearised" else step
    rows = seeing.dates, data.weight, moving.rows
    predicted, filtered, slopes, evidence = jax.lax.scan(step, moving.start.belief, rows)[1]
    is_given = evidence.innovations.is_diffuse
    is_given = jnp.zeros((len(slopes), 1), bool) if seeing.collapses else is_given
    terms = evidence.log_density(moving.start)
    return Run(predicted.normal(), filtered.normal(), slopes, terms, is_given)


def smoothed(found: Run) -> Normal:
    """Rauch, Tung and Striebel's recursion."""

    def back(later: Normal, row: tuple[Normal, Square, Normal]) -> tuple[Normal, Normal]:
        now, slope, predicted = row
        guard = jnp.diag(1e-14 * jnp.diagonal(predicted.covariance) + 1e-100)  # it may be known
        gain = small.solve(predicted.covariance + guard, small.product(slope, now.covariance))[0].T
        change = small.product(small.product(gain, later.covariance - predicted.covariance), gain.T)
        law = Normal(
            now.mean + small.apply(gain, later.mean - predicted.mean), now.covariance + change
        )
        return law, law

    last = jax.tree.map(lambda v: v[-1], found.filtered)
    rows = (
        *jax.tree.map(lambda v: v[:-1], (found.filtered, found.slope)),
        jax.tree.map(lambda v: v[1:], found.predicted),
    )
    earlier = jax.lax.scan(back, last, rows, reverse=True)[1]
    return jax.tree.map(lambda v, end: jnp.concatenate([v, end[None]]), earlier, last)


def observed_moments(model: StateSpace, data: Panel, predicted: Normal) -> tuple[Array, Array]:
    """The mean and the variance of each series at each date."""
    read, variances = _sight(for_width(model, data.values.shape[1]), data)

    def one(law: Normal, t: Scalar) -> tuple[Array, Array]:
        means, rows = _tangent(read, law.mean, t)
        return means, jnp.sum(small.product(rows, law.covariance) * rows, axis=1) + variances(t)

    return jax.vmap(one)(predicted, data.times)


def predictions(
    model: StateSpace, data: Panel, settings: Kalman | None = None
) -> tuple[Array, Array]:
    """The mean and the variance of each observation, given the dates before it."""
    return observed_moments(model, data, run(model, data, settings).predicted)


class _KalmanLikelihood(OfPanel):
    settings: Kalman

    def is_costly(self, model: Diffusion) -> bool:
        """Linearised across a kink the likelihood jumps, and differences of gradients mislead."""
        return not (exactness(model) == "linearised" and has_kinked_slopes(model))

    def terms(self, model: Any) -> Rows:
        return run(model, self.data, self.settings).terms[self.given(model) :]

    def residuals(self, model: Any) -> Tails:
        found = run(model, self.data, self.settings)
        tails = normal_tails(self.data.values, *observed_moments(model, self.data, found.predicted))
        is_counted = self.data.mask & ~found.is_given
        return self.as_residuals(model, jnp.where(is_counted[..., None], tails, jnp.nan))

    def beliefs(self, model: Any, *, smooth: bool) -> Beliefs:
        found, size = run(model, self.data, self.settings), len(states_of(model.process))
        law = smoothed(found) if smooth else found.filtered
        return Beliefs.single(law.mean[:, :size], law.covariance[:, :size, :size])

    def predicted_means(self, model: Any) -> Array:
        return predictions(model, self.data, self.settings)[0][1:]


def _unseen(process: Diffusion, places: tuple[int, ...]) -> list[str]:
    """The hidden states that the drifts of those at these places do not show."""
    known, names, found = set(places), list(states_of(process)), traits(process)
    for _ in names:
        known |= {j for i in known for j, acts in enumerate(found.drift_sparsity[i]) if acts}
    # Itô's term makes a variance drive a logarithm, but far too faintly to be seen by.
    faint = {j for i in places for j, acts in enumerate(found.variance_sparsity[i]) if acts}
    known -= faint if any(found.proportional) else set()
    return [name for i, name in enumerate(names) if i not in {*places, *known}]


class Kalman(Filter):
    """The Kalman filter, for any number of states and series, with gaps and unequal steps.

    It is exact for a linear Gaussian model. For another affine one it gives a quasi-likelihood on
    the exact conditional moments, and for the rest it linearises. Those two get sandwich errors.

    Args:
        substeps: In how many parts of each step a nonlinear model is linearised: by default one, or
            eight if it reads the time. `fit` raises it as the data needs.
        passes: How often each date's nonlinear measurement is linearised, each time around the
            last estimate of the state. `fit` raises that too.

    Example:
        >>> jd.fit(jd.Vasicek, rates, observed=jd.Averaged()).method.density
        Kalman()
    """

    substeps: int | None = eqx.field(static=True, default=None, kw_only=True)
    passes: int = eqx.field(static=True, default=1, kw_only=True)

    def __check_init__(self) -> None:
        if self.substeps is not None:
            require_count("substeps", self.substeps, MOST_SUBSTEPS)
        require_count("passes", self.passes, 64)

    def __repr__(self) -> str:
        settings = [f"substeps={self.substeps}"] * bool(self.substeps)
        settings += [f"passes={self.passes}"] * (self.passes > 1)
        return f"Kalman({', '.join(settings)})"

    def check(self, model: Diffusion) -> None:
        process, observed = process_of(model), lower(model).observed
        if not observed:
            raise ModelError(
                f"Kalman() needs observed=, such as jaxdiff.Noisy(), and cannot serve "
                f"{name_of(model)}."
            )
        if not has_normal_errors(observed):
            raise ModelError(
                f"Kalman() needs normal errors, which {name_of(model)} has not. Leave it out, or "
                "use GridFilter() or Laplace()."
            )
        if lower(model).shows_exact_states and (lost := _unseen(process, observed.places(process))):
            raise ModelError(
                f"Kalman() learns of a hidden state only through the drift of what is seen, so "
                f"it cannot find {', '.join(lost)}. GridFilter() can, where one state is seen "
                "and one is hidden, has no jumps, starts from its stationary law and has one "
                "regime. Otherwise observe more of the states."
            )

    def _likelihood(self, model: Diffusion, data: Data) -> Likelihood:
        return _KalmanLikelihood(data, self)

    def _is_quasi(self, model: Any) -> bool:
        return exactness(model) != "exact"

    def _describe(self, model: Any) -> str:
        return _DESCRIPTIONS[exactness(model)]
