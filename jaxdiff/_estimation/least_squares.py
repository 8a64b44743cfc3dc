"""Conditional least squares, after Overbeck and Rydén (1997), for models with a linear drift."""

from __future__ import annotations

import abc
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._data.series import Transitions
from jaxdiff._estimation.conditions import sandwich
from jaxdiff._estimation.estimator import Estimator, Task
from jaxdiff._estimation.gmm import Squares, as_root, diagnose_squares, reweighted
from jaxdiff._estimation.result import Estimate
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.diffusion import Diffusion, drift, volatility
from jaxdiff._model.jumps import has_jumps
from jaxdiff._model.structure.facts import dependences
from jaxdiff._numerics.optimize.minimize import with_jacobian
from jaxdiff._runtime.errors import ModelError, require_choice
from jaxdiff._runtime.shapes import Rows, Vector
from jaxdiff._runtime.tracing.precision import stop_gradient
from jaxdiff._transitions.moments.conditional import mean_and_variance, moments_of_change


def _in_drift(coordinates: Coordinates) -> np.ndarray:
    """Which free parameters the drift depends on."""
    return np.isin(coordinates.names, list(dependences(coordinates.template).drift_parameters))


class _Regressions(Squares):
    """The moves on their mean, and the squared errors on their variance, with fixed weights."""

    method: TwoRegressions
    data: Transitions
    anchor: Vector
    targets: Float[Array, "2 rows"]
    roots: Float[Array, "2 rows"]  # of the weights

    @classmethod
    def at(
        cls, coordinates: Coordinates, method: TwoRegressions, data: Transitions, anchor: Vector
    ) -> _Regressions:
        model, moves = coordinates.model(anchor), data.x - data.x0
        mean, variance = method._mean(model, data), method._variance(model, data)
        targets = jnp.stack([moves, method._squares(moves, mean)])
        weights = method._weights(model, data, variance)
        errors = weights * (targets - jnp.stack([mean, variance])) ** 2
        weights /= (errors @ data.weight / data.n)[:, None]
        return cls(coordinates, method, data, anchor, targets, jnp.sqrt(weights))

    def errors(self, position: Vector) -> Array:
        # The drift's parameters answer to the first regression alone, and the rest to the second.
        mine = _in_drift(self.coordinates)
        mean = self.method._mean(
            self.coordinates.model(jnp.where(mine, position, self.anchor)), self.data
        )
        other = self.coordinates.model(jnp.where(mine, self.anchor, position))
        return self.roots * (
            self.targets - jnp.stack([mean, self.method._variance(other, self.data)])
        )

    def residuals(self, position: Vector) -> Array:
        return (jnp.sqrt(self.data.weight)[None] * self.errors(position)).ravel()


class TwoRegressions(Estimator):
    """Estimating equations of the form of Overbeck and Rydén's (1997) equation 13."""

    @abc.abstractmethod
    def _mean(self, model: Diffusion, data: Transitions) -> Rows:
        """Of each move."""

    @abc.abstractmethod
    def _variance(self, model: Diffusion, data: Transitions) -> Rows: ...

    @abc.abstractmethod
    def _squares(self, moves: Rows, mean: Rows) -> Rows:
        """What the variance is matched to."""

    @abc.abstractmethod
    def _weights(self, model: Diffusion, data: Transitions, variance: Rows) -> Array:
        """A row for each regression."""

    def prepare(self, model: Diffusion, free: tuple[str, ...]) -> Estimator:
        if dependences(model).drift_degree > 1:
            raise ModelError(
                f"{self!r} needs a drift that is linear in x, which that of "
                f"{type(model).__name__} is not. Use MLE() or GMM()."
            )
        return self

    def _equations(self, coordinates: Coordinates, data: Transitions, position: Vector) -> Array:
        """One row per transition. Their sum is zero at the estimate."""
        regressions = _Regressions.at(coordinates, self, data, position)
        errors, slopes = with_jacobian(regressions.errors, position)
        return jnp.einsum("rn,rnp->np", errors, slopes)

    def run(self, task: Task, data: Transitions) -> Estimate:
        coordinates, start = task.coordinates, task.start
        still = stop_gradient((coordinates, self, data))
        first = stop_gradient(coordinates.position(start))
        found, _ = reweighted(lambda anchor: _Regressions.at(*still, anchor), first)

        def equations(position: Vector) -> Array:
            return self._equations(coordinates, data, position)

        position = as_root(lambda u: data.weight @ equations(u), found.position)
        covariance = coordinates.natural(position, sandwich(equations, position, data.weight))
        status, blamed = diagnose_squares(found, task, data)
        model = coordinates.model(position)
        return Estimate(model, covariance, status, found.steps, blamed=blamed)


