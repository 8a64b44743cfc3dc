"""`fit_each` and `rolling`."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff._data.dataset import Dataset, SeriesLike, dataset
from jaxdiff._data.inputs import as_numbers
from jaxdiff._estimation.estimator import Estimator
from jaxdiff._estimation.problem import Problem
from jaxdiff._estimation.result import Status
from jaxdiff._experiments.batch import Found, Stretches, fit_stretches
from jaxdiff._fitting.problems import Candidate, Estimable, as_taken, build_problem_for
from jaxdiff._inference.delta import ACCURATE
from jaxdiff._model.diffusion import Diffusion, name_of
from jaxdiff._model.initial import has_initial_state
from jaxdiff._model.knots import lacks_knots
from jaxdiff._model.observed import Measurement
from jaxdiff._model.structure.facts import reads_time
from jaxdiff._model.system import lower, process_of
from jaxdiff._report.summary import Summary, with_errors
from jaxdiff._runtime.errors import DataError, FitWarning, require_count
from jaxdiff._runtime.names import unclaimed
from jaxdiff._runtime.shapes import Numbers
from jaxdiff._runtime.tracing.fingerprint import one_job

_SHOWN = 12  # rows of a summary


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fits:
    """The result of `fit_each` or `rolling`, with a row for each series or window.

    Attributes:
        params: The estimates. A row is NaN unless its fit converged or ended on an edge.
        bse: Their standard errors.
        llf: The log-likelihoods.
        status: The name of each `Status`, or `"refused"` for data that the model cannot take.
        reason: Why there is no regular estimate, and what to do; empty where there is one.
        accuracy: As `Fit.accuracy`. It is not measured for a density that you chose.

    Example:
        >>> fits = jd.rolling(jd.Vasicek, rates, window=120, step=36)
        >>> fits.status.tolist()
        ['converged', 'converged', 'converged']
    """

    params: pd.DataFrame
    bse: pd.DataFrame
    llf: pd.Series
    status: pd.Series
    reason: pd.Series
    accuracy: pd.Series
    _title: str

    def __repr__(self) -> str:
        return repr(self.summary())

    @property
    def converged(self) -> pd.Series:
        """Whether each fit gave a regular estimate."""
        return (self.status == Status.converged.name).rename("converged")

    def table(self) -> pd.DataFrame:
        """All the results in one table.

        Returns:
            The parameters, their standard errors under names such as `kappa_se`, and `llf`,
            `accuracy`, `status` and `reason`.
        """
        ours = {f"{name}_se": errors for name, errors in self.bse.items()}
        ours |= {name: getattr(self, name) for name in ("llf", "accuracy", "status", "reason")}
        return self.params.assign(**{unclaimed(k, self.params.columns): v for k, v in ours.items()})

    def _cautions(self) -> list[str]:
        is_blank = self.params.isna().all(axis=1) & self.llf.isna()
        notes, failed, edges = [], self.status[is_blank], int(np.sum(~self.converged & ~is_blank))
        if edges:
            notes.append(
                f"{edges} of the {self.status.size} fits end on an edge of the parameters, as "
                "`status` says. A parameter that runs to it has no standard error."
            )
        if failed.size:
            causes = ", ".join(f"{count} {name}" for name, count in failed.value_counts().items())
            notes.append(
                f"{failed.size} of the {self.status.size} fits gave no estimate ({causes}). "
                "Their rows are NaN, and `reason` says why."
            )
        if rough := int((self.accuracy >= ACCURATE).sum()):
            notes.append(
                f"{rough} of the estimates lie over {ACCURATE} standard errors from the exact one, "
                "and no density on offer did better. `accuracy` says how far."
            )
        return notes

    def summary(self) -> Summary:
        """The estimates of up to twelve rows, evenly spread, and what failed.

        Returns:
            A `Summary`, to print or to show in a notebook.
        """
        count = len(self.params)
        rows = np.unique(np.linspace(0, count - 1, _SHOWN).round().astype(int))
        table = with_errors(self.params.iloc[rows], self.bse.iloc[rows])
        if not self.converged.iloc[rows].all():
            table[unclaimed("status", table.columns)] = self.status.iloc[rows].to_numpy()
        facts = {"Fits": f"{self.converged.sum()} converged of {count}"}
        if rows.size < count:
            facts["Shown"] = f"{rows.size} of them, evenly spread"
        return Summary(
            self._title, facts, [table], ["Standard errors are in brackets.", *self._cautions()]
        )


def _labelled(
    found: Found, names: tuple[str, ...], index: pd.Index, model: Diffusion, scope: str
) -> Fits:
    title = f"{name_of(model)} on {scope}" + ", each with its own knots" * lacks_knots(model)
    tables = [pd.DataFrame(values, index, list(names)) for values in (found.params, found.bse)]
    columns = {
        "llf": found.llf,
        "status": found.names,
        "reason": found.reasons,
        "accuracy": found.accuracy,
    }
    llf, status, reason, accuracy = (pd.Series(v, index, name=k) for k, v in columns.items())
    fits = Fits(tables[0], tables[1], llf, status, reason, accuracy, title)
    for note in fits._cautions() + found.cautions(name_of(model)):
        warnings.warn(note, FitWarning, stacklevel=3)
    return fits


def _checked(
    data: Any, dt: Numbers | None, clock: str | None, covariates: Any = None
) -> Dataset | str:
    try:
        return dataset(data, dt, clock, several=True, covariates=covariates)
    except DataError as error:
        return str(error)


def _columns(frame: pd.DataFrame, dt: Numbers | None, clock: str | None) -> list[Dataset | str]:
    """Columns with the same gaps share their timing, which is slow to work out."""
    is_plain = frame.index.is_monotonic_increasing and frame.index.is_unique
    is_plain &= all(isinstance(kind, np.dtype) and kind.kind in "fi" for kind in frame.dtypes)
    if not is_plain or frame.index.dtype.kind not in "iM":
        return [_checked(column, dt, clock) for _, column in frame.items()]
    found: list[Dataset | str] = []
    timings: dict[bytes, Dataset] = {}
    for i, (name, values) in enumerate(zip(frame.columns, frame.to_numpy(float).T, strict=True)):
        gaps = np.isnan(values)
        try:
            if (key := gaps.tobytes()) not in timings:
                timings[key] = dataset(frame.iloc[:, i], dt, clock)
            found.append(timings[key].with_series(values[~gaps], str(name)))
        except DataError as error:
            found.append(str(error))
    return found


def _each_series(
    data: Any, dt: Numbers | None, clock: str | None, covariates: Any
) -> tuple[pd.Index, list[Dataset | str]]:
    if isinstance(data, list | tuple):
        data = dict(enumerate(data))
    if isinstance(data, Mapping):
        return pd.Index(list(data)), [
            _checked(each, dt, clock, covariates) for each in data.values()
        ]
    if np.ndim(data) != 2:
        raise DataError(
            "fit_each needs a DataFrame or an array with a column for each series, or a list or "
            "mapping of series. For one series, use fit."
        )
    frame = data if isinstance(data, pd.DataFrame) else pd.DataFrame(as_numbers(data, "values"))
    if covariates is not None:
        return frame.columns, [_checked(v, dt, clock, covariates) for _, v in frame.items()]
    return frame.columns, _columns(frame, dt, clock)


def _alike(each: list[Dataset | str], request: Candidate) -> list[list[int]]:
    """The places of the series for which `fit` would pose one and the same problem."""
    groups: dict[Hashable, list[int]] = {}
    for i, series in enumerate(each):
        if isinstance(series, Dataset):
            is_table = series.values.ndim > 1
            is_ragged = is_table and bool(np.isnan(series.values).any())
            may_be_named = is_table or not lower(request.template).is_plain
            names = request.names_in(series) if may_be_named else None
            own = i if series.covariates else None  # the model holds them
            groups.setdefault((names, series.table.shape[1], is_ragged, own), []).append(i)
    return list(groups.values())


def _posed(
    each: list[Any], request: Candidate, build_problem: Callable[[Dataset], tuple[Problem, Dataset]]
) -> Iterator[tuple[Problem, dict[int, Dataset]]]:
    """Each problem, with its series by place. One that is refused gives way to the reason."""
    for rows in _alike(each, request):
        problem, taken = None, {}
        for i in rows:
            try:
                if problem is None:
                    problem, first = build_problem(each[i])
                    is_table = each[i].values.ndim > 1
                    order = list(map(each[i].names.index, first.names)) if is_table else [0]
                taken[i] = as_taken(each[i], problem.coordinates.template, order)
            except DataError as error:
                each[i] = str(error)
        if problem and taken:
            yield problem, taken


def fit_each(
    model: Estimable,
    frame: pd.DataFrame | Mapping[Hashable, SeriesLike] | Numbers,
    method: Estimator | None = None,
    *,
    dt: Numbers | None = None,
    fixed: Mapping[str, float] | None = None,
    observed: Measurement | None = None,
    initial: str | None = None,
    clock: str | None = None,
    covariates: Any = None,
) -> Fits:
    """Fit one model to many series at once, each with the result that `fit` would give.

    Args:
        model: A class, for a start from each series, or an instance that gives the start.
        frame: A DataFrame or an array with a column for each series, which may differ in their
            gaps and lengths. Or a list or mapping of anything that `fit` takes.
        method: The estimator, by default maximum likelihood.
        dt: The time between observations, if not what the dates say.
        fixed: Parameters to hold in every fit.
        observed: What is seen of the state, if not the state itself.
        initial: `"stationary"` or `"diffuse"`: how the hidden states start, as in `StateSpace`.
        clock: `"calendar"` or `"trading"`, if not the one that the dates suggest.
        covariates: A DataFrame or a mapping by name, for the fields that `covariate` declares.

    Returns:
        A row for each series. One that cannot be fitted has a status and a reason.

    Example:
        >>> rates = jd.example()
        >>> fits = jd.fit_each(jd.Vasicek, {"early": rates[:"1982"], "late": rates["1983":"2007"]})
        >>> fits.params["sigma"].round(3).to_dict()
        {'early': 0.023, 'late': 0.01}
    """
    with one_job():
        index, each = _each_series(frame, dt, clock, covariates)
        posed = _posed(
            each,
            Candidate.of(model, observed, initial),
            lambda v: build_problem_for(
                v, model, method, fixed, observed, initial, in_stretches=True, trains=True
            ),
        )
        if not (groups := list(posed)):
            raise DataError(
                f"No series can be fitted. {each[0]}" if each else "There is no series."
            )
        names = tuple(dict.fromkeys(k for problem, _ in groups for k in problem.coordinates.names))
        found = Found.blank(len(each), len(names))
        found.reason[:] = [series if isinstance(series, str) else "" for series in each]
        for problem, taken in groups:
            part = fit_stretches(problem, method, Stretches.joined(list(taken.values())), "Series")
            cells = np.ix_(list(taken), list(map(names.index, problem.coordinates.names)))
            for field, values in vars(part).items():
                getattr(found, field)[cells if values.ndim > 1 else list(taken)] = values
    return _labelled(found, names, index, groups[0][0].coordinates.template, "each series")


def rolling(
    model: Estimable,
    series: SeriesLike,
    method: Estimator | None = None,
    *,
    window: int,
    step: int = 1,
    dt: Numbers | None = None,
    fixed: Mapping[str, float] | None = None,
    observed: Measurement | None = None,
    initial: str | None = None,
    clock: str | None = None,
    covariates: Any = None,
) -> Fits:
    """Fit a model to a window that moves along a series, each time as `fit` would.

    Args:
        model: A class, for a start from each window, or an instance that gives the start.
        series: Anything that `fit` takes.
        method: The estimator, by default maximum likelihood.
        window: The number of observations in each fit. Missing values do not count.
        step: The number of observations by which the window moves, from the first one.
        dt: The time between observations, if not what the dates say.
        fixed: Parameters to hold in every fit.
        observed: What is seen of the state, if not the state itself.
        initial: `"stationary"` or `"diffuse"`: how the hidden states start, as in `StateSpace`.
        clock: `"calendar"` or `"trading"`, if not the one that the dates suggest.
        covariates: A DataFrame or a mapping by name, for the fields that `covariate` declares.

    Returns:
        A row for each window, by its last date. `plot.rolling` draws it.

    Example:
        >>> fits = jd.rolling(jd.Vasicek, jd.example()[:"2007"], window=120, step=36)
        >>> fits.params["sigma"].round(3).tolist()
        [0.022, 0.022, 0.021]
    """
    with one_job():
        problem, whole = build_problem_for(
            dataset(series, dt, clock, several=True, covariates=covariates),
            model,
            method,
            fixed,
            observed,
            initial,
            trains=True,
            in_stretches=True,
        )
        window = require_count("window", window, len(whole.labels), least=3)
        stops = np.arange(window, len(whole.labels) + 1, require_count("step", step, 10**9))
        has_origin = has_initial_state(process_of(problem.coordinates.template))  # at t = 0
        own_years = whole.dated and not has_origin
        own_years &= not whole.covariates or reads_time(problem.coordinates.template)
        stretches = Stretches.within(whole, stops - window, stops, own_years=own_years)
        found = fit_stretches(problem, method, stretches, "Windows")
    index = pd.Index(whole.labels[stops - 1], name="date" if whole.dated else "last")
    template, names = problem.coordinates.template, problem.coordinates.names
    return _labelled(found, names, index, template, f"windows of {window} observations")
