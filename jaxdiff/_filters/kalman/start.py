"""The law of a hidden state before anything is seen: stationary, diffuse or the model's own."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._data.series import Panel
from jaxdiff._filters.kalman.belief import Belief
from jaxdiff._model.closed_forms import closed_forms
from jaxdiff._model.covariates import all_held
from jaxdiff._model.diffusion import Diffusion, name_of
from jaxdiff._model.initial import InitialState, has_initial_state
from jaxdiff._model.jumps import rates_at
from jaxdiff._model.knots import knots_of
from jaxdiff._model.observed import (
    StateSpace,
    deviations_at,
    reader,
    shows_states,
    writes_law,
)
from jaxdiff._model.population import is_population
from jaxdiff._model.structure.facts import uses_time
from jaxdiff._model.structure.traced import Structure, fact
from jaxdiff._model.structure.traits import is_deterministic, point_of_rest, traits
from jaxdiff._model.system import counts_first_date, for_width, initial_of, lower, process_of
from jaxdiff._model.vector import each_state, has_several_states, states_of
from jaxdiff._numerics.interval import Interval
from jaxdiff._numerics.optimize.minimize import with_jacobian
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Flag, Scalar, State
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._runtime.tracing.precision import stop_gradient
from jaxdiff._transitions.affine.in_time import Terms, terms_around
from jaxdiff._transitions.affine.linear import stationary_moments

_TIMES = np.concatenate([np.geomspace(1e-3, 1e5, 400), 1900 + 0.37 * np.arange(400)])


@functools.partial(compiled, optimise_after=None)
def _rows_that_move(process: Diffusion) -> Array:
    ranges = states_of(process).values()
    x = each_state(Interval.constrain, ranges, jnp.linspace(-0.83, -0.41, len(ranges)))
    drift, covariance = jax.vmap(lambda t: rates_at(process, x, t))(_TIMES)
    both = jnp.stack([drift, jnp.diagonal(covariance, axis1=1, axis2=2)])
    return jnp.any(both != both[:, :1], axis=(0, 1))


@fact
def _moved_by_time(structure: Structure) -> np.ndarray:
    """The states that read the time, and those that they drive. All, if no time shows which."""
    moved, known = np.asarray(_rows_that_move(structure.arbitrary())), traits(structure)
    for _ in range(moved.size):
        moved = moved | (np.array(known.drift_sparsity) | np.array(known.variance_sparsity)) @ moved
    return moved | ~moved.any()


def nonstationary(process: Diffusion) -> np.ndarray:
    """The states that have no stationary law at any values of the parameters."""
    if is_deterministic(process):  # where it rests says nothing of where it began
        return np.ones(len(states_of(process)), bool)
    if not has_several_states(process):
        return np.array([uses_time(process)])
    is_nonstationary = np.array(traits(process).nonstationary)
    return is_nonstationary | _moved_by_time(process) if uses_time(process) else is_nonstationary


def diffuse_states(model: Diffusion) -> np.ndarray:
    """Those that start diffusely at all values of the parameters."""
    process, size = process_of(model), len(states_of(process_of(model)))
    if has_initial_state(process) or initial_of(model) == "diffuse":
        return np.full(size, not has_initial_state(process))
    if not (initial_of(model) or knots_of(process) is None or writes_law(lower(model).observed)):
        return np.ones(size, bool)  # the sign of an end's slope would decide on a stationary law
    if initial_of(model) == "stationary":  # as if the first covariates had always held
        process = all_held(process)
    if writes_law(lower(model).observed):
        return nonstationary(process) | traits(process).nonstationary
    return nonstationary(process)


def require_stationary(model: Diffusion) -> None:
    """If that start is asked for. A state that is seen exactly is given, and needs no law."""
    if initial_of(model) != "stationary" and not (is_population(model) and model.counts_first):
        return
    process, seen = all_held(process_of(model)), lower(model).observed
    lacks = nonstationary(process) | traits(process).nonstationary
    if lower(model).shows_exact_states:
        lacks[list(seen.places(process))] = False
    if lacks.any():
        raise ModelError(
            f"{name_of(process)}'s {np.array(list(states_of(process)))[lacks][0]} has no "
            'stationary law to start from. Leave initial out, or use initial="diffuse".'
        )


def typical_state(model: StateSpace, data: Panel, *, is_linear: bool) -> State:
    """The data's mean where that shows a state, and else where the drift is zero."""
    process, ranges = process_of(model), states_of(process_of(model)).values()
    line, is_free = jnp.zeros(len(ranges)), np.ones(len(ranges), bool)
    if shows_states(model.observed):
        means = jnp.sum(data.mask * data.values, axis=0) / jnp.maximum(data.mask.sum(axis=0), 1)
        for mean, i in zip(means, model.observed.places(process), strict=True):
            each = list(ranges)[i]
            line, is_free[i] = line.at[i].set(each.unconstrain(each.sanitize(mean))), False
    if is_free.any() and not is_linear:
        rest = point_of_rest(process, line, is_free, data.times[0])
        return jnp.where(jnp.isfinite(rest), rest, each_state(Interval.constrain, ranges, line))
    return stop_gradient(each_state(Interval.constrain, ranges, line))


