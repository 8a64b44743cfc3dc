"""A model with no formula: its drift and the logarithm of its diffusion are splines."""

from __future__ import annotations

import functools
from collections.abc import Sequence, Sized
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._data.series import Transitions
from jaxdiff._model import parameters
from jaxdiff._model.closed_forms import ClosedForms, Values, declare
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.knots import checked_knots, knots_field
from jaxdiff._model.recipes import with_recipe
from jaxdiff._numerics import linalg
from jaxdiff._numerics.spline import spline
from jaxdiff._runtime.errors import require_count
from jaxdiff._runtime.shapes import Matrix, Real, Rows, Vector
from jaxdiff._runtime.tracing.precision import is_traced

_MOST_KNOTS = 20


class _Splines(Diffusion):
    """dX = mu(X) dt + sigma(X) dW, where mu and log(sigma) are natural cubic splines."""

    mu: Array
    sigma: Array
    knots: Any

    def __repr__(self) -> str:
        knots = self.knots if self.knots is None or is_traced(self.knots) else self.knots.tolist()
        return f"{super().__repr__()[:-1]}, knots={knots})"

    def _through(self, values: Vector, x: Real) -> Array:
        # A model's code is read before the data has placed its knots.
        knots = np.full(values.shape, np.nan) if self.knots is None else self.knots
        return spline(knots, values, x)

    def drift(self, x: Real, t: Real) -> Real:
        return self._through(self.mu, x)

    def diffusion(self, x: Real, t: Real) -> Real:
        return jnp.exp(self._through(jnp.log(self.sigma), x))


def _regression(basis: Matrix, weights: Rows) -> Matrix:
    """The matrix from the rows' values to their coefficients. A knot may have no data near it."""
    weighted = basis.T * weights[None]
    gram = weighted @ basis
    return linalg.inverse(gram + 1e-10 * jnp.trace(gram) * np.eye(len(gram))) @ weighted


def _start(model: _Splines, data: Transitions, fixed: Values) -> Values:
    """Euler's estimate: log σ by scoring on the squared moves, and μ by weighted least squares."""
    units, moves = np.eye(model.mu.size), data.x - data.x0
    # A move's size is that of the diffusion halfway. Its direction must be regressed on its start.
    basis, halfway = jax.vmap(spline, (None, 0, None), -1)(
        model.knots, units, jnp.stack([data.x0, data.x0 + moves / 2])
    )
    squares, project = moves**2 / data.dt, _regression(halfway, data.weight)

    def improve(_: int, logs: Vector) -> Vector:
        step = project @ (squares * jnp.exp(-2 * halfway @ logs) - 1) / 2
        return logs + step / (1 + 2 * jnp.abs(step).max())

    logs = jax.lax.fori_loop(0, 20, improve, jnp.full(len(units), jnp.log(data.mean(squares)) / 2))
    precisions = data.weight * data.dt * jnp.exp(-2 * basis @ logs)
    mu = _regression(basis, precisions) @ (moves / data.dt)
    return parameters.one_by_one(model, {"mu": mu, "sigma": jnp.exp(logs)})


@functools.lru_cache(maxsize=64)  # the same class again, so that its compiled code is reused
def _build(count: int, positions: tuple[float, ...] | None) -> type[Diffusion]:
    fields = {
        "mu": parameters.parameter(shape=count),
        "sigma": parameters.parameter(lower=0, shape=count),
        "knots": knots_field(count, positions),
    }
    namespace = {"__annotations__": dict.fromkeys(fields, Array), "__module__": __name__}
    build: Any = type(Diffusion)
    kind = build("Splines", (_Splines,), fields | namespace)
    declare(kind, ClosedForms(start=_start, is_piecewise=True))
    return kind


@with_recipe
def splines(knots: int | Sequence[float] = 6) -> type[Diffusion]:
    """Build a model class whose drift and log diffusion are cubic splines with linear ends.

    Its parameters `mu` and `sigma` are the drift and the diffusion at its `knots`. A fit of the
    class puts those at evenly spaced quantiles of the data, from its least value to its greatest.
    An instance keeps its own. The state may take any value.

    Args:
        knots: How many, from 2 to 20; or their positions, which every fit then keeps.

    Returns:
        A model class, with the fields `mu`, `sigma` and `knots`.

    Example:
        >>> Splines = jd.splines(3)
        >>> model = Splines(mu=[0.02, 0.0, -0.02], sigma=[0.01, 0.02, 0.04], knots=[0, 0.05, 0.1])
        >>> round(float(model.drift(0.2, 0.0)), 3), round(float(model.diffusion(0.15, 0.0)), 3)
        (-0.06, 0.08)
    """
    if isinstance(knots, str) or not isinstance(knots, Sized) or getattr(knots, "ndim", 1) == 0:
        return _build(require_count("knots", knots, _MOST_KNOTS, least=2), None)
    count = require_count("The number of knots", len(knots), _MOST_KNOTS, least=2)
    return _build(count, tuple(np.asarray(checked_knots(knots, count)).tolist()))
