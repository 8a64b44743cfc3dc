"""The Kalman filter and smoother."""

import math
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxdiff._data.panel import Panel
from jaxdiff._densities.filters import dynamics
from jaxdiff._densities.filters.base import Filter, OfPanel
from jaxdiff._densities.filters.dynamics import Dynamics, Kind, Normal
from jaxdiff._densities.filters.readings import NOISE_FLOOR, Readings
from jaxdiff._densities.likelihood import Likelihood
from jaxdiff._errors import DataError, ModelError
from jaxdiff._laws.autoregression import normal_tails
from jaxdiff._models.diffusion import Diffusion, name_of
from jaxdiff._models.observed import Averaged, Direct, Only, Reader, StateSpace, for_width, reader
from jaxdiff._models.structure import is_measured_linearly
from jaxdiff._models.traits import traits
from jaxdiff._models.vector import ends_of, states_of
from jaxdiff._numerics import small
from jaxdiff._optimize.minimize import with_jacobian
from jaxdiff._shapes import Data, Rows, Scalar, Square, State, Tails
from jaxdiff._tracing.precision import frozen

_DESCRIPTIONS = {
    "exact": "exact, by the Kalman filter",
    "quasi": "a quasi-likelihood on the exact conditional moments, with sandwich errors",
    "linearised": "a quasi-likelihood from a linearised Kalman filter, with sandwich errors",
}


def kind_of(model: StateSpace) -> Kind:
    is_linear = isinstance(model.observed, Direct) or is_measured_linearly(model)
    return dynamics.kind_of(model) if is_linear else "linearised"


class Run(NamedTuple):
    """For each date."""

    predicted: Normal
    filtered: Normal
    slope: Float[Array, "dates states states"]  # of the next state's mean
    terms: Rows


def _sight(model: StateSpace, data: Panel) -> tuple[Reader, Array]:
    """The observations' means as a function of the filter's state, and their variances."""
    process, observed, count = model.process, model.observed, data.values.shape[1]
    size, read = len(states_of(process)), reader(observed, process)
    if isinstance(observed, Averaged):
        return lambda x, t: x[size:], jnp.zeros(count)
    deviations, found = observed.deviations(process), jax.eval_shape(read, np.ones(size), 0.0)
    if found.shape != (count,) or jnp.shape(deviations) not in ((), (count,)):
        raise DataError(
            f"{type(observed).__name__} gives {found.size} values and {jnp.size(deviations)} "
            f"deviations, but the data has {count} series."
        )
    floor = 0.0 if isinstance(observed, Only) else NOISE_FLOOR * data.scales()
    return read, jnp.broadcast_to(deviations**2 + floor**2, count)


def _tangent(read: Reader, x: State, t: Scalar) -> tuple[Array, Array]:
    return with_jacobian(lambda x: read(x, t), x)


def run(model: StateSpace, data: Panel) -> Run:
    model = for_width(model, data.values.shape[1])
    moving, (read, variances) = Dynamics.of(model, data), _sight(model, data)

    def readings(around: State, t: Scalar, values: Array, seen: Array | None) -> Readings:
        means, rows = _tangent(read, around, t)
        targets = values - means + small.apply(rows, around)
        return Readings.of(
            rows,
            targets,
            variances,
            cast(Array, np.ones(values.size, bool)) if seen is None else seen,
        )

    is_linear = isinstance(model.observed, Direct) or is_measured_linearly(model)
    dates: Any = data.times, data.values, data.seen
    if is_linear:
        origin = frozen(jnp.nan_to_num(moving.start.mean))
        dates = jax.vmap(readings, (None, None, 0, 0))(origin, data.times[0], *dates[1:])

    def step(predicted: Normal, row: tuple[Any, Scalar, Any]) -> tuple[Normal, Any]:
        date, weight, ahead = row
        seen = date if is_linear else readings(predicted.mean, *date)
        seen = seen._replace(used=seen.used & (weight > 0))
        filtered, *errors = seen.update(predicted)
        following, slope = moving.predict(filtered, ahead)
        return following, (predicted, filtered, slope, errors, seen.used.sum(), seen.rest)

    # Only the state is kept for derivatives where a step is large, so that memory stays small.
    is_large = not is_linear or dynamics.kind_of(model) == "linearised"
    rows = dates, data.weight, moving.rows
    *laws, (squares, totals), used, rest = jax.lax.scan(
        jax.checkpoint(step) if is_large else step, moving.start, rows
    )[1]
    terms = (
        rest
        - (jnp.sum(squares / totals + jnp.log(totals), axis=1) + used * math.log(2 * math.pi)) / 2
    )
    return Run._make([*laws, terms])


