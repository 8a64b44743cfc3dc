"""`Laplace`, and its likelihood."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxdiff._filters import predictive
from jaxdiff._filters.base import Filter, OfPanel
from jaxdiff._filters.kalman.belief import Normal
from jaxdiff._filters.kalman.filter import Kalman
from jaxdiff._filters.kalman.start import diffuse_states
from jaxdiff._filters.laplace import mode
from jaxdiff._filters.laplace.forward import forward
from jaxdiff._filters.laplace.particles import log_correction
from jaxdiff._filters.laplace.path import HiddenPath, is_linear, to_states
from jaxdiff._model.diffusion import Diffusion, name_of, with_slope
from jaxdiff._model.jumps import has_jumps
from jaxdiff._model.observed import has_normal_errors, writes_law
from jaxdiff._model.system import lower
from jaxdiff._numerics import small
from jaxdiff._runtime.errors import ModelError, require_count
from jaxdiff._runtime.shapes import Data, Rows, Scalar, Tails
from jaxdiff._runtime.tracing.precision import stop_gradient
from jaxdiff._transitions.density import likelihood_of
from jaxdiff._transitions.likelihood import Beliefs, Likelihood

MOST_SUBSTEPS = 256
_POINTS, _WIDER = 256, 1.4  # of a predicted law, and by how much their own is wider


class _LaplaceLikelihood(OfPanel):
    """Its `terms`, residuals and filtered beliefs are `forward`'s, which sees no later date."""

    settings: Laplace
    guess: Array | None = None

    @property
    def has_inner_search(self) -> bool:
        return True

    def _path(self, model: Any) -> HiddenPath:
        return HiddenPath.of(model, self.data, self.settings.substeps)

    def near(self, model: Diffusion) -> Self:
        if is_linear(model) and writes_law(lower(model).observed):  # then any path serves
            return self
        guess = forward(stop_gradient(self._path(model))).filtered.mean
        return dataclasses.replace(self, guess=guess)

    def _mode(self, path: HiddenPath) -> tuple[mode.Point, mode.Factors]:
        guess = self.near(path.model).guess if self.guess is None else self.guess
        if guess is None:
            guess = jnp.tile(stop_gradient(path.start.mean), (len(self.data.times), 1))
        point = mode.mode(path, guess)
        return point, mode.factored(path, point)

    def total(self, model: Any) -> Scalar:
        path = self._path(model)
        found = self._mode(path)
        total = mode.log_integral(path, *found)
        if isinstance(self.settings, GuidedParticles):
            total += log_correction(path, *found)
        if given := self.given(model):
            total -= forward(path.first(given)).terms.sum()
        elif (is_diffuse := diffuse_states(model)).any():  # such a state has the density 1
            slopes = with_slope(lambda y: to_states(model.process, y), found[0].states[0])[1]
            spreads = jnp.abs(slopes * path.start.spread)[is_diffuse]
            total += jnp.log(math.sqrt(2 * math.pi) * spreads).sum()
        return jnp.where(self.is_possible(model), total, -jnp.inf)

    def terms(self, model: Any) -> Rows:
        return forward(self._path(model)).terms[self.given(model) :]

    def _predicted(self, model: Any) -> tuple[Any, ...]:
        path = self._path(model)
        mean, covariance = forward(path).predicted
        z = jax.random.normal(jax.random.key(1), (len(mean), _POINTS // 2, path.size))
        z = _WIDER * jnp.concatenate([z, -z], axis=1)
        points = mean[:, None] + z @ jax.vmap(small.cholesky)(covariance).mT
        masses = jax.nn.softmax(jnp.sum(z**2, axis=2) * (_WIDER**-2 - 1) / 2)
        return path.law(), self.data, points, masses

    def residuals(self, model: Any) -> Tails:
        if has_normal_errors(model.observed):
            return likelihood_of(model, self._kalman, self.data).residuals(model)
        return self.as_residuals(model, predictive.predicted_tails(*self._predicted(model)))

    def predicted_means(self, model: Any) -> Array | None:
        if has_normal_errors(model.observed):
            return likelihood_of(model, self._kalman, self.data).predicted_means(model)
        return predictive.predicted_means(*self._predicted(model))[1:]

    @property
    def _kalman(self) -> Kalman:
        return Kalman(substeps=16)

    def beliefs(self, model: Any, *, smooth: bool) -> Beliefs:
        path = self._path(model)
        if smooth:
            point, factors = self._mode(path)
            law = Normal(
                *(path.by_date(v)[:, -1] for v in (point.states, mode.covariances(factors)))
            )
        else:
            law = forward(path).filtered
        x, slopes = with_slope(lambda y: to_states(model.process, y), law.mean)
        return Beliefs.single(x, law.covariance * slopes[:, None] * slopes[:, :, None])


class Laplace(Filter):
    """Laplace's method, for any number of hidden states under any law of the series.

    It finds the most likely hidden path, and integrates around it as if the law were normal. Its
    cost is linear in the length. `fit.accuracy` says how far that is from the exact estimate.

    Args:
        substeps: In how many parts of each step a nonlinear model is followed: by default four.
            `fit` raises it as the data needs.

    Example:
        >>> jd.MLE(jd.Laplace())
        MLE(Laplace())
    """

    substeps: int | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.substeps is not None:
            require_count("substeps", self.substeps, MOST_SUBSTEPS, least=2)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({f'substeps={self.substeps}' * bool(self.substeps)})"

    def check(self, model: Diffusion) -> None:
        system = lower(model)
        if not system.observed or system.is_noiseless:
            raise ModelError(
                f"Laplace() needs series that have errors or a law, and cannot serve "
                f"{name_of(model)}. Leave it out, or give observed=, such as jaxdiff.Noisy()."
            )
        if system.switches or has_jumps(system.process):
            raise ModelError(
                f"{name_of(model)} has regimes or jumps, which Laplace() cannot take. Normal "
                "errors, as in jaxdiff.Noisy(), serve with both. Another law serves with the "
                "regimes of one state, on GridFilter()."
            )

    def _likelihood(self, model: Diffusion, data: Data) -> Likelihood:
        return _LaplaceLikelihood(data, self)

    def _describe(self, model: Any) -> str:
        return "by Laplace's method"


class GuidedParticles(Laplace):
    """Laplace's method with its error added. It only measures a fit, being too rough to search."""
