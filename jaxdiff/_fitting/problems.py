"""From a user's request to the problem of estimating it."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from jaxdiff._data.dataset import Dataset
from jaxdiff._data.observations import Observations
from jaxdiff._data.subjects import Subjects
from jaxdiff._estimation.estimator import Estimator
from jaxdiff._estimation.gmm import GMM
from jaxdiff._estimation.mle import MLE
from jaxdiff._estimation.problem import Problem
from jaxdiff._estimation.training import Training
from jaxdiff._filters.columns import by_name, for_columns
from jaxdiff._filters.covariates import (
    on_dataset,
    require_declared,
)
from jaxdiff._filters.kalman.filter import Kalman
from jaxdiff._fitting.data_checks import any_state
from jaxdiff._model import parameters
from jaxdiff._model.checks import check_values
from jaxdiff._model.closed_forms import closed_forms
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.covariates import in_a_step, schedules_in
from jaxdiff._model.diffusion import Diffusion, name_of, require_model
from jaxdiff._model.initial import has_initial_state, require_initial
from jaxdiff._model.jumps import has_jumps
from jaxdiff._model.knots import lacks_knots, with_checked_knots, with_knots
from jaxdiff._model.networks import network_names, require_no_network
from jaxdiff._model.observed import (
    BuiltIn,
    Measurement,
    StateSpace,
    counting_first,
)
from jaxdiff._model.population import Population, is_population
from jaxdiff._model.structure.facts import is_smooth_in_time
from jaxdiff._model.structure.switches import switches_within
from jaxdiff._model.system import counts_first_date, initial_of, lower, process_of
from jaxdiff._model.vector import has_several_states, states_of
from jaxdiff._runtime.errors import DataError, ModelError
from jaxdiff._runtime.shapes import Numbers, Scalar
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._runtime.tracing.precision import as_float, require_x64
from jaxdiff._runtime.tracing.pytrees import with_fields
from jaxdiff._transitions.density import Density
from jaxdiff._transitions.exact.density import has_exact_law

Estimable = Diffusion | type[Diffusion]  # a class takes its start from the data


class Candidate(NamedTuple):
    """A model as it is asked for: with values, which give the start unless that is automatic."""

    template: Diffusion
    is_automatic: bool
    given: tuple[str, ...] = ()  # what `observed=` holds
    initial: str | None = None  # which waits for the columns, since they may leave a state hidden
    has_subjects: bool = False

    @classmethod
    def of(cls, model: Estimable, observed: Any = None, initial: str | None = None) -> "Candidate":
        process, _, own = lower(model)
        if own and isinstance(process, type):
            return cls.of(process, own, initial or initial_of(cast(Any, model)))
        is_class = isinstance(model, type) and issubclass(model, Diffusion)
        template: Any = parameters.placeholder(cast(Any, model)) if is_class else model
        require_model(template, composite=True)
        if observed is None:
            return cls(template, is_class, (), initial)
        if isinstance(observed, type) and issubclass(observed, Measurement):
            observed = (
                observed() if issubclass(observed, BuiltIn) else parameters.placeholder(observed)
            )
        template = StateSpace(template, observed)
        given = observed.given() if isinstance(observed, BuiltIn) else ()
        return cls(template, is_class, given, initial)

    def _bound(self, model: Diffusion) -> "Candidate":
        require_initial(process_of(model), self.initial)
        if lower(model).observed and network_names(model) and not initial_of(model):
            # A network's start may have no stationary law.
            model = with_fields(
                model, initial=None if has_initial_state(process_of(model)) else "diffuse"
            )
        if self.initial and lower(model).observed:
            model = with_fields(model, initial=self.initial)
            if self.has_subjects and self.initial == "stationary":  # or their effects would be lost
                model = counting_first(cast(Any, model))
        elif self.initial == "stationary" and not (self.has_subjects and lower(model).is_plain):
            raise ModelError(
                f"{name_of(model)} is seen exactly, so its likelihood is given the first date, and "
                "no start enters it. Leave initial out, or give observed=."
            )
        return self._replace(template=model)

    def for_columns(
        self, names: Sequence[str] | None, width: int, density: Density | None
    ) -> tuple["Candidate", list[int]]:
        """Bound to the data's columns; and the order in which it takes them."""
        by_column = "noise" in self.given
        model, order = for_columns(self.template, names, width, density, noises_by_column=by_column)
        return self._bound(model), order

    def for_observations(
        self, observations: Observations, density: Density | None
    ) -> tuple["Candidate", Observations]:
        """The same for the pure layer, with the observations as the model takes them."""
        by_column = "noise" in self.given
        model, found = by_name(self.template, observations, density, noises_by_column=by_column)
        return self._bound(with_knots(model, found.values)), found

    def names_in(self, series: Dataset) -> tuple[str, ...] | None:
        """Those that say what the series show. One series' name counts only if a state has it."""
        if series.columns and (series.values.ndim > 1 or lower(self.template).is_curve):
            return series.columns
        name, process = series.names[0], process_of(self.template)
        is_named = bool(series.columns or series.name) and series.values.ndim == 1
        return (name,) if is_named and name in states_of(process) else None