class LeastSquares(TwoRegressions):
    """Least squares on the conditional mean, and then the diffusion from the squared errors.

    It is Overbeck and Rydén's (1997). The drift's estimate stays consistent when the diffusion is
    wrong.

    Args:
        weights: `"none"`; `"diffusion"` for 1/σ²(x0), which is Bibby and Sørensen's estimator; or
            `"quasi"` for 1/conditional variance, the maximum quasi-likelihood estimator.
        variance: `"pseudo"` for the pseudo-likelihood (their equation 10), or `"regression"`
            for unweighted least squares (their equation 12).

    Example:
        >>> round(float(jd.fit(jd.Vasicek, rates, jd.LeastSquares()).params["kappa"]), 2)
        0.22
    """

    weights: Literal["none", "diffusion", "quasi"] = eqx.field(static=True, default="none")
    variance: Literal["pseudo", "regression"] = eqx.field(static=True, default="pseudo")

    def __check_init__(self) -> None:
        require_choice("weights", self.weights, "none", "diffusion", "quasi")
        require_choice("variance", self.variance, "pseudo", "regression")

    def __repr__(self) -> str:
        return f"LeastSquares({self.weights!r}, {self.variance!r})"

    def _least_feller_ratio(self) -> float:
        return 2.0 if self.weights == "diffusion" else 0.0

    def _mean(self, model: Diffusion, data: Transitions) -> Rows:
        return moments_of_change(model, data.x0, data.dt, data.t0, 1)[:, 0]

    def _variance(self, model: Diffusion, data: Transitions) -> Rows:
        return mean_and_variance(model, data.x0, data.dt, data.t0)[1]

    def _squares(self, moves: Rows, mean: Rows) -> Rows:
        return (moves - mean) ** 2

    def _weights(self, model: Diffusion, data: Transitions, variance: Rows) -> Array:
        equal = jnp.ones_like(variance)
        local = volatility(model, data.x0, data.t0) ** 2
        of_mean = {"none": equal, "diffusion": local, "quasi": variance}[self.weights]
        return 1 / jnp.stack([of_mean, variance**2 if self.variance == "pseudo" else equal])


class ContinuousLeastSquares(TwoRegressions):
    """Least squares as if the whole path were seen, with the diffusion from quadratic variation.

    These are Overbeck and Rydén's (1997) equations 22 and 23 with sums for integrals, so they
    suit short steps.

    Example:
        >>> round(float(jd.fit(jd.Vasicek, rates, jd.ContinuousLeastSquares()).params["kappa"]), 2)
        0.21
    """

    def prepare(self, model: Diffusion, free: tuple[str, ...]) -> Estimator:
        if has_jumps(model):
            raise ModelError(f"{self!r} ignores jumps. Use GMM().")
        return super().prepare(model, free)

    def _mean(self, model: Diffusion, data: Transitions) -> Rows:
        return drift(model, data.x0, data.t0) * data.dt

    def _variance(self, model: Diffusion, data: Transitions) -> Rows:
        return volatility(model, data.x0, data.t0) ** 2 * data.dt

    def _squares(self, moves: Rows, mean: Rows) -> Rows:
        return moves**2

    def _weights(self, model: Diffusion, data: Transitions, variance: Rows) -> Array:
        return 1 / jnp.stack(jnp.broadcast_arrays(data.dt, variance))
