"""`change_point`."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxdiff._data.dataset import Dataset, SeriesLike, dataset
from jaxdiff._data.observations import with_values
from jaxdiff._estimation.estimator import Estimator
from jaxdiff._estimation.mle import MLE
from jaxdiff._estimation.problem import Problem
from jaxdiff._estimation.result import Status
from jaxdiff._estimation.starts.automatic import automatic_starts
from jaxdiff._filters.choice import finer
from jaxdiff._fitting.fit import Fit
from jaxdiff._fitting.outcome import Outcome
from jaxdiff._fitting.problems import Estimable, build_problem_for
from jaxdiff._fitting.refinement import fit_as_asked, fit_series
from jaxdiff._inference.breaks import Break, fit_break, largest_ratio_tail
from jaxdiff._model import parameters
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.diffusion import Diffusion, name_of
from jaxdiff._model.knots import knots_of
from jaxdiff._model.observed import Measurement
from jaxdiff._model.structure.facts import dependences
from jaxdiff._model.system import process_of
from jaxdiff._numerics.interval import Magnitude
from jaxdiff._report.caution import Concern
from jaxdiff._report.summary import Summary, p_phrase, show, with_errors
from jaxdiff._runtime.errors import DataError, FitWarning, ModelError, require_count, require_seed
from jaxdiff._runtime.progress import progress_bar, waiting
from jaxdiff._runtime.shapes import Count, Data, Numbers, Rows
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._runtime.tracing.fingerprint import one_job
from jaxdiff._runtime.tracing.precision import as_float
from jaxdiff._simulation.futures import replica
from jaxdiff._simulation.simulate import Simulator

_FIRST_TRIES = 15
_INTERVAL = 7.35  # the 95% point of the ratio's fall at the true date: Siegmund (1988)
_HAS_A_SUPREMUM = (Status.converged, Status.no_mean_reversion, Status.on_boundary)
_SHARED_KNOTS = (
    "A spline runs wild where one side has few values. Use fewer knots, or give positions that "
    "both sides often reach, as in jaxdiff.splines([0.03, 0.06])."
)


@compiled
def _start(problem: Problem, data: Data) -> Diffusion:
    return automatic_starts(problem.coordinates, data)[0]


@functools.partial(compiled, optimise_after=300)
def _fit_break(problem: Problem, data: Data, changing: tuple[str, ...], sides: Rows) -> Break:
    return fit_break(problem.likelihood(data), problem.coordinates, changing, sides)


@compiled
def _simulate(simulator: Simulator, seed: Count, index: Count) -> Array:
    return simulator(jax.random.fold_in(jax.random.key(seed), index))


class _Search(NamedTuple):
    splits: np.ndarray  # the candidates: how many of the counted dates lie before the change
    ratios: np.ndarray
    split: int
    best: Break


def _search(pooled: Outcome, changing: tuple[str, ...], trim: float) -> _Search:
    """Fit at a few dates, and then wherever those fits show that another date would do better.

    Each fit's terms give its likelihood at every date, and so a floor under the whole profile.
    """
    count, data = len(pooled.counted), pooled.data
    # The end of a search that failed lies on a bound, from which no other search would move.
    problem = pooled.problem.from_start(
        pooled.estimate.model if pooled.converged else _start(pooled.problem, data)
    )
    margin = max(math.ceil(trim * count), len(pooled.names) + 1)
    splits = np.arange(margin, count - margin + 1)
    # The likelihood has a term for each date that it counts, and then for each row of padding.
    rows = np.arange(count + np.count_nonzero(np.asarray(data.weight) == 0))
    if splits.size < 2:
        raise DataError(f"{count} dates are too few to look for a change. Use a longer series.")
    floor = np.full(splits.size, -np.inf)
    fits: dict[int, Break] = {}
    places = set(np.linspace(0, splits.size - 1, _FIRST_TRIES).round().astype(int))
    while places := places - set(fits):
        for place in sorted(places):
            sides = np.where(rows < splits[place], -1.0, 1.0 * (rows < count))
            fits[place] = found = _fit_break(problem, data, changing, sides)
            if not found.is_resolved:
                return _search(_on_more_nodes(pooled), changing, trim)
            with np.errstate(invalid="ignore"):  # one side's model may rule out the other's dates
                gains = np.cumsum(np.subtract(*np.asarray(found.terms)[:, :count]))[splits - 1]
            if np.isfinite(gains).all():
                floor = np.fmax(floor, found.llf + gains - gains[place])
            floor[place] = np.fmax(floor[place], found.llf)
        places = set(np.argsort(floor)[-3:])
    best, ratios = int(np.argmax(floor)), np.maximum(2 * (floor - float(pooled.estimate.llf)), 0)
    return _Search(splits, ratios, int(splits[best]), fits[best])


def _on_more_nodes(pooled: Outcome) -> Outcome:
    if not (refined := pooled.problem.density and finer(pooled.problem.density)):
        remedy = Status.unresolved.remedy if knots_of(pooled.model) is None else _SHARED_KNOTS
        raise ModelError(f"The likelihood with a change cannot be computed. {remedy}")
    return fit_series(pooled.problem.with_density(refined), pooled.series, density_is_open=False)


def _bootstrapped(
    pooled: Outcome, changing: tuple[str, ...], trim: float, statistic: float, count: int, seed: int
) -> float:
    pooled.require_convergence()
    series, ratios = pooled.series, []
    simulator = replica(pooled.model, series, pooled.problem.density)
    with progress_bar("Replications", count) as advance:
        for i in range(count):
            values = _simulate(simulator, np.asarray(seed), np.asarray(i))
            made = dataclasses.replace(
                series, observations=with_values(series.observations, values)
            )
            with contextlib.suppress(DataError, ModelError):  # a path that the model refuses
                again = fit_series(pooled.problem, made, density_is_open=False)
                if again.status in _HAS_A_SUPREMUM:
                    ratios.append(_search(again, changing, trim).ratios.max())
            advance(1)
    if len(ratios) < count / 2:
        raise ModelError("Most of the bootstrap's fits failed, so there is no p-value.")
    return float(np.sum(np.array(ratios) >= statistic) + 1) / (len(ratios) + 1)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ChangePoint:
    """The result of `change_point`.

    Attributes:
        date: That of the last value before the change, from which the new parameters act. For data
            with no dates it is the value's position.
        interval: The first and last date of a 95% confidence set for it, if there is a change.
        statistic: The largest likelihood ratio against no change.
        pvalue: The chance of one so large with no change, allowing for the search over dates.
        params: The estimates, in the rows `before` and `after`; NaN on a side with no valid fit.
        bse: Their standard errors, which take the date as known.
        before: The fit up to the date, with the parameters that do not change held.
        after: The fit from the date on, likewise.
        profile: The likelihood ratio by date. Away from its peak it is a close lower bound.

    Example:
        >>> change = jd.change_point(jd.Vasicek, rates, "sigma")
        >>> change.params["sigma"].round(3).to_dict()
        {'before': 0.023, 'after': 0.009}
    """

    date: Any
    interval: tuple[Any, Any]
    statistic: float
    pvalue: float
    params: pd.DataFrame
    bse: pd.DataFrame
    before: Fit
    after: Fit
    profile: pd.Series
    _title: str
    _data: str
    _notes: list[str]

    def __repr__(self) -> str:
        return repr(self.summary())

    def summary(self) -> Summary:
        """The date, the test, and the estimates on both sides.

        Returns:
            A `Summary`, to print or to show in a notebook.
        """
        finding = "a change" if self.pvalue < 0.05 else "no change"
        facts = {
            "Data": self._data,
            "Date": "{} (95% interval {} to {})".format(*map(show, (self.date, *self.interval))),
            "Test": f"likelihood ratio {self.statistic:.1f}, {p_phrase(self.pvalue)}: it finds "
            f"{finding} at the 5% level",
        }
        notes = ["Standard errors are in brackets.", *self._notes]
        return Summary(self._title, facts, [with_errors(self.params, self.bse).T], notes)


def _changing(names: str | Iterable[str] | None, coordinates: Coordinates) -> tuple[str, ...]:
    free, fields = coordinates.names, parameters.fields_of(coordinates.template)
    asked = list(free) if names is None else [names] if isinstance(names, str) else list(names)
    stems = [fields[name] for name in free]
    if not asked or not set(asked) <= {*free, *stems}:
        raise ModelError(
            f"names must be some of the free parameters {', '.join(free)}, not {names!r}."
        )
    return tuple(name for name, stem in zip(free, stems, strict=True) if {name, stem} & set(asked))


def _side(
    pooled: Outcome,
    changing: tuple[str, ...],
    vector: np.ndarray,
    part: Dataset,
    method: Estimator | None,
) -> Outcome:
    """The side on its own, so that it is diagnosed and refined as any fit is."""
    start = pooled.problem.coordinates.from_vector(as_float(vector))
    problem = dataclasses.replace(
        pooled.problem, coordinates=Coordinates(start, changing), automatic=False
    )
    return fit_as_asked(problem, part, method or MLE())


def _notes(
    pooled: Outcome, sides: dict[str, Outcome], changing: tuple[str, ...], bootstrap: int
) -> list[str]:
    notes = [
        f"There is no valid estimate {k} the change. {v.failure}"
        if not v.has_estimate
        else f"The fit {k} the change ends on an edge. {v.failure}"
        for k, v in sides.items()
        if not v.converged
    ]
    if bootstrap:
        return notes
    is_slow = not pooled.converged or any(
        c.concern is Concern.short_span for c in pooled.cautions()
    )
    if is_slow and set(changing) & dependences(process_of(pooled.model)).drift_parameters:
        notes.append(
            "The sample is short for so slow a process, so a test of its drift rejects too often. "
            "Give bootstrap=199 (--bootstrap 199) for a p-value that allows for that."
        )
    if pooled.is_quasi:
        notes.append("This is a quasi-likelihood, so the p-value is rough. Give bootstrap=199.")
    return notes


def change_point(
    model: Estimable,
    series: SeriesLike,
    names: str | Iterable[str] | None = None,
    *,
    trim: float = 0.15,
    bootstrap: int = 0,
    seed: int = 0,
    method: Estimator | None = None,
    dt: Numbers | None = None,
    fixed: Mapping[str, float] | None = None,
    observed: Measurement | None = None,
    initial: str | None = None,
    clock: str | None = None,
    covariates: Any = None,
) -> ChangePoint:
    """Find the date at which a model's parameters change, and test whether they do.

    The date is the one with the largest likelihood. The test is Andrews's (1993).

    Args:
        model: A class, for a start from the data, or an instance that gives the start.
        series: Anything that `fit` takes.
        names: The parameters that may change, by default all. The others are common to both sides.
        trim: The share of the dates at each end at which no change is looked for.
        bootstrap: The number of simulated series behind the p-value. With 0 it is the limit law's.
        seed: The seed of those series.
        method: `MLE` with a density of your choice.
        dt: The time between observations, if not what the dates say.
        fixed: Parameters to hold on both sides.
        observed: What is seen of the state, if not the state itself.
        initial: `"stationary"` or `"diffuse"`: how the hidden states start, as in `StateSpace`.
        clock: `"calendar"` or `"trading"`, if not the one that the dates suggest.
        covariates: A DataFrame or a mapping by name, for the fields that `covariate` declares.

    Returns:
        The date, the p-value and the fits on both sides.

    Example:
        >>> change = jd.change_point(jd.Vasicek, jd.example()[:"2007"], "sigma")
        >>> change.date.year, change.pvalue < 0.001
        (1985, True)
    """
    if not isinstance(method, MLE | None):
        raise ModelError(f"A change point needs a likelihood, so MLE(), and not {method!r:.60}.")
    if not 0.01 <= trim <= 0.45:
        raise ModelError(f"trim must lie between 0.01 and 0.45, not {trim!r}.")
    bootstrap = bootstrap and require_count("bootstrap", bootstrap, 10**5, least=29)
    seed = require_seed(seed)
    with one_job(), waiting("looking for a change"):
        method = method or MLE()
        problem, whole = build_problem_for(
            dataset(series, dt, clock, several=True, covariates=covariates),
            model,
            method,
            fixed,
            observed,
            initial,
        )
        changing = _changing(names, problem.coordinates)
        pooled = fit_as_asked(problem, whole, method)
        if pooled.status not in _HAS_A_SUPREMUM:
            raise ModelError(f"The model with no change has no valid fit. {pooled.failure}")
        found, given = _search(pooled, changing, trim), len(whole.labels) - len(pooled.counted)
        last = given + found.split - 1
        # The later side starts from the last earlier value, unless its first date counts too.
        parts = whole.between(0, last + 1), whole.between(last + 1 - given, len(whole.labels))
        sides = {
            name: _side(pooled, changing, np.asarray(vector), part, method)
            for name, vector, part in zip(
                ("before", "after"), found.best.params, parts, strict=True
            )
        }
        statistic, notes = float(found.ratios.max()), _notes(pooled, sides, changing, bootstrap)
    pvalue = largest_ratio_tail(statistic, len(changing), trim)
    if bootstrap:
        with one_job():
            pvalue = _bootstrapped(pooled, changing, trim, statistic, bootstrap, seed)
    for note in notes:
        warnings.warn(note, FitWarning, stacklevel=2)
    profile = pd.Series(found.ratios, pooled.counted[found.splits - 1], name="likelihood_ratio")
    plausible = profile.index[found.ratios >= statistic - _INTERVAL].tolist()
    is_valid = np.array([[side.has_estimate] for side in sides.values()])
    params, bse = (
        pd.DataFrame(np.where(is_valid, v, np.nan), list(sides), pooled.names)
        for v in found.best[:2]
    )
    if pooled.is_quasi:  # the sides' own errors are the sandwich's
        bse = pd.DataFrame({k: v.bse for k, v in sides.items()}).T.reindex(columns=pooled.names)
    is_noise = [isinstance(bounds, Magnitude) for bounds in pooled.coordinates.bounds]
    bse = bse.mask((params.abs() < 0.01 * bse) & is_noise)  # a noise that has run to zero
    for name, side in sides.items():
        bse.loc[name, np.array(side.names)[side.has_no_error]] = math.nan
    return ChangePoint(
        date=profile.index.tolist()[int(found.split - found.splits[0])],
        interval=(plausible[0], plausible[-1]),
        statistic=statistic,
        pvalue=pvalue,
        params=params,
        bse=bse,
        before=Fit(sides["before"]),
        after=Fit(sides["after"]),
        profile=profile,
        _title=f"A change in {', '.join(changing)} of {name_of(pooled.model)}",
        _data=whole.describe(),
        _notes=notes,
    )