def held_values(template: Diffusion, fixed: Mapping[str, Numbers] | None) -> dict[str, Scalar]:
    name, known = name_of(template), parameters.declarations(template)
    if not isinstance(fixed, Mapping | None):
        raise ModelError(
            f'fixed must give values by name, as {{"gamma": 1.5}} does, not {fixed!r:.60}.'
        )
    held = {}
    for key, value in parameters.one_by_one(template, fixed or {}).items():
        if key in network_names(template):
            raise ModelError(f"To hold the network {key}, declare its field without parameter().")
        if key not in known:
            raise ModelError(f"{name} has no parameter {key!r}. It has {', '.join(known)}.")
        try:
            held[key] = as_float(value).reshape(())
        except (TypeError, ValueError) as error:
            raise ModelError(f"{key} must be fixed at one number, not {value!r}.") from error
    return held


def _default_estimator(model: Diffusion) -> Estimator:
    takes_moments = lower(model).is_plain and has_jumps(model)  # which a population has not
    return GMM() if takes_moments and not closed_forms(model).prefers_transform else MLE()


def _as_training(method: Estimator | None) -> Estimator:
    if method is None or type(method) is MLE:
        return Training(method.density, method.optimizer) if method else Training()
    if not isinstance(method, Training):
        raise ModelError(f"{method!r:.60} cannot estimate a network. Use jaxdiff.Training().")
    return method


def build_problem(
    model: Estimable | Candidate,
    method: Estimator | None = None,
    fixed: Mapping[str, Numbers] | None = None,
    *,
    trains: bool = False,
) -> Problem:
    """A job must say that it `trains` networks, since most would hold their weights unawares."""
    require_x64()
    template, automatic, given, *_ = model if isinstance(model, Candidate) else Candidate.of(model)
    if not trains:
        require_no_network(template)
    elif network_names(template):
        method, automatic = _as_training(method), False
    held = held_values(template, fixed)
    kept = parameters.labels(template, *given)
    labels = list(parameters.declarations(template))
    if is_population(template):
        for name in set(template.separate) & held.keys():
            raise ModelError(
                f"{name} is either separate or fixed. To hold one, fix {name}[SUBJECT]."
            )
        labels = [
            v for k in parameters.declarations(template.typical) for v in template.labels_of(k)
        ]
    free = tuple(key for key in labels if key not in {*held, *kept})
    if not (free or isinstance(method, Training)):
        raise ModelError(
            f"{name_of(template)} has no free parameter. Declare one with "
            "jaxdiff.parameter(), or fix fewer; jaxdiff.log_likelihood evaluates a model as it "
            "stands."
        )
    method = method or _default_estimator(template)
    if not isinstance(method, Estimator):
        raise ModelError(
            f"Expected an estimator, such as jaxdiff.MLE(jaxdiff.Euler()), not {method!r:.60}."
        )
    if is_population(template) and not isinstance(method, MLE):
        raise ModelError(f"{method!r} needs one series. Fit subjects by MLE().")
    if not lower(template).is_plain and not isinstance(method, MLE):
        raise ModelError(
            f"{method!r} needs one state that is seen exactly. Fit {name_of(template)} by MLE()."
        )
    template = parameters.replace(template, held) if held else template
    return Problem(Coordinates(template, free), method.prepare(template, free), automatic)


