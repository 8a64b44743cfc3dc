"""Estimating a model that holds a network: by gradients alone, and stopped before it overfits."""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jaxdiff._estimation.diagnosis import first_of
from jaxdiff._estimation.estimator import Task
from jaxdiff._estimation.mle import MLE
from jaxdiff._estimation.result import Estimate, Status
from jaxdiff._filters.base import uncounted_dates
from jaxdiff._filters.choice import choose_density, density_for_training
from jaxdiff._model.diffusion import Diffusion, name_of
from jaxdiff._model.networks import count_weights, weights_of, with_weights
from jaxdiff._model.population import is_population
from jaxdiff._model.system import lower
from jaxdiff._runtime.errors import ModelError, require_count
from jaxdiff._runtime.shapes import Count, Data, Flag, Scalar, Vector
from jaxdiff._transitions.density import likelihood_of

MOST_WEIGHTS = 100_000
_RUN = 5  # neighbouring dates that are held back together
# What a date that trains counts for, beside one that is held back, in the choice of the step. With
# none, a few lucky dates can keep the untrained start. Overfitting loses as much as it gains.
_SAY = 0.25
_GAIN = 0.01  # in the log-likelihood: a smaller one is no reason to go on


def dates_held_back(model: Diffusion, data: Data, share: float) -> tuple[Array, Array]:
    """Weights for the likelihood's terms: of those that train, and of those that are held back.

    Short runs from all over the sample are held back, so that both parts see all its levels.
    """
    given = uncounted_dates(model, data.values.shape[-1]) if lower(model).observed else 0
    weight = data.weight[..., given:]
    length = jnp.clip(jnp.floor(weight.sum() * min(share, 1 - share) / 4), 1, _RUN)
    run = (jnp.cumsum(weight).reshape(weight.shape) - 1) // length
    is_held = jnp.floor((run + 1) * share + 1e-9) > jnp.floor(run * share + 1e-9)
    return weight * ~is_held, weight * is_held


class _Progress(NamedTuple):
    position: Vector
    state: PyTree  # the optimiser's
    best: Vector  # by the dates that are held back
    highest: Scalar
    steps: Count
    idle: Count  # steps since the last gain


def _descend(
    method: Training,
    loss: Callable[[Vector], Scalar],
    merit: Callable[[Vector, Any], Scalar],
    start: Vector,
) -> _Progress:
    optimizer: Any = optax.with_extra_args_support(method.optimizer or optax.lbfgs(memory_size=30))
    state = optimizer.init(start)
    keeps_gradient = optax.tree.get(state, "grad") is not None  # as a line search may

    def step(now: _Progress) -> _Progress:
        if keeps_gradient:
            value, slope = optax.value_and_grad_from_state(loss)(now.position, state=now.state)
        else:
            value, slope = jax.value_and_grad(loss)(now.position)
        score = jnp.where(jnp.isfinite(value), merit(now.position, value), -jnp.inf)
        change, state = optimizer.update(
            slope, now.state, now.position, value=value, grad=slope, value_fn=loss
        )
        return _Progress(
            now.position + change,
            state,
            jnp.where(score > now.highest, now.position, now.best),
            jnp.fmax(score, now.highest),
            now.steps + 1,
            jnp.where(score > now.highest + _GAIN, 0, now.idle + 1),
        )

    def goes_on(now: _Progress) -> Flag:
        is_finite = jnp.isfinite(now.position).all()
        return is_finite & (now.steps < method.steps) & (now.idle < method.patience)

    zero = jnp.zeros((), int)
    first = _Progress(start, state, start, jnp.full((), -jnp.inf, float), zero, zero)
    return jax.lax.while_loop(goes_on, step, first)


