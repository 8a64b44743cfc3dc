"""How the mean and the covariance of a hidden state move from date to date."""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jaxtyping import PyTree

from jaxdiff._data.series import Panel
from jaxdiff._filters.kalman.belief import Belief
from jaxdiff._filters.kalman.start import Start, typical_state
from jaxdiff._model.closed_forms import closed_forms, exact_law
from jaxdiff._model.covariates import all_held, declared, during
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.initial import has_initial_state
from jaxdiff._model.jumps import has_jumps
from jaxdiff._model.observed import StateSpace
from jaxdiff._model.structure.facts import (
    dependences,
    is_gaussian_in_time,
    is_smooth_in_time,
    uses_time,
)
from jaxdiff._model.system import lower, process_of
from jaxdiff._model.vector import each_state, states_of
from jaxdiff._numerics import small
from jaxdiff._numerics.interval import Interval
from jaxdiff._numerics.quadrature import cut_at_breaks
from jaxdiff._runtime.shapes import Floats, Scalar, Square, State
from jaxdiff._runtime.tracing.pytrees import with_fields
from jaxdiff._transitions.affine.coefficients import affine_form
from jaxdiff._transitions.affine.in_time import (
    Terms,
    gaussian_moments,
    moments_in_time,
    over_panels,
    over_pieces,
    standing_still,
    terms_around,
)
from jaxdiff._transitions.affine.linear import LinearMoments, linear_moments, with_integral
from jaxdiff._transitions.exact.autoregression import Autoregression

Kind = Literal["exact", "quasi", "linearised"]
_IS_GAUSSIAN: dict[Callable[..., Any], bool] = {}  # by closed form, since tracing one is slow


def _own_law(model: Diffusion) -> bool:
    """Whether the process has a Gaussian law in closed form, which may depend on time."""
    process = process_of(model)
    law = closed_forms(process).law
    if lower(model).is_averaged or law is None:
        return False
    if law not in _IS_GAUSSIAN:
        found = jax.eval_shape(lambda dt: law(process, dt, dt), np.ones(()))
        _IS_GAUSSIAN[law] = isinstance(found, Autoregression)
    return _IS_GAUSSIAN[law]


def exactness_of_step(model: Diffusion) -> Kind:
    process = process_of(model)
    if _own_law(model):
        return "exact"
    if uses_time(process) or declared(process):
        known = dependences(process)
        if max(known.drift_degree, known.variance_degree) > 1 or has_jumps(process):
            return "linearised"
        return "exact" if is_gaussian_in_time(process) else "quasi"
    form = affine_form(process)
    if form is None or any(form.logs):
        return "linearised"
    return "exact" if form.is_gaussian and not has_jumps(process) else "quasi"


def inside(process: Diffusion, law: Belief) -> State:
    """The mean of the state once it is held inside its range, which unlike clipping is smooth."""
    size = len(states_of(process))
    spreads = jnp.sqrt(
        jnp.abs(jnp.diagonal(law.covariance))[:size] + 1e-12 * law.mean[:size] ** 2 + 1e-40
    )

    def held(ends: Interval, pair: Array) -> Scalar:
        x, spread = pair
        for end, sign in (ends.lower, 1), (ends.upper, -1):
            if math.isfinite(end):
                z = jnp.maximum(sign * (x - end) / spread, -5.0)
                x = end + sign * spread * (
                    z * ndtr(z) + jnp.exp(-z * z / 2) / math.sqrt(2 * math.pi)
                )
        return x

    return each_state(held, states_of(process).values(), jnp.stack([law.mean[:size], spreads]))


class _Step(NamedTuple):
    t: Scalar  # at its start
    dt: Scalar
    period: Scalar | None  # of an average, unless that is always the whole step


def _with_sums(model: StateSpace, terms: Terms) -> Terms:
    """For averages, the state gains the integrals of what is seen."""
    if not lower(model).is_averaged:
        return terms
    places = 1 + np.array(model.observed.places(model.process))
    return with_integral(*terms, jnp.eye(terms[0].shape[1] + 1)[:, places])


# From what has happened in the step so far, the start of a span and its length, to the span's end.
_Flow = Callable[[LinearMoments | None, Scalar, Scalar], LinearMoments]


def _over_a_step(model: StateSpace, flow: _Flow, step: _Step) -> LinearMoments:
    if not lower(model).is_averaged:
        return flow(None, step.t, step.dt)
    period = step.dt if step.period is None else step.period
    before = None if step.period is None else flow(None, step.t, step.dt - period)
    last = flow(before, step.t + step.dt - period, period)
    # Each average starts afresh, and is its integral over the period's length.
    is_state = np.arange(last.shift.size) < len(states_of(model.process))
    scale = jnp.where(is_state, 1.0, 1 / period)
    last = LinearMoments(
        scale * last.shift,
        scale[:, None] * is_state[None] * last.slope,
        jnp.outer(scale, scale)[None] * last.covariance,
    )
    return last if before is None else before.then(last)


