"""The likelihood of many subjects: the sum of theirs, each averaged over its random effects."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxdiff._model import parameters
from jaxdiff._model.covariates import held
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.population import Population
from jaxdiff._numerics import effects
from jaxdiff._numerics.effects import Around
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Count, Data, Flag, Matrix, Rows, Scalar, Steps, Tails, Vector
from jaxdiff._runtime.tracing.batching import map_in_blocks
from jaxdiff._runtime.tracing.precision import stop_gradient
from jaxdiff._transitions.density import Density, description, is_quasi, likelihood_of
from jaxdiff._transitions.grid.density import FokkerPlanck
from jaxdiff._transitions.likelihood import Beliefs, Likelihood
from jaxdiff._transitions.stationary import log_stationary

_USUAL_NODES = {1: 7, 2: 5, 3: 3}  # by the number of random parameters; beyond, Laplace's method
_MOST_POINTS = 750
_VALUES = 2**18  # of dates times nodes, in memory at once
_GRIDS = 16  # likewise


class Pooled(Density):
    density: Density  # of one subject
    nodes: int = eqx.field(static=True)  # for each random parameter

    @classmethod
    def usual(cls, model: Population, density: Density) -> "Pooled":
        return cls(density, _USUAL_NODES.get(len(model.random), 1))

    def with_more_nodes(self, model: Population) -> "Pooled":
        """Or the same, if there is no random parameter or no room."""
        for nodes in 2 * self.nodes + 1, self.nodes + 2:
            if model.random and nodes <= 63 and nodes ** len(model.random) <= _MOST_POINTS:
                return Pooled(self.density, nodes)
        return self

    def __repr__(self) -> str:
        return repr(self.density)

    def log_density(self, model: Diffusion, x: Rows, x0: Rows, dt: Steps, t0: Steps) -> Rows:
        raise ModelError("This is the density of a fit to subjects. Use that of one subject.")

    def _likelihood(self, model: Diffusion, data: Data) -> Likelihood:
        return PooledLikelihood(data, self)

    def _is_quasi(self, model: Any) -> bool:
        return is_quasi(self.density, model.typical)

    def _describe(self, model: Any) -> str:
        how = f"adaptive quadrature on {self.nodes} nodes" if self.nodes > 1 else "Laplace's method"
        own = f"with {' and '.join(model.random)} integrated out by {how}" * bool(model.random)
        first = "with first values from the stationary law" * model.counts_first
        return "; ".join(filter(None, [description(self.density, model.typical), own, first]))


def subject(data: Data, place: Count) -> Data:
    """From data with a first axis for the subjects."""
    shared: Any = {"lengths": data.lengths} | ({} if data.dt.ndim else {"dt": data.dt})
    rows = data._replace(**dict.fromkeys(shared))
    return jax.tree.map(lambda v: jnp.asarray(v)[place], rows)._replace(**shared)


class PooledLikelihood(Likelihood):
    """Its `terms` are the subjects'. Residuals and beliefs have a first axis for them."""

    data: Any
    settings: Pooled
    prepared: Any = None  # each subject's likelihood, once `near` has done the work on its data

    @property
    def has_inner_search(self) -> bool:
        return self.settings.nodes > 1

    def _own(self, model: Population, place: Count) -> Likelihood:
        own = subject(self.data, place)
        if self.prepared is None:
            return likelihood_of(model.typical, self.settings.density, own)
        return dataclasses.replace(jax.tree.map(lambda v: v[place], self.prepared), data=own)

    def each(self, model: Population, function: Callable[[Count], PyTree], nodes: int = 1) -> Any:
        """For each subject's place, a block at a time."""
        is_on_grids = isinstance(self.settings.density, FokkerPlanck)
        size = max((_GRIDS if is_on_grids else _VALUES // model.length) // nodes, 1)
        function = jax.checkpoint(function) if model.count > size else function
        return map_in_blocks(function, jnp.arange(model.count), size)

    def near(self, model: Any) -> Self:
        def prepare(place: Count) -> Likelihood:
            own: Any = self._own(model, place).near(model.member(place))
            return dataclasses.replace(own, data=None)

        return dataclasses.replace(self, prepared=self.each(model, prepare))

    def _of_effects(self, model: Population, place: Count) -> effects.LogLikelihood:
        own, first = self._own(model, place), subject(self.data, place)

        def total(z: Vector) -> Scalar:
            member = model.member(place, z)
            if not model.counts_first:
                return own.total(member)
            return own.total(member) + log_stationary(held(member, first.t0[0]), first.x0[:1])[0]

        return total

    def mode(self, model: Population, place: Count) -> Around:
        """About the law of a subject's effects, given its data."""
        if not (size := len(model.random)):
            return Around(jnp.zeros(0), jnp.zeros((0, 0)))
        return effects.mode(stop_gradient(self)._of_effects(stop_gradient(model), place), size)

    def at_modes(self, model: Population, function: Callable[[Likelihood, Diffusion], Any]) -> Any:
        """Of each subject's likelihood, and of its model with its likeliest effects."""

        def one(place: Count) -> Any:
            member = model.member(place, self.mode(model, place).centre)
            return function(self._own(model, place), member)

        return self.each(model, one, 1 + 6 * len(model.random))

    def terms(self, model: Any) -> Rows:
        if not model.random:
            return self.each(model, lambda place: self._of_effects(model, place)(jnp.zeros(0)))
        nodes = self.settings.nodes

        def one(place: Count) -> Scalar:
            return effects.log_mean(self._of_effects(model, place), self.mode(model, place), nodes)

        return self.each(model, one, 2 * max(nodes ** len(model.random), 7))

    def total(self, model: Any) -> Scalar:
        return jnp.where(parameters.are_within_bounds(model), self.terms(model).sum(), -jnp.inf)

    def during(self, weights: Rows, model: Any) -> Callable[[Any], Scalar]:
        """With weights by (subject, date), and no random parameter."""

        def of_subject(other: Population, place: Count) -> Scalar:
            own = self._own(model, place).during(weights[place], model.member(place))
            return own(other.member(place))

        return lambda other: self.each(model, lambda place: of_subject(other, place)).sum()

    def is_possible(self, model: Any) -> Flag:
        each = self.each(model, lambda i: self._own(model, i).is_possible(model.member(i)))
        return each.all() & parameters.are_within_bounds(model)

    def is_resolved(self, model: Any) -> Flag:
        return self.at_modes(model, lambda own, member: own.is_resolved(member)).all()

    def is_costly(self, model: Any) -> bool:
        own = likelihood_of(model.typical, self.settings.density, self.data)
        return bool(model.random) or own.is_costly(model.typical)

    def residuals(self, model: Any) -> Tails:
        return self.at_modes(model, lambda own, member: own.residuals(member))

    def beliefs(self, model: Any, *, smooth: bool) -> Beliefs:
        return self.at_modes(model, lambda own, member: own.beliefs(member, smooth=smooth))

    def jump_probabilities(self, model: Any) -> Rows:
        return self.at_modes(model, lambda own, member: own.jump_probabilities(member))

    def score_products(self, model_at: Callable[[Vector], Any], vector: Vector) -> Matrix:
        """By date; or by subject, where a random parameter ties its dates together."""
        if (model := model_at(vector)).random or model.counts_first:
            scores = self.scores(model_at, vector)
            return scores.T @ scores

        def one(total: Matrix, place: Count) -> tuple[Matrix, None]:
            own = self._own(model, place)
            return total + own.score_products(lambda v: model_at(v).member(place), vector), None

        return jax.lax.scan(one, jnp.zeros((vector.size,) * 2), jnp.arange(model.count))[0]


def by_subject(model: Population, data: Data) -> Data:
    """From the subjects' dates end to end."""
    found = data.windows(model.firsts, model.dates, model.length)
    is_worth_it = found.lengths is not None and 2 * found.lengths.size < model.length
    return found if is_worth_it else found._replace(lengths=None)
