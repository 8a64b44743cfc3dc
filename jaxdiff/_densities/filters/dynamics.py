"""How the mean and the covariance of a hidden state move from date to date, and how they start."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jaxtyping import PyTree

from jaxdiff._affine.coefficients import affine_form
from jaxdiff._affine.linear import LinearMoments, linear_moments, stationary_moments, with_integral
from jaxdiff._data.panel import Panel
from jaxdiff._laws.autoregression import Autoregression
from jaxdiff._models.closed_forms import closed_forms, exact_law
from jaxdiff._models.diffusion import Diffusion
from jaxdiff._models.jumps import has_jumps, local_moments
from jaxdiff._models.observed import Averaged, Direct, StateSpace
from jaxdiff._models.structure import uses_time
from jaxdiff._models.traits import point_of_rest, traits
from jaxdiff._models.vector import covariance_rate, drift_vector, each_state, states_of
from jaxdiff._numerics import small
from jaxdiff._numerics.interval import Interval
from jaxdiff._shapes import Real, Scalar, Square, State
from jaxdiff._tracing.precision import frozen

Kind = Literal["exact", "quasi", "linearised"]
_DIFFUSE = 1e8  # times a step's variance


class Normal(NamedTuple):
    mean: State
    covariance: Square

    @property
    def spread(self) -> State:
        return jnp.sqrt(jnp.maximum(jnp.diagonal(self.covariance, axis1=-2, axis2=-1), 0.0))


_IS_GAUSSIAN: dict[Callable[..., Any], bool] = {}  # by closed form, since tracing one is slow


def _own_law(model: StateSpace) -> bool:
    """Whether the process has a Gaussian law in closed form, which may depend on time."""
    law = closed_forms(model.process).law
    if isinstance(model.observed, Averaged) or law is None:
        return False
    if law not in _IS_GAUSSIAN:
        found = jax.eval_shape(lambda dt: law(model.process, dt, dt), np.ones(()))
        _IS_GAUSSIAN[law] = isinstance(found, Autoregression)
    return _IS_GAUSSIAN[law]


def kind_of(model: StateSpace) -> Kind:
    if _own_law(model):
        return "exact"
    form = affine_form(model.process)
    if form is None or any(form.logs):
        return "linearised"
    return "exact" if form.is_gaussian and not has_jumps(model.process) else "quasi"


def _inside(process: Diffusion, law: Normal) -> State:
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


def _rates(process: Diffusion, x: State, t: Real) -> tuple[State, Square]:
    if has_jumps(process):
        mean, variance = local_moments(process, x, jnp.asarray(t))
        return mean, variance[None]
    return drift_vector(process, x, t), covariance_rate(process, x, t)


def _terms(process: Diffusion, x: State, t: Real, *, varying: bool) -> tuple[Array, Array]:
    """The drift, and if `varying` the covariance too, as affine functions around a state."""
    values, slopes = jax.vmap(
        lambda v: jax.jvp(lambda x: _rates(process, x, t), (x,), (v,)), out_axes=(None, 0)
    )(jnp.eye(x.size))
    drift, covariance = (
        jnp.concatenate([(value - jnp.tensordot(x, slope, 1))[None], slope])
        for value, slope in zip(values, slopes, strict=True)
    )
    return drift, covariance if varying else values[1][None]


def _over_a_step(
    model: StateSpace, terms: tuple[Array, Array], dt: Scalar, period: Scalar | None, doublings: int
) -> LinearMoments:
    """For averages, the state gains their values. `period` is None if no step has a gap."""
    if not isinstance(model.observed, Averaged):
        return linear_moments(*terms, dt, doublings)
    size, places = terms[0].shape[1], model.observed.places(model.process)
    integrand = jnp.eye(size + 1)[:, 1 + np.array(places)] / (dt if period is None else period)
    wider, kept = with_integral(*terms, integrand), np.arange(size + len(places)) < size

    def over(span: Scalar) -> LinearMoments:
        law = linear_moments(*wider, span, doublings)
        return law._replace(slope=law.slope * kept[None])  # each average starts afresh

    return over(dt) if period is None else over(dt - period).then(over(period))


def _anchor(model: StateSpace, data: Panel) -> State:
    """A typical state: the data's mean where that shows it, and else where the drift is zero."""
    process, ranges = frozen(model.process), states_of(model.process).values()
    line, is_free = jnp.zeros(len(ranges)), np.ones(len(ranges), bool)
    if isinstance(model.observed, Direct):
        means = jnp.sum(data.mask * data.values, axis=0) / data.mask.sum(axis=0)
        for mean, i in zip(means, model.observed.places(process), strict=True):
            each = list(ranges)[i]
            line, is_free[i] = line.at[i].set(each.to_line(each.sanitize(mean))), False

    if is_free.any() and kind_of(model) == "linearised":
        return point_of_rest(process, line, is_free, data.times[0])
    return frozen(each_state(Interval.from_line, ranges, line))