class Training(MLE):
    """The estimator of a model that holds a network: a penalised likelihood, stopped early.

    It stops when the dates that are held back no longer bear out its gains. That is no maximum,
    so the fit has no standard errors, AIC or BIC.

    Args:
        density: By default `Euler()` for states that are seen exactly, and else a filter. For one
            state, `fit` goes on with `ShojiOzaki()` if the steps are too long for Euler's.
        optimizer: Any optax optimiser, in place of L-BFGS. Each step sees all the dates that train.
        decay: The log-likelihood loses half of this times the sum of the squared weights.
        held_back: The share of the dates that only say when to stop.
        patience: It stops after so many steps with no gain on those dates.
        steps: The most that it takes.

    Example:
        >>> jd.Training(decay=1.0)
        Training(decay=1)
    """

    decay: float = eqx.field(static=True, default=0.1, kw_only=True)
    held_back: float = eqx.field(static=True, default=0.2, kw_only=True)
    patience: int = eqx.field(static=True, default=50, kw_only=True)
    steps: int = eqx.field(static=True, default=5000, kw_only=True)

    def __check_init__(self) -> None:
        if not (isinstance(self.decay, numbers.Real) and 0 <= self.decay < math.inf):
            raise ModelError(f"decay must be a number of at least 0, not {self.decay!r:.40}.")
        if not (isinstance(self.held_back, numbers.Real) and 0.01 <= self.held_back <= 0.5):
            raise ModelError(f"held_back must be from 0.01 to 0.5, not {self.held_back!r:.40}.")
        require_count("patience", self.patience, 10**6)
        require_count("steps", self.steps, 10**6)

    def __repr__(self) -> str:
        return f"Training({f'{self.density!r}, ' * bool(self.density)}decay={self.decay:g})"

    def prepare(self, model: Diffusion, free: tuple[str, ...]) -> Self:
        if not (count := count_weights(model)):
            raise ModelError(
                f"{name_of(model)} has no weights to train. Declare the field that holds its "
                "network with jaxdiff.parameter(), or use MLE()."
            )
        if count > MOST_WEIGHTS:
            raise ModelError(
                f"{name_of(model)} has {count:,} weights, and the limit is {MOST_WEIGHTS:,}. Use "
                "a smaller network."
            )
        if is_population(model) and (model.random or model.separate or model.counts_first):
            raise ModelError(
                "With a network, subjects share all parameters and are given their first values. "
                "Leave out separate, random and initial."
            )
        density = choose_density(model, self.density or density_for_training(model))
        return dataclasses.replace(self, density=density)

    def run(self, task: Task, data: Data) -> Estimate:
        coordinates, start = task.coordinates, task.start
        likelihood = likelihood_of(start, choose_density(start, self.density), data)
        kept, held = dates_held_back(start, data, self.held_back)
        of_kept, of_held = (likelihood.during(each, start) for each in (kept, held))
        origin, unravel = ravel_pytree((coordinates.position(start), weights_of(start)))
        named = len(task.free)

        def model_at(position: Vector) -> Diffusion:
            own, weights = unravel(position)
            return with_weights(coordinates.model(own), weights)

        def loss(position: Vector) -> Scalar:
            penalty = self.decay / 2 * jnp.sum(position[named:] ** 2)
            value = (penalty - of_kept(model_at(position))) / kept.sum()
            return jnp.where(jnp.isfinite(value), value, jnp.inf)  # a line search would take −inf

        def merit(position: Vector, value: Scalar) -> Scalar:
            return of_held(model_at(position)) - _SAY * held.sum() * value

        end = _descend(self, loss, merit, origin)
        model, near = model_at(end.best), likelihood.near(start)
        status = first_of(
            (~near.is_possible(start) | (held.sum() == 0), Status.invalid),
            (~jnp.isfinite(end.highest) | ~jnp.isfinite(end.position).all(), Status.not_finite),
            (~near.is_resolved(model), Status.unresolved),
            (end.idle < self.patience, Status.out_of_steps),
        )
        no_errors = jnp.full((named, named), jnp.nan)
        return Estimate(model, no_errors, status, end.steps, llf=near.total(model))
