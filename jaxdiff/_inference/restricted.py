"""The likelihood's maximum with some parameters held: for tests and profiles."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiff._estimation.mle import NegativeLikelihood
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._numerics import linalg
from jaxdiff._numerics.optimize.minimize import Objective, derivatives, minimize
from jaxdiff._numerics.optimize.secant import Guess, by_gradients
from jaxdiff._runtime.shapes import Count, Flag, Mask, Matrix, Scalar, Vector
from jaxdiff._transitions.likelihood import Likelihood


class _Held(Objective):
    """Which coordinates are held is data, so one program serves every hypothesis."""

    whole: NegativeLikelihood
    held: Mask
    start: Vector

    def __call__(self, position: Vector) -> Scalar:
        idle = jnp.sum(self.held * (position - self.start) ** 2) / 2
        return self.whole(jnp.where(self.held, self.start, position)) + idle


class Maximum(NamedTuple):
    llf: Scalar  # NaN if the search failed
    vector: Vector
    resolved: Flag


def restricted_maximum(
    likelihood: Likelihood, coordinates: Coordinates, near: Vector, held: Mask, start: Vector
) -> Maximum:
    """On tables and grids that are laid out for the parameters `near`."""
    likelihood = likelihood.near(coordinates.from_vector(near))
    position = coordinates.position(coordinates.from_vector(start))
    objective = _Held(NegativeLikelihood(likelihood, coordinates), held, position)
    found = minimize(objective, position, max_step=coordinates.max_step)
    # A supremum on the way to a boundary serves as well as a maximum.
    usable = found.arrived | (found.point.decrement < 0.05)
    model = coordinates.model(found.position)
    llf = jnp.where(usable, -found.value, jnp.nan)
    return Maximum(llf, coordinates.vector(model), likelihood.is_resolved(model))


def rough_profile(
    likelihood: Likelihood,
    coordinates: Coordinates,
    covariance: Matrix,
    held: Mask,
    index: Count,
    value: Scalar,
    known: Matrix,
    is_checked: Flag,
) -> Maximum:
    """The maximum with one more parameter held, to about 0.01, by gradients alone.

    The template is the fitted model, and the two vectors in `known` lie on the profile.
    """
    fitted = coordinates.position(coordinates.template)
    is_own = jnp.arange(fitted.size) == index
    vectors = jnp.vstack([known, jnp.where(is_own, value, known[0])])
    near, far, target = jax.vmap(lambda v: coordinates.position(coordinates.from_vector(v)))(
        vectors
    )
    # Whether the others follow this parameter or its logarithm, the shorter move is the safer.
    shares = jnp.array(
        [(v[2] - v[0])[index] / (v[0] - v[1])[index] for v in ((near, far, target), vectors)]
    )
    moves = jnp.nan_to_num(shares[jnp.argmin(jnp.abs(shares))] * (near - far))
    limits = 2 * jnp.array(coordinates.max_step)
    start = jnp.where(held | is_own, target, near + jnp.clip(moves, -limits, limits))

    spread = covariance / coordinates.natural(fitted, jnp.ones_like(covariance))
    spread = jnp.where(held[:, None] | held[None], jnp.eye(held.size), spread)
    errors = jnp.sqrt(jnp.outer(jnp.diagonal(spread), jnp.diagonal(spread)))
    held |= is_own
    hessian = jnp.where(
        held[:, None] | held[None], jnp.eye(held.size), linalg.inverse(spread / errors) / errors
    )
    whole = NegativeLikelihood(likelihood.near(coordinates.template), coordinates)
    guess = Guess(hessian, jnp.array(True), is_checked)
    best = by_gradients(_Held(whole, held, start), start, guess, coordinates.max_step, 0.1, 150)[0]
    model = coordinates.model(jnp.where(held, start, best.position))
    return Maximum(-best.value, coordinates.vector(model), jnp.array(True))


def score_statistic(
    likelihood: Likelihood, coordinates: Coordinates, near: Vector, at: Vector
) -> Scalar:
    """Rao's statistic, with the observed information in the unbounded coordinates."""
    whole = NegativeLikelihood(likelihood.near(coordinates.from_vector(near)), coordinates)
    _, score, information = derivatives(whole, coordinates.position(coordinates.from_vector(at)))
    statistic = score @ linalg.inverse(information) @ score
    return jnp.where(statistic > -1e-9, statistic, jnp.nan)


class Profile(NamedTuple):
    """One parameter's profile, given as twice its fall from the maximum."""

    deviance: Callable[[float], float]
    estimate: float
    error: float
    bounds: tuple[float, float]
    unresolved: list[float]  # where `deviance` has been NaN because the density could not tell

    def end(self, side: int, level: float) -> float:
        """Where the deviance reaches `level` on one side; the bound itself if it never does."""
        from scipy.optimize import brentq

        bound, inner = self.bounds[side > 0], self.estimate
        if math.isnan(self.error):  # it has run off, or has no effect
            return math.nan
        for k in range(24):
            outer = inner + side * self.error * 1.5**k
            if side * (bound - outer) <= 0:
                outer = bound + (inner - bound) / 4
            deviance = self.deviance(outer)
            for _ in range(8):  # back out of a region where the model is not valid
                if math.isnan(deviance):
                    outer = (inner + outer) / 2
                    deviance = self.deviance(outer)
            if math.isnan(deviance):
                return math.nan
            if deviance >= level:
                try:
                    return brentq(
                        lambda v: self.deviance(v) - level, inner, outer, xtol=1e-6 * self.error
                    )
                except ValueError:
                    return math.nan
            inner = outer
        return math.nan if any(side * (v - self.estimate) > 0 for v in self.unresolved) else bound