def whole_dates(series: Dataset, model: Diffusion) -> Dataset:
    """Without the dates that have no value, or that lack one which the model needs."""
    is_seen = ~np.isnan(series.table)
    is_whole = is_seen.any(axis=1) if lower(model).observed else is_seen.all(axis=1)
    if is_whole.all():
        return series
    if is_whole.sum() < 2:
        raise DataError("Fewer than two dates have a value of every state.")
    skipped = series.skipped + int(np.sum(~is_whole))
    return dataclasses.replace(series.take(np.flatnonzero(is_whole)), skipped=skipped)


def as_taken(series: Dataset, model: Diffusion, order: Sequence[int]) -> Dataset:
    """With the columns and the dates that a model takes."""
    is_same = list(order) == list(range(series.table.shape[1]))
    return whole_dates(series if is_same else series.with_columns(order), model)


class Varying(NamedTuple):
    """The parameters that differ between subjects."""

    separate: Iterable[str] | None = None
    random: Iterable[str] | None = None

    def among(self, series: Dataset, model: Diffusion, initial: str | None = None) -> Diffusion:
        if isinstance(series, Subjects):
            counts_first = initial == "stationary" and lower(model).is_plain
            subjects = series.subjects, series.dates, schedules_in(model)
            return Population.of(model, *subjects, *self, counts_first)
        if any(self):
            raise DataError(
                "separate and random need subjects: data with the index (subject, time), or a "
                "mapping of series."
            )
        return model


SHARED = Varying()


def on_series(problem: Problem, series: Dataset) -> Problem:
    """With the covariates of another stretch of its data, and any knots that it is to place."""
    template, names = problem.coordinates.template, problem.coordinates.names
    if lacks_knots(template):
        template = with_checked_knots(template, series.values)
        problem = dataclasses.replace(problem, coordinates=Coordinates(template, names))
    if not schedules_in(template) or is_population(template):
        return problem
    return dataclasses.replace(
        problem, coordinates=Coordinates(on_dataset(template, series), names)
    )


_switches_within = compiled(switches_within)


def _needs_kalman(model: Diffusion, series: Dataset) -> bool:
    """It loses nothing to a gap in one of several states, and steps over a switch in time."""
    if lower(model).observed or not has_several_states(model := process_of(model)):
        return False
    if has_exact_law(in_a_step(model)):
        return bool(np.isnan(series.table).any())
    if is_smooth_in_time(in_a_step(model)):
        return False
    if schedules_in(in_a_step(model)) or isinstance(series, Subjects):
        return True
    states, timing = np.tile(any_state(model), (series.nobs, 1)), series.observations
    return bool(_switches_within(model, states, np.asarray(timing.times)[:-1], timing.dt).any())


def build_problem_for(
    series: Dataset,
    model: Estimable,
    method: Estimator | None = None,
    fixed: Mapping[str, Numbers] | None = None,
    observed: Any = None,
    initial: str | None = None,
    *,
    is_alone: bool = True,
    in_stretches: bool = False,
    varying: Varying = SHARED,
    trains: bool = False,
) -> tuple[Problem, Dataset]:
    """The problem, and the series as its model takes it.

    Unless the model `is_alone`, the covariates may be there for others. If it is to be fitted
    `in_stretches`, each of those places its own knots.
    """
    density, width = getattr(method, "density", None), series.table.shape[1]
    request = Candidate.of(model, observed, initial)
    request = request._replace(
        template=on_dataset(request.template, series),
        has_subjects=isinstance(series, Subjects),
    )
    require_declared([request.template], series.covariates if is_alone else {})
    if density is None and _needs_kalman(request.template, series):
        density = Kalman()
    request, order = request.for_columns(request.names_in(series), width, density)
    series = as_taken(series, request.template, order)
    if isinstance(series, Subjects):
        series = series.informative(2 - counts_first_date(request.template))
    if request.is_automatic and not in_stretches:
        request = request._replace(template=with_checked_knots(request.template, series.values))
    request = request._replace(
        template=varying.among(series, on_dataset(request.template, series), request.initial)
    )
    problem = build_problem(request, method, fixed, trains=trains)
    check_values(problem.coordinates.template, jointly=not problem.automatic)
    return problem, series