def _without_reversion(diffuse: np.ndarray, slopes: Array) -> Array:
    """Also the states that these values leave as random walks, and those that they drive."""
    found = diffuse | jnp.all(slopes == 0, axis=0)
    for _ in range(len(slopes) - 1):
        found |= jnp.any((slopes != 0) & found[:, None], axis=0)
    return found


class Start(NamedTuple):
    belief: Belief
    is_explosive: Flag  # then every state starts diffusely, though some were meant to revert

    @classmethod
    def of(cls, model: StateSpace, data: Panel, typical: State, terms: Terms) -> "Start":
        process, (drift, covariance) = model.process, terms
        if has_initial_state(process):
            return cls(Belief(*InitialState.of(process).moments()), jnp.array(False))
        always, has_law = diffuse_states(model), writes_law(model.observed)
        # Where the first date counts, the parameters must not decide whether it is given.
        is_strict = (counts_first_date(model) and not has_law) or model.initial is not None
        if is_strict or has_law:
            is_nonstationary = jnp.asarray(always)
        else:
            is_nonstationary = _without_reversion(always, drift[1:])
        may_explode = not is_strict and closed_forms(process).reversion_speed is None
        stays = jnp.append(True, ~is_nonstationary)[:, None] & ~is_nonstationary[None]
        drift = jnp.where(stays, drift, -np.eye(typical.size + 1)[:, 1:] * is_nonstationary[None])
        mean, spread, is_stable = stationary_moments(drift, covariance)
        is_explosive = ~is_stable & may_explode
        mean = jnp.where(is_stable | may_explode, mean, jnp.nan)
        if not (may_explode or always.any()):
            return cls(Belief(mean, spread), is_explosive)
        diffuse = is_nonstationary | is_explosive
        # The exact filter's result depends on neither of these. They keep its sums well scaled.
        usual = jnp.diagonal(rates_at(process, typical, data.times[0])[1]) * jnp.min(data.dt)
        noise = 0.0 if has_law else deviations_at(model.observed, process, data.times[0])
        usual = jnp.abs(usual) + jnp.mean(jnp.asarray(noise) ** 2)
        if shows_states(model.observed):
            typical = typical.at[np.array(model.observed.places(process))].set(data.filled()[0])
        belief = Belief(
            jnp.where(diffuse, typical, mean),
            jnp.where(jnp.outer(~diffuse, ~diffuse), spread, 0.0),
            jnp.diag(diffuse * jnp.sqrt(jnp.where(usual > 0, usual, 1.0))),
        )
        return cls(belief, is_explosive)


def first_surprise(model: StateSpace, data: Panel) -> Scalar:
    """The most standard deviations by which a first value lies from where the state starts."""
    system = lower(model)
    if counts_first_date(model) or system.switches or writes_law(system.observed):
        return jnp.zeros(())  # the likelihood has weighed it, or its law is not known so simply
    model, t = for_width(model, data.values.shape[1]), data.times[0]
    shown = list(model.observed.places(model.process)) if shows_states(model.observed) else []
    if shown and diffuse_states(model)[shown].all():  # then they may start anywhere
        return jnp.zeros(())
    typical = typical_state(model, data, is_linear=False)
    terms = terms_around(model.process, typical, t, varying=False)
    law = Start.of(model, data, typical, terms).belief.normal()
    read = reader(model.observed, model.process)
    values, rows = with_jacobian(lambda x: read(x, t), typical)
    errors = data.values[0] - values - rows @ (law.mean - typical)
    variances = jnp.sum(rows @ law.covariance * rows, axis=1)
    variances += deviations_at(model.observed, model.process, t) ** 2
    return jnp.max(jnp.where(data.mask[0], jnp.abs(errors) / jnp.sqrt(variances), 0.0))