def smoothed(found: Run) -> Normal:
    """Rauch, Tung and Striebel's recursion."""

    def back(later: Normal, row: tuple[Normal, Square, Normal]) -> tuple[Normal, Normal]:
        now, slope, predicted = row
        guard = 1e-14 * jnp.diag(jnp.diagonal(predicted.covariance))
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


def predictions(model: StateSpace, data: Panel) -> tuple[Array, Array]:
    """The mean and the variance of each observation, given the dates before it."""
    read, variances = _sight(for_width(model, data.values.shape[1]), data)

    def one(law: Normal, t: Scalar) -> tuple[Array, Array]:
        means, rows = _tangent(read, law.mean, t)
        return means, jnp.sum(small.product(rows, law.covariance) * rows, axis=1) + variances

    return jax.vmap(one)(run(model, data).predicted, data.times)


class _KalmanLikelihood(OfPanel):
    def terms(self, model: Any) -> Rows:
        return run(model, self.data).terms[self.given(model) :]

    def residuals(self, model: Any) -> Tails:
        tails = normal_tails(self.data.values, *predictions(model, self.data))
        tails = jnp.where(self.data.mask[..., None], tails, jnp.nan)[self.given(model) :]
        return tails[:, 0] if tails.shape[1] == 1 else tails

    def states(self, model: Any, *, smooth: bool) -> tuple[Array, Array]:
        found, size = run(model, self.data), len(states_of(model.process))
        law = smoothed(found) if smooth else found.filtered
        return law.mean[:, :size], law.spread[:, :size]

    def draw_states(
        self, model: Any, key: PRNGKeyArray, count: int, *, first: bool = False
    ) -> Array:
        size, date = len(states_of(model.process)), 0 if first else self.data.last
        mean, covariance = jax.tree.map(lambda v: v[date], run(model, self.data).filtered)
        draws = (
            mean[None, :size]
            + jax.random.normal(key, (count, size)) @ small.cholesky(covariance[:size, :size]).T
        )
        lower, upper = ends_of(model.process)
        return jnp.clip(draws, lower[None] + 1e-12, upper[None] - 1e-12)


class Kalman(Filter):
    """The Kalman filter, for any number of states and series, with gaps and unequal steps.

    It is exact for a linear Gaussian model. For another affine one it gives a quasi-likelihood on
    the exact conditional moments, and for the rest it linearises. Those two get sandwich errors.

    Example:
        >>> jd.fit(jd.Vasicek, rates, observed=jd.Averaged()).method.density
        Kalman()
    """

    def __repr__(self) -> str:
        return "Kalman()"

    def check(self, model: Diffusion) -> None:
        if not isinstance(model, StateSpace):
            raise ModelError(
                f"Kalman() needs observed=, such as jaxdiff.Noisy(), and cannot serve "
                f"{name_of(model)}."
            )
        if isinstance(model.observed, Only):
            known, names = set(model.observed.places(model.process)), list(states_of(model.process))
            drives = traits(model.process).drives
            for _ in names:
                known |= {j for i in known for j, acts in enumerate(drives[i]) if acts}
            # Itô's term makes a variance drive a logarithm, but far too faintly to be seen by.
            shakes = np.array(traits(model.process).shakes)[
                list(model.observed.places(model.process))
            ]
            if lost := [
                n
                for i, n in enumerate(names)
                if i not in model.observed.places(model.process)
                and (
                    i not in known
                    or (shakes[:, i].any() and any(traits(model.process).proportional))
                )
            ]:
                raise ModelError(
                    f"Kalman() learns of a hidden state only through the drift of what is seen, so "
                    f"it cannot find {', '.join(lost)}. GridFilter() can, where one state is seen "
                    "and one is hidden. Otherwise observe more of the states."
                )

    def _likelihood(self, data: Data) -> Likelihood:
        return _KalmanLikelihood(data)

    def _is_quasi(self, model: Any) -> bool:
        return kind_of(model) != "exact"

    def _describe(self, model: Any) -> str:
        return _DESCRIPTIONS[kind_of(model)]
