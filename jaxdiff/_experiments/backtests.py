"""`backtest`: forecasts from each date, with only what was known then."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdiff._data.dataset import Dataset, SeriesLike, dataset
from jaxdiff._data.inputs import checked_steps
from jaxdiff._estimation.estimator import Estimator
from jaxdiff._estimation.problem import Problem
from jaxdiff._experiments.batch import Stretches, fit_stretches
from jaxdiff._experiments.scores import RANDOM_WALK, Backtest
from jaxdiff._experiments.scoring import Scoring
from jaxdiff._filters.covariates import require_declared
from jaxdiff._fitting.comparison import by_name
from jaxdiff._fitting.problems import Estimable, build_problem_for, on_series
from jaxdiff._fitting.refinement import leaves_density_open
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.covariates import schedules_in
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.knots import lacks_knots, unplaced
from jaxdiff._model.networks import with_weights
from jaxdiff._model.observed import Measurement
from jaxdiff._model.system import lower
from jaxdiff._runtime.errors import DataError, FitWarning, ModelError, require_count
from jaxdiff._runtime.progress import progress_bar
from jaxdiff._runtime.shapes import Numbers
from jaxdiff._runtime.tracing.fingerprint import one_job
from jaxdiff._simulation.forecasts import ForecastRequest, known_future, predict_each

_MAX_STEPS = 2000
_KNOWS = "The knots of {} are from the whole series, its future included. Give the class instead."


class _Schedule(NamedTuple):
    """For each forecast, places in the series."""

    firsts: np.ndarray  # of the data that it may use
    origins: np.ndarray  # the last of those
    targets: np.ndarray
    spans: np.ndarray  # the time between those two
    steps: int

    @classmethod
    def of(
        cls, series: Dataset, start: Any, horizon: Any, step: int, window: int | None
    ) -> _Schedule:
        length = series.step if horizon is None else float(checked_steps(horizon, "The horizon"))
        steps = require_count(
            "The horizon's steps", max(round(length / series.step), 1), _MAX_STEPS
        )
        elapsed, first = series.elapsed, series.place(start, "start")
        if first < 3:
            raise DataError(
                f"start must leave some observations to fit, and {start!r} leaves {max(first, 0)}."
            )
        origins = np.arange(first - 1, series.nobs, require_count("step", step, 10**9))
        targets = np.searchsorted(elapsed, elapsed[origins] + (steps - 0.5) * series.step)
        if steps == 1:
            targets = origins + 1
        origins, targets = origins[targets <= series.nobs], targets[targets <= series.nobs]
        if not origins.size:
            raise DataError(
                "No forecast ends within the data. Use an earlier start or a shorter horizon."
            )
        most = len(elapsed) if window is None else require_count("window", window, 10**9, least=3)
        spans = elapsed[targets] - elapsed[origins]
        return cls(np.maximum(origins + 1 - most, 0), origins, targets, spans, steps)

    def steps_of(self, i: int) -> np.ndarray:
        return np.full(self.steps, self.spans[i] / self.steps)


def _random_walk(series: Dataset, schedule: _Schedule, scoring: Scoring) -> np.ndarray:
    """From the last value of each series, with the variance of its past moves."""
    from scipy.stats import norm

    known = pd.DataFrame(series.table).ffill().to_numpy()
    squares = np.diff(series.table, axis=0) ** 2 / np.reshape(series.observations.dt, (-1, 1))
    totals = (
        np.nancumsum(np.pad(v, ((1, 0), (0, 0))), axis=0) for v in (squares, ~np.isnan(squares))
    )
    total, count = (v[schedule.origins] - v[schedule.firsts] for v in totals)
    with np.errstate(all="ignore"):
        mean, spread = known[schedule.origins], np.sqrt(total / count * schedule.spans[:, None])
        score = norm.logpdf(series.table[schedule.targets], mean, spread)
    scores, found = np.append(0, norm.ppf(scoring.levels)), []
    for i, (origin, target) in enumerate(zip(schedule.origins, schedule.targets, strict=True)):
        law = np.column_stack([mean[i, :, None] + spread[i, :, None] * scores, score[i]])
        found.append(scoring.row(law, series.table[origin], series.table[target]))
    return np.array(found)


def _forecasts(
    name: str,
    problem: Problem,
    method: Estimator | None,
    series: Dataset,
    schedule: _Schedule,
    refit: int,
    scoring: Scoring,
) -> tuple[np.ndarray, list[str]]:
    """By (origin, series, column); and what must be said of them."""
    stretches = Stretches.within(series, schedule.firsts[::refit], schedule.origins[::refit] + 1)
    fits = fit_stretches(problem, method, stretches, f"Fits of {name}")
    is_valid, model = fits.has_estimate, problem.coordinates.template
    latest = np.maximum.accumulate(np.where(is_valid, np.arange(is_valid.size), -1))
    found = np.full((schedule.origins.size, series.table.shape[1], len(scoring.columns)), np.nan)
    length = int(np.max(schedule.origins - schedule.firsts)) + 1 + schedule.steps
    # A density that the user chose serves the estimates. Forecasts follow the model itself.
    is_trusted = leaves_density_open(method) or not lower(model).is_plain
    rows = latest[np.arange(len(found)) // refit]
    served = np.flatnonzero(rows >= 0)
    with progress_bar(f"Forecasts of {name}", served.size) as advance:
        # Origins that share an estimate and a first date can share a filter's run.
        for (row, first), group in itertools.groupby(
            served, lambda i: (rows[i], schedule.firsts[i])
        ):
            places, density = list(group), fits.density[row] if is_trusted else None
            questions = {
                int(schedule.origins[i] - first): ForecastRequest(
                    series.table[schedule.targets[i]],
                    float(schedule.spans[i]),
                    schedule.steps,
                    scoring.levels,
                    length,
                    density,
                    known_future(model, series, schedule.origins[i], schedule.steps_of(int(i))),
                    int(schedule.origins[i]),
                )
                for i in places
            }
            own = on_series(problem, stretches.dataset(row)) if lacks_knots(model) else problem
            fitted = with_weights(own.coordinates.template, fits.weights[row])
            answers = predict_each(
                Coordinates(fitted, problem.coordinates.names),
                fits.params[row],
                series.between(first, schedule.origins[places[-1]] + 1),
                questions,
            )
            for i, answer in zip(places, answers, strict=True):
                ends = series.table[[schedule.origins[i], schedule.targets[i]]]
                found[i] = scoring.row(answer, *ends)
                advance(1)
    if is_valid.all():
        return found, fits.cautions(name)
    why = fits.reasons[~is_valid][0]
    if not is_valid.any():
        return found, [f"{name} has no forecasts, since none of its fits converged. {why}"]
    return found, [
        f"{np.sum(~is_valid)} of the {is_valid.size} fits of {name} gave no estimate. Its latest "
        f"valid one serves there, if it has any. The first cause: {why}"
    ]


def _table(
    values: np.ndarray, series: Dataset, schedule: _Schedule, columns: list[str]
) -> pd.DataFrame:
    index = pd.MultiIndex.from_product(
        [series.labels[schedule.origins], series.names], names=["origin", "series"]
    )
    table = pd.DataFrame(values.reshape(len(index), -1), index, columns)
    table.insert(0, "actual", series.table[schedule.targets].ravel())
    table.insert(0, "target", np.repeat(series.labels[schedule.targets], len(series.names)))
    return table if series.values.ndim > 1 else table.droplevel("series")


def _common(whole: Dataset, taken: Mapping[str, Dataset]) -> Dataset:
    """The series that the models see, which are all that is scored."""
    (first, names), *others = ((name, set(own.names)) for name, own in taken.items())
    if len(names) < len(whole.names):
        whole = whole.with_columns([i for i, name in enumerate(whole.names) if name in names])
        whole = whole.take(np.flatnonzero(~np.isnan(whole.table).all(axis=1)))
    for name, theirs in others:
        if theirs != names:
            raise DataError(f"{name} and {first} see different series. Backtest them apart.")
    for name, own in taken.items():
        if own.nobs != whole.nobs:
            raise DataError(f"{name} needs all its states at each date. Drop the dates with gaps.")
    return whole


def backtest(
    models: Iterable[Estimable] | Mapping[str, Estimable],
    series: SeriesLike,
    *,
    start: Any,
    horizon: float | None = None,
    step: int = 1,
    refit: int = 1,
    window: int | None = None,
    level: float = 0.9,
    risk: float | None = None,
    tail: str = "lower",
    method: Estimator | None = None,
    dt: Numbers | None = None,
    observed: Measurement | None = None,
    initial: str | None = None,
    clock: str | None = None,
    covariates: Any = None,
) -> Backtest:
    """Refit models as time passes, and score their forecasts beside a random walk's.

    A forecast uses no value after its origin, but takes the future of any covariates as known.

    Args:
        models: Classes or instances, in a list or by name, as `compare` takes them.
        series: Anything that `fit` takes.
        start: The first date that is out of sample, or the number of observations before it.
        horizon: How far ahead, in the units of `dt`, so in years for dated data. It is rounded to
            whole steps, and is by default one.
        step: The number of observations from one origin to the next.
        refit: The number of origins that share an estimate. Raise it for a model that is slow.
        window: The most observations in a fit. By default it takes the whole past.
        level: The coverage of the forecasts' intervals.
        risk: The level of a value at risk and an expected shortfall, such as 0.99. Both are losses
            from the origin's value, in the unit of the data, and are positive for a loss.
        tail: Whether a loss is a fall, `"lower"`, or a rise, `"upper"`.
        method: The estimator for all models, in place of each one's default.
        dt: The time between observations, if not what the dates say.
        observed: What is seen of the state, if not the state itself.
        initial: `"stationary"` or `"diffuse"`: how the hidden states start, as in `StateSpace`.
        clock: `"calendar"` or `"trading"`, if not the one that the dates suggest.
        covariates: A DataFrame or a mapping by name, for the fields that `covariate` declares.

    Returns:
        Every forecast, with a table of scores and tests.

    Example:
        >>> result = jd.backtest([jd.Vasicek], jd.example()[:"2007"], start="2000", horizon=1)
        >>> result.table()["forecasts"].to_dict()
        {'random walk': 29, 'Vasicek': 29}
    """
    named = by_name([models] if isinstance(models, type | Diffusion) else models, "backtest")
    if RANDOM_WALK in named:
        raise ModelError(f"The name {RANDOM_WALK!r} is that of the benchmark. Choose another.")
    scoring = Scoring.of(level, risk, tail)
    whole, refit = (
        dataset(series, dt, clock, several=True, covariates=covariates),
        require_count("refit", refit, 10**9),
    )
    tables = {}
    notes: list[str] = []
    with one_job():
        posed = {
            name: build_problem_for(
                whole,
                model,
                method,
                None,
                None if lower(model).observed else observed,
                initial,
                is_alone=False,
                trains=True,
                in_stretches=True,
            )
            for name, model in named.items()
        }
        require_declared(
            (each[0].coordinates.template for each in posed.values()), whole.covariates
        )
        whole = _common(whole, {name: own for name, (_, own) in posed.items()})
        schedule = _Schedule.of(whole, start, horizon, step, window)
        for name, (problem, own) in posed.items():
            template = problem.coordinates.template
            if not lacks_knots(template) and lacks_knots(unplaced(template, own.values)):
                notes.append(_KNOWS.format(name))
            values, said = _forecasts(name, problem, method, own, schedule, refit, scoring)
            values = values[:, list(map(own.names.index, whole.names))] if own.columns else values
            tables[name], notes = _table(values, whole, schedule, scoring.columns), notes + said
    walk = _random_walk(whole, schedule, scoring)
    tables[RANDOM_WALK] = _table(walk, whole, schedule, scoring.columns)
    for note in notes:
        warnings.warn(note, FitWarning, stacklevel=2)
    ahead = f"{schedule.steps} step{'s' * (schedule.steps > 1)}"
    facts = {"Data": whole.describe(), "Horizon": ahead}
    if names := list({k: 0 for each, _ in posed.values() for k in schedules_in(each)}):
        facts["Covariates"] = f"{', '.join(names)}, whose future is taken as known at each origin"
    overlap = math.ceil(schedule.steps / step) - 1
    return Backtest(pd.concat(tables, names=["model"]), scoring, overlap, facts, notes)