def _start(model: StateSpace, data: Panel, anchor: State, terms: tuple[Array, Array]) -> Normal:
    """The stationary law, and a diffuse one for the states that have none."""
    process, (drift, covariance) = model.process, terms
    wanders = np.array(traits(process).wanders if anchor.size > 1 else [uses_time(process)])
    stays = np.append(True, ~wanders)[:, None] * ~wanders[None]
    drift = jnp.where(stays, drift, -np.eye(anchor.size + 1)[:, 1:] * wanders[None])
    mean, spread, is_stable = stationary_moments(drift, covariance)
    usual = jnp.diagonal(_rates(process, anchor, data.times[0])[1]) * jnp.min(data.dt)
    vague = frozen(_DIFFUSE * (usual + jnp.sum(model.observed.deviations(process) ** 2)))
    if model.observed.counts_first_date:  # then a diffuse start would be another likelihood
        diffuse, mean = jnp.asarray(wanders), jnp.where(is_stable, mean, jnp.nan)
    else:
        diffuse = wanders | ~is_stable
    if isinstance(model.observed, Direct):
        anchor = anchor.at[np.array(model.observed.places(process))].set(data.filled()[0])
    known = jnp.outer(~diffuse, ~diffuse)
    return Normal(jnp.where(diffuse, anchor, mean), jnp.where(known, spread, jnp.diag(vague)))


class Dynamics(NamedTuple):
    start: Normal
    rows: PyTree  # what `step` needs of each date
    step: Callable[[Normal, PyTree], LinearMoments]
    process: Diffusion

    def predict(self, law: Normal, row: PyTree) -> tuple[Normal, Square]:
        """The law at the next date, and the slope of its mean."""
        step = self.step(law, row)
        added = step.covariance[0]
        if len(step.covariance) > 1:
            inside = _inside(self.process, law)
            added = step.covariance_from(jnp.append(inside, law.mean[inside.size :]))
        carried = small.product(small.product(step.slope, law.covariance), step.slope.T)
        return Normal(step.mean(law.mean), (carried + carried.T) / 2 + added), step.slope

    @classmethod
    def of(cls, model: StateSpace, data: Panel) -> "Dynamics":
        process, kind, anchor = model.process, kind_of(model), _anchor(model, data)
        is_averaged = isinstance(model.observed, Averaged)
        has_gaps = is_averaged and bool(data.dt.ndim or model.observed.period)
        periods = model.observed.periods(data.dt) if has_gaps else None
        terms = _terms(process, anchor, data.times[0], varying=kind == "quasi")

        def local(law: Normal, row: PyTree) -> LinearMoments:
            t, dt, period = row
            around = _terms(process, _inside(process, law), t + dt / 2, varying=False)
            return _over_a_step(model, around, dt, period, 5)

        def fixed(dt: Scalar, period: Scalar | None, t: Scalar) -> LinearMoments:
            if not _own_law(model):
                return _over_a_step(model, terms, dt, period, 14)
            law: Any = exact_law(process, dt, t)
            return LinearMoments(
                law.intercept.reshape(1), law.slope.reshape(1, 1), law.variance.reshape(1, 1, 1)
            )

        each_date = jax.tree.map(
            lambda v: jnp.broadcast_to(v, data.times.shape), (data.dt, periods)
        )
        if kind == "linearised":
            found = cls(
                _start(model, data, anchor, terms), (data.times, *each_date), local, process
            )
        elif not data.dt.ndim and not uses_time(process):
            shared = fixed(data.dt, periods, data.times[0])
            found = cls(_start(model, data, anchor, terms), None, lambda *_: shared, process)
        else:
            if data.lengths is None or uses_time(process):
                steps = jax.vmap(fixed)(each_date[0], each_date[1], data.times)
            else:
                owners = jnp.argmin(jnp.abs(data.dt[:, None] - data.lengths[None]), axis=1)
                firsts = jnp.argmax(owners[:, None] == np.arange(data.lengths.size)[None], axis=0)
                few = jax.vmap(fixed)(*jax.tree.map(lambda v: v[firsts], (*each_date, data.times)))
                steps = jax.tree.map(lambda v: v[owners], few)
            found = cls(_start(model, data, anchor, terms), steps, lambda _, step: step, process)
        if not is_averaged:
            return found
        # The first average covers the period before its date.
        extra, first = len(model.observed.places(process)), jax.tree.map(lambda v: v[0], found.rows)
        wider = Normal(
            jnp.pad(found.start.mean, (0, extra)), jnp.pad(found.start.covariance, (0, extra))
        )
        return found._replace(start=found.predict(wider, first)[0])