def _exact_flow(model: StateSpace, typical: State, terms: Terms) -> _Flow:
    """`terms` are those at the first date."""
    process, is_varying = model.process, len(terms[1]) > 1

    def terms_at(t: Scalar) -> Terms:
        return _with_sums(model, terms_around(process, typical, t, varying=is_varying))

    def flow(_: LinearMoments | None, t: Scalar, span: Scalar) -> LinearMoments:
        if _own_law(model):
            law: Any = exact_law(process, span, t)
            return LinearMoments(
                law.intercept.reshape(1), law.slope.reshape(1, 1), law.variance.reshape(1, 1, 1)
            )
        if uses_time(process):
            return moments_in_time(
                terms_at, t, span, is_smooth=is_smooth_in_time(process), typical=typical
            )
        if not declared(process):
            return linear_moments(*_with_sums(model, terms), span)
        if is_varying:
            return linear_moments(*terms_at(t), span)
        return gaussian_moments(process, span, functools.partial(_with_sums, model))

    return flow


def _linearised_flow(model: StateSpace, belief: Belief, substeps: int) -> _Flow:
    """The drift is taken as linear, and the covariance as constant, around each substep's mean."""
    process, belief = model.process, belief._replace(unknown=None)

    def terms_after(earlier: LinearMoments | None) -> Callable[[Scalar], Terms]:
        now = belief if earlier is None else belief.after(earlier, earlier.covariance[0])
        x = inside(process, now)
        return lambda t: _with_sums(model, terms_around(process, x, t, varying=False))

    def substep(earlier: LinearMoments | None, edges: Floats) -> LinearMoments:
        terms_at = terms_after(earlier)
        if not uses_time(process):
            return linear_moments(*terms_at(edges[0]), edges[1] - edges[0], 5)
        is_smooth = is_smooth_in_time(process)
        return over_panels(terms_at, edges if is_smooth else cut_at_breaks(terms_at, edges))

    def flow(before: LinearMoments | None, t: Scalar, span: Scalar) -> LinearMoments:
        edges = t + span * np.linspace(0, 1, substeps + 1)
        if substeps == 1:
            return substep(before, edges)

        def follow(so_far: LinearMoments, edges: Floats) -> tuple[LinearMoments, None]:
            earlier = so_far if before is None else before.then(so_far)
            return so_far.then(substep(earlier, edges)), None

        still = standing_still(jax.eval_shape(terms_after(None), t))
        return jax.lax.scan(follow, still, jnp.column_stack([edges[:-1], edges[1:]]))[0]

    return flow


def _steps(model: StateSpace, data: Panel) -> _Step:
    """After each date. With averages the period before the first date comes first."""
    dt = jnp.broadcast_to(data.dt, data.times.shape)
    if not lower(model).is_averaged:
        return _Step(data.times, dt, None)
    periods = jnp.broadcast_to(model.observed.periods(data.dt), dt.shape)
    has_gaps = bool(data.dt.ndim or model.observed.period)
    return _Step(
        jnp.append(data.times[0] - dt[0], data.times),
        jnp.append(dt[0], dt),
        jnp.append(periods[0], periods) if has_gaps else None,
    )


def _for_each(function: Callable[[_Step], PyTree], steps: _Step, lengths: Array | None) -> PyTree:
    """Once for each of the steps' lengths, if those are few."""
    if lengths is None:
        return jax.vmap(function)(steps)
    owners = jnp.argmin(jnp.abs(steps.dt[:, None] - lengths[None]), axis=1)
    firsts = jnp.argmax(owners[:, None] == np.arange(lengths.size)[None], axis=0)
    few = jax.vmap(function)(jax.tree.map(lambda v: v[firsts], steps))
    return jax.tree.map(lambda v: v[owners], few)


def default_substeps(process: Diffusion) -> int:
    return 8 if uses_time(all_held(process)) else 1


def _around_typical(model: StateSpace, data: Panel) -> tuple[State, Terms]:
    """A typical state, and the coefficients there. Regimes count by their shares."""
    system, kind = lower(model), exactness_of_step(model)
    typical = typical_state(model, data, is_linear=kind != "linearised")
    each = [
        terms_around(process, typical, data.times[0], varying=kind == "quasi")
        for process in system.each_regime()
    ]
    if not system.switches:
        return typical, each[0]
    shares = system.regime_shares()
    return typical, jax.tree.map(lambda *v: jnp.tensordot(shares, jnp.stack(v), 1), *each)


