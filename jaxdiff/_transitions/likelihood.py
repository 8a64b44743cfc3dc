"""A likelihood: a density bound to data. It is all that estimation and inference see of either."""

import abc
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxdiff._model.diffusion import Diffusion
from jaxdiff._numerics.optimize.minimize import PATIENCE
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Flag, Matrix, Rows, Scalar, Tails, Vector
from jaxdiff._transitions.beliefs import Beliefs


class Likelihood(eqx.Module):
    """The log-likelihood of one series, as a function of the model."""

    @property
    def patience(self) -> int:
        """How many Newton steps a search can afford."""
        return PATIENCE

    @property
    def fails_unresolved(self) -> bool:
        """Whether a search that fails where it is not resolved has failed for that reason."""
        return False

    @property
    def is_causal(self) -> bool:
        """Whether no later value reaches a date's belief, not even through the filter's layout."""
        return True

    def is_costly(self, model: Diffusion) -> bool:
        """Whether its Hessian is slow to compile and to run, as one through a filter's loop is."""
        return True

    @abc.abstractmethod
    def near(self, model: Diffusion) -> Self:
        """The same, with the work on the data done that serves all models near this one."""

    @abc.abstractmethod
    def total(self, model: Diffusion) -> Scalar:
        """The log-likelihood, or −inf for what cannot happen. It holds where `is_resolved` does."""

    @abc.abstractmethod
    def is_resolved(self, model: Diffusion) -> Flag:
        """Whether a table or grid behind `total` is fine enough for this model."""

    @abc.abstractmethod
    def is_possible(self, model: Diffusion) -> Flag:
        """Whether the model is valid, and could have made the data."""

    @abc.abstractmethod
    def terms(self, model: Diffusion) -> Rows:
        """Each date's log-density, given the dates before it."""

    @abc.abstractmethod
    def residuals(self, model: Diffusion) -> Tails:
        """Each date's probability below its value and above it, given the dates before it.

        Several series have an axis of their own before the last, with NaN for their gaps.
        """

    @abc.abstractmethod
    def score_products(self, model_at: Callable[[Vector], Diffusion], vector: Vector) -> Matrix:
        """The sum over the dates of the outer products of their scores."""

    @abc.abstractmethod
    def beliefs(self, model: Diffusion, *, smooth: bool) -> Beliefs:
        """At each date, given the dates up to it, or else all dates."""

    def predicted_means(self, model: Diffusion) -> Array | None:
        """Of each later date's series given the dates before it, if the filter has them."""
        return None

    def scores(self, model_at: Callable[[Vector], Diffusion], vector: Vector) -> Matrix:
        """The gradient of each of the `terms`."""
        return jax.jacfwd(lambda v: self.terms(model_at(v)))(vector)

    def jump_probabilities(self, model: Diffusion) -> Rows:
        """The chance that each step held a jump."""
        raise ModelError("The chance of a jump needs a state that is seen exactly.")

    def during(self, weights: Rows, model: Diffusion) -> Callable[[Diffusion], Scalar]:
        """The total of the `terms` that have the weight 1, for models near this one."""
        near = self.near(model)

        def total(model: Diffusion) -> Scalar:
            value = jnp.sum(jnp.where(weights > 0, near.terms(model), 0.0))
            return jnp.where(near.is_possible(model), value, -jnp.inf)

        return total

    def checked_total(self, model: Diffusion) -> Scalar:
        """`total`, or NaN where that would be wrong."""
        total = self.total(model)
        return jnp.where(self.is_resolved(model) | (total == -jnp.inf), total, jnp.nan)
