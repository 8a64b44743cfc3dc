"""Paths from what is known at a date, with the periods and the regimes of the likelihood."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from jaxdiff._data.covariates import Schedules
from jaxdiff._data.dataset import Dataset
from jaxdiff._data.subjects import Subjects
from jaxdiff._filters.choice import choose_density
from jaxdiff._filters.columns import padded
from jaxdiff._filters.kalman.start import diffuse_states
from jaxdiff._model.closed_forms import is_valid
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.covariates import with_schedules
from jaxdiff._model.diffusion import Diffusion, domain
from jaxdiff._model.initial import has_initial_state
from jaxdiff._model.jumps import has_jumps
from jaxdiff._model.networks import network_names
from jaxdiff._model.periods import overlaps, period_of, with_period
from jaxdiff._model.structure.facts import reads_time, uses_time
from jaxdiff._model.system import lower, process_of
from jaxdiff._model.vector import ends_of, has_several_states
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Count, State, Vector
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._runtime.tracing.precision import as_float
from jaxdiff._simulation.paths import Stepping, best_scheme, checked_scheme
from jaxdiff._simulation.simulate import Simulator
from jaxdiff._simulation.subjects import SubjectsSimulator
from jaxdiff._transitions.density import Density, likelihood_of
from jaxdiff._transitions.likelihood import Beliefs, Likelihood, draw_place

_MOST_STEPS = 40_000
_MOST_PARTS = 2000
_VALUES = 4_000_000  # in memory at once


class PathRequest(NamedTuple):
    """The paths that are wanted, from the end of a series."""

    dt: np.ndarray  # from each date to the next, all the same
    step: float  # of the series, which is how long a regime holds
    each: int  # for every vector of parameters
    seed: int
    is_risk_neutral: bool = False
    has_noise: bool = True  # of measurement
    is_quick: bool = False  # with the fewest substeps
    covariates: Schedules | None = None  # from the last date on


def period_ahead(model: Diffusion, series: Dataset, dt: np.ndarray) -> float | None:
    """That of future averages. With None they follow the steps, as those of uneven data do."""
    period = period_of(model, series.observations.dt)
    is_given = period is not None and lower(model).observed.period
    return period if is_given or not overlaps(period, dt) else None


class Plan(NamedTuple):
    """How a request is carried out."""

    dt: np.ndarray  # of the paths' own steps
    rows: np.ndarray  # the dates among them that are wanted
    t0: np.ndarray
    last_step: np.ndarray  # of the series
    seed: np.ndarray
    each: int
    period: float | None
    stepping: Stepping
    covariates: Schedules

    @classmethod
    def of(cls, model: Diffusion, series: Dataset, request: PathRequest) -> "Plan":
        dt, step, system, past = request.dt, request.step, lower(model), series.observations
        ends, rows, parts = np.cumsum(dt), np.arange(1, dt.size + 1), 1
        period = period_ahead(model, series, dt)
        if system.switches:  # it may switch after each step of the data
            if (count := math.floor(ends[-1] / step)) > _MOST_STEPS:
                raise ModelError(
                    f"Regimes are drawn step by step, and {count} steps are over {_MOST_STEPS}. "
                    "Use a shorter horizon."
                )
            wanted = np.round(ends / step, 6)
            dates = np.union1d(np.arange(count + 1), wanted)
            dt, rows = step * np.diff(dates), np.searchsorted(dates, wanted)
        elif period is None and system.is_averaged:
            parts = max(round(dt[0] / np.min(past.dt)), 1)
        elif system.is_plain:
            parts = max(min(math.ceil(dt[0] / step / 4), _MOST_PARTS // dt.size), 1)
        dt, rows = np.repeat(dt / parts, parts), rows * parts
        # From 4 to 32 for each step of the data, as far as their number allows. What reads the
        # time may change within a step, however slow its state is.
        steps = max(min(round(dt.max() / step), _MOST_PARTS // dt.size), 1)
        least, affordable = 32 if uses_time(system.process) else 4, 2048 // dt.size
        substeps = int(np.clip(affordable * (not request.is_quick), least * steps, 32 * steps))
        how = request.is_risk_neutral, request.has_noise, as_float(step)
        substeps = 32 if system.is_plain else substeps
        if network_names(model) and not reads_time(model):  # costly, and fitted to whole steps
            substeps = 2 * steps
        stepping = Stepping("", substeps, *how)
        t0, last_step, seed = map(np.asarray, (past.times[-1], np.ravel(past.dt)[-1], request.seed))
        ahead = request.covariates or {}
        return cls(dt, rows, t0, last_step, seed, request.each, period, stepping, ahead)


def _scheme(model: Diffusion, process: Diffusion, vectors: int) -> str:
    # A square root's exact draws need a table, too slow to make for each vector, regime and step.
    if lower(model).switches and vectors > 1 and domain(process).bounded:
        return "milstein" if has_jumps(process) else "taylor1.5"
    return checked_scheme(process, best_scheme(process))


def _batch_size(paths: int, steps: int) -> int:
    """It divides the paths if it can, since a remainder is compiled apart."""
    most = min(max(_VALUES // steps, 1), paths)
    return next((size for size in range(most, most // 2, -1) if not paths % size), most)


@compiled
def paths_from(coordinates: Coordinates, vectors: Array, start: tuple[Beliefs, Plan]) -> Array:
    """By (vector, path, date), from a belief for each vector. They are NaN where that is."""
    beliefs, plan = start
    times = plan.t0 + jnp.append(0.0, jnp.cumsum(plan.dt))

    def paths(vector: Vector, belief: Beliefs, key: PRNGKeyArray) -> Array:
        model = with_period(coordinates.from_vector(vector), plan.period)
        model = with_schedules(model, plan.covariates)
        system, process = lower(model), plan.stepping.moving(model)
        stepping = plan.stepping._replace(scheme=_scheme(model, process, len(vectors)))

        def path(key: PRNGKeyArray) -> Array:
            (first, rest), own = jax.random.split(key), stepping
            x0, regime = belief.draw(first, ends_of(process))
            if system.switches:
                moves = system.regime_moves(jnp.asarray(plan.last_step))[regime]
                own = stepping._replace(regime=draw_place(jax.random.fold_in(first, 1), moves))
            x0 = x0 if has_several_states(process) else x0[0]
            found = own.seen(model, rest, x0, jnp.asarray(plan.dt), times)[plan.rows]
            return jnp.where(is_valid(model) & jnp.isfinite(x0).all(), found, jnp.nan)

        size = _batch_size(plan.each, plan.dt.size)
        return jax.lax.map(path, jax.random.split(key, plan.each), batch_size=size)

    keys = jax.random.split(jax.random.key(plan.seed), len(vectors))
    return jax.lax.map(lambda row: paths(*row), (vectors, beliefs, keys))


@compiled
def _beliefs_at(
    likelihood: Likelihood, coordinates: Coordinates, vectors: Array, date: Count
) -> Beliefs:
    def belief(vector: Vector) -> Beliefs:
        model = coordinates.from_vector(vector)
        return likelihood.near(model).beliefs(model, smooth=False).at(date)

    return jax.lax.map(belief, vectors)


def likelihood_for(model: Diffusion, series: Dataset, density: Density | None) -> Likelihood:
    return likelihood_of(model, choose_density(model, density), padded(model, series.observations))


def future_paths(
    coordinates: Coordinates,
    vectors: np.ndarray,
    series: Dataset,
    density: Density | None,
    request: PathRequest,
) -> np.ndarray:
    """By (path, date), with no date for the start. Several series add an axis."""
    model, count, end = coordinates.template, len(vectors), series.table[-1]
    if lower(model).is_hidden:
        likelihood = likelihood_for(model, series, density)
        beliefs = _beliefs_at(likelihood, coordinates, vectors, np.asarray(series.nobs))
    else:
        beliefs = Beliefs._make([np.ones((count, 1, 1)), np.tile(end, (count, 1, 1, 1)), None])
    # A vector with no likelihood, as one with no stationary law may be, gives way to another.
    known = np.isfinite(beliefs.means[..., 0] + beliefs.chances).all(axis=(1, 2))
    rows = np.arange(count)
    if known.any():
        rows[~known] = np.resize(rows[known], count - int(known.sum()))
    start = beliefs.at(rows), Plan.of(model, series, request)
    return np.concatenate(paths_from(coordinates, np.asarray(vectors)[rows], start))


@compiled
def _first_state(likelihood: Likelihood, model: Diffusion) -> State:
    return likelihood.beliefs(model, smooth=True).at(0).moments()[0]


@compiled
def _first_states(likelihood: Any, model: Diffusion) -> Array:
    return likelihood.at_modes(
        model, lambda own, member: own.beliefs(member, smooth=True).at(0).moments()[0]
    )


def _replica_of_subjects(model: Any, data: Subjects, density: Density | None) -> Simulator:
    """Hidden states that have a law to start from are drawn, since the effects are new."""
    process, own = process_of(model), model.typical
    starts = None if has_initial_state(process) or model.counts_first else data.values[data.firsts]
    if starts is not None and lower(model).observed:
        starts, (low, high) = None, ends_of(process)
        if diffuse_states(own).any() or uses_time(process):
            starts = _first_states(likelihood_for(model, data, density), model)
            starts = np.clip(starts, low + 1e-9, high - 1e-9)
            starts = starts if has_several_states(process) else starts[:, 0]
    one = Simulator.of(
        own, 1, data.step, None if starts is None else starts[0], 0, best_scheme(own)
    )
    return SubjectsSimulator.like(model, data, one, starts)


def replica(model: Diffusion, series: Dataset, density: Density | None) -> Simulator:
    """It makes series that are observed as this one was, from the same start."""
    if isinstance(series, Subjects):
        return _replica_of_subjects(model, series, density)
    timing, process = series.observations, process_of(model)
    start = None if has_initial_state(process) else series.values[0]
    if start is not None and lower(model).observed:
        low, high = ends_of(process)
        start = _first_state(likelihood_for(model, series, density), model)
        start = np.clip(start, low + 1e-9, high - 1e-9)
        start = start if has_several_states(process) else start[0]
    found = Simulator.of(model, series.nobs, timing.dt, start, timing.times[0], best_scheme(model))
    gaps = np.isnan(series.values)
    return dataclasses.replace(found, seen=~gaps) if gaps.any() else found