def start_of(model: StateSpace, data: Panel) -> Start:
    """At the first date, or at t = 0 if the model has an `initial_state`."""
    first = with_fields(model, process=process_of(model))
    return Start.of(first, data, *_around_typical(model, data))


def jump_effects(model: StateSpace, data: Panel, shares: np.ndarray) -> Array:
    """How a jump at these shares of each step moves the filter's state at the step's end."""
    process, typical = model.process, _around_typical(model, data)[0]
    size, steps = typical.size, _steps(model, data)

    def one(step: _Step, share: Scalar) -> Array:
        own, t = during(process, step.t), step.t + (1 + share) / 2 * step.dt
        terms = terms_around(own, typical, t, varying=False)
        speed = _with_sums(model, terms)[0][1:].T
        is_state = np.arange(len(speed)) < size
        left, period = (1 - share) * step.dt, step.dt if step.period is None else step.period
        before, last = (
            (jnp.eye(len(speed)) + small.expm1(speed * span, 8))[:, :size]
            for span in (jnp.maximum(left - period, 0), jnp.minimum(left, period))
        )
        return jnp.where(is_state, 1.0, 1 / period)[:, None] * small.product(last, before[:size])

    steps = jax.tree.map(lambda v: v[-len(data.times) :], steps)
    lengths = None if uses_time(process) else data.lengths if data.dt.ndim else data.dt[None]
    return _for_each(
        lambda step: jax.vmap(one, (None, 0))(step, jnp.asarray(shares)), steps, lengths
    )


class Dynamics(NamedTuple):
    start: Start
    rows: PyTree  # what `step` needs of each date
    step: Callable[[Belief, PyTree], LinearMoments]
    process: Diffusion

    def predict(
        self, belief: Belief, row: PyTree, around: Belief | None = None
    ) -> tuple[Belief, Square]:
        """The belief at the next date, and the slope of its mean."""
        step = self.step(around or belief, row)
        added = step.covariance[0]
        if len(step.covariance) > 1:
            state = inside(self.process, belief)
            added = step.covariance_from(jnp.append(state, belief.mean[state.size :]))
        return belief.after(step, added), step.slope

    @classmethod
    def of(
        cls, model: StateSpace, data: Panel, substeps: int | None, start: Start | None = None
    ) -> "Dynamics":
        process, kind, steps = model.process, exactness_of_step(model), _steps(model, data)
        typical, terms = _around_typical(model, data)
        start = start or Start.of(model, data, typical, terms)

        def flow(belief: Belief, t0: Scalar) -> _Flow:
            def of_piece(own: Diffusion, *rest: Any) -> LinearMoments:
                seen = with_fields(model, process=own)
                if kind != "linearised":
                    return _exact_flow(seen, typical, terms)(*rest)
                return _linearised_flow(seen, belief, substeps or default_substeps(process))(*rest)

            return functools.partial(over_pieces, of_piece, during(process, t0))

        def over(belief: Belief, step: _Step) -> LinearMoments:
            step = step if data.dt.ndim else step._replace(dt=data.dt)  # which steps then share
            return _over_a_step(model, flow(belief, step.t), step)

        exact = functools.partial(over, start.belief)  # an exact flow does not read it

        if kind == "linearised":
            found = cls(start, steps, over, process)
        elif data.dt.ndim or uses_time(process):
            rows = _for_each(exact, steps, None if uses_time(process) else data.lengths)
            found = cls(start, rows, lambda _, step: step, process)
        else:
            shared = exact(jax.tree.map(lambda v: v[0], steps))
            found = cls(start, None, lambda *_: shared, process)
        places = model.observed.places(process) if lower(model).is_averaged else ()
        belief = jax.tree.map(lambda v: jnp.pad(v, (0, len(places))), start.belief)
        if has_initial_state(process):  # from t = 0 to the first date, or to its period
            span = jnp.where(steps.t[0] > -1e-9 * steps.dt[0], jnp.abs(steps.t[0]), jnp.nan)
            lead = found._replace(
                step=lambda belief, _: flow(belief, 0 * span)(None, 0 * span, span)
            )
            belief = lead.predict(belief, None)[0]
        if places:  # a nonlinear model is linearised where the first values show the state to be
            mean = belief.mean.at[np.array(places)].set(data.filled()[0])
            first = jax.tree.map(lambda v: v[0], found.rows)
            belief = found.predict(belief, first, Belief(mean, 0 * belief.covariance))[0]
            found = found._replace(rows=jax.tree.map(lambda v: v[1:], found.rows))
        return found._replace(start=start._replace(belief=belief))
