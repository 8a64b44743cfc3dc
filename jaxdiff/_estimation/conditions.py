"""Zhou's (2003) moment conditions: the error of the j-th moment, times 1, x0, ..., x0^j."""

from __future__ import annotations

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._data.observations import Observations, require_observations
from jaxdiff._data.series import Transitions, as_transitions
from jaxdiff._filters.covariates import bound
from jaxdiff._model.closed_forms import underlying, underlying_data
from jaxdiff._model.diffusion import Diffusion, require_model
from jaxdiff._model.structure.facts import is_polynomial, map_parameters
from jaxdiff._numerics import chebyshev, linalg
from jaxdiff._numerics.optimize.minimize import with_jacobian
from jaxdiff._runtime.shapes import Floats, Matrix, Moments, Nodes, Rows, Steps, Vector
from jaxdiff._runtime.tracing.compiled import jitted
from jaxdiff._runtime.tracing.precision import require_x64
from jaxdiff._transitions.moments.conditional import check_order, moments_of_change
from jaxdiff._transitions.moments.polynomial import shifted


def condition_indices(moments: int) -> np.ndarray:
    """The power of x, and that of x0, in each condition."""
    return np.array([(j, i) for j in range(1, moments + 1) for i in range(j + 1)]).T


def on_base(model: Diffusion, data: Transitions, moments: int) -> tuple[Diffusion, Transitions]:
    """The polynomial model of which this one is a map, with the mapped series; or else itself."""
    if is_polynomial(model, moments):
        return model, data
    return underlying(model), underlying_data(model, data)


def _expected_rise(model: Diffusion, x0: Rows, dt: Steps, t0: Steps, moments: int) -> Moments:
    """E[X^j] − x0^j."""
    return shifted(moments_of_change(model, x0, dt, t0, moments), x0, mass=0.0)


def _errors(model: Diffusion, data: Transitions, moments: int) -> Moments:
    moves = jnp.stack([(data.x - data.x0) ** j for j in range(1, moments + 1)], axis=1)
    expected = moments_of_change(model, data.x0, data.dt, data.t0, moments)
    return shifted(expected - moves, data.x0, mass=0.0)


def _instrumented(errors: Moments, instrument: Rows) -> Float[Array, "rows conditions"]:
    pairs = zip(*condition_indices(errors.shape[1]).tolist(), strict=True)
    return jnp.stack([errors[:, j - 1] * instrument**i for j, i in pairs], axis=1)


def _units(data: Transitions, moments: int) -> tuple[Array, Array, Array]:
    """The size of each power, and the centre and spread of the instrument."""
    centre = data.mean(data.x0)
    sizes = jnp.sqrt(data.mean(data.x0**2)) ** np.arange(1, moments + 1)
    return sizes[None], centre, jnp.sqrt(data.mean((data.x0 - centre) ** 2))


def scaled_conditions(
    model: Diffusion, data: Transitions, moments: int, centred: bool = True
) -> Float[Array, "rows conditions"]:
    """The conditions free of units. Centred instruments span the same space, and far better."""
    model, data = on_base(model, data, moments)
    sizes, centre, spread = _units(data, moments)
    instrument = (data.x0 - centred * centre) / spread
    return _instrumented(_errors(model, data, moments) / sizes, instrument)


class Conditions(eqx.Module):
    """The sum and the covariance of the conditions, as functions of the model."""

    data: Transitions
    moments: int = eqx.field(static=True)

    def total(self, model: Diffusion) -> Float[Array, " conditions"]:
        return self.data.weight @ scaled_conditions(model, self.data, self.moments)

    def rows(self, model: Diffusion) -> Array:
        """A matrix F for which FᵀF sums the conditions' outer products."""
        rows = scaled_conditions(model, self.data, self.moments)
        return jnp.sqrt(self.data.weight)[:, None] * rows


class CompressedConditions(Conditions):
    """The same for a polynomial model at equal steps, at a cost that does not grow with n.

    From one model to another, each condition changes by a polynomial in x0. So all of them lie
    in the span of the conditions at the start and of those polynomials, which one QR compresses.
    """

    points: Nodes
    units: tuple[Array, Array, Array]
    origin: Vector
    sums: Array
    root: Array

    def __init__(self, data: Transitions, moments: int, start: Diffusion) -> None:
        self.data, self.moments = data, moments
        base, mapped = on_base(start, data, moments)
        low, high = mapped.extent()
        count = 2 * moments + 1
        self.points = low + (high - low) * (chebyshev.nodes(count) + 1) / 2
        self.units = _units(mapped, moments)
        self.origin = self._at_points(start)
        basis = chebyshev.basis(2 * (mapped.x0 - low) / (high - low) - 1, count)
        columns = jnp.concatenate([scaled_conditions(base, mapped, moments), basis], axis=1)
        self.sums = data.weight @ columns
        self.root = linalg.gram_root(jnp.sqrt(data.weight)[:, None] * columns)

    def _at_points(self, model: Diffusion) -> Array:
        base = on_base(model, self.data, self.moments)[0]
        sizes, centre, spread = self.units
        rise = _expected_rise(base, self.points, self.data.dt, jnp.zeros(()), self.moments)
        return _instrumented(rise / sizes, (self.points - centre) / spread)

    def _mixture(self, model: Diffusion) -> Array:
        return jnp.concatenate(
            [jnp.eye(self.origin.shape[1]), self._at_points(model) - self.origin]
        )

    def total(self, model: Diffusion) -> Float[Array, " conditions"]:
        return self.sums @ self._mixture(model)

    def rows(self, model: Diffusion) -> Array:
        return self.root @ self._mixture(model)


def conditions_for(start: Diffusion, data: Transitions, moments: int) -> Conditions:
    base = on_base(start, data, moments)[0]
    if data.regular and not map_parameters(start) and is_polynomial(base, moments):
        return CompressedConditions(data, moments, start)
    return Conditions(data, moments)


@jitted
def _moment_conditions(
    model: Diffusion, observations: Observations, moments: int
) -> Float[Array, "rows conditions"]:
    model, data = on_base(model, as_transitions(observations), moments)
    return _instrumented(_errors(model, data, moments), data.x0)


def moment_conditions(
    model: Diffusion, observations: Observations, *, moments: int = 4
) -> Float[Array, "rows conditions"]:
    """One row per transition: (E[X^j] − x^j)·x0^i for j = 1, ..., moments and i = 0, ..., j.

    That is Zhou's (2003) equation 12, with 14 columns by default. A model that is a monotone map
    of a polynomial one takes them on the mapped series.

    Args:
        model: A model with values, such as `CIR(0.5, 0.06, 0.15)`.
        observations: The series, as `Observations`.
        moments: The highest conditional moment.

    Returns:
        A row for each transition, and a column for each condition.

    Example:
        >>> jd.moment_conditions(jd.CIR(0.5, 0.06, 0.15), jd.Observations(rates)).shape
        (195, 14)
    """
    require_x64()
    require_model(model)
    model = bound(model, require_observations(observations))
    return _moment_conditions(model, observations, check_order(moments))


def sandwich(equations: Callable[[Floats], Floats], position: Vector, weight: Rows) -> Matrix:
    """V⁻¹WV⁻ᵀ for equations with one uncorrelated row per transition.

    Overbeck and Rydén (1997), equations 20 and 21.
    """
    rows, slopes = with_jacobian(equations, position)
    influence = linalg.inverse(jnp.tensordot(weight, slopes, 1)) @ rows.T
    return (influence * weight[None]) @ influence.T
