"""Monte Carlo studies."""

from __future__ import annotations

import concurrent.futures
import dataclasses
import functools
import math
import os
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxdiff._data.inputs import checked_steps
from jaxdiff._data.schedule import Schedule
from jaxdiff._data.subjects import MOST_SUBJECTS, MOST_VALUES, Subjects, subjects_of
from jaxdiff._estimation.estimator import Estimator
from jaxdiff._estimation.problem import Problem
from jaxdiff._estimation.result import Status
from jaxdiff._fitting.problems import Candidate, Varying, build_problem
from jaxdiff._inference.delta import Derived, Quantity, delta_method
from jaxdiff._inference.replication.checkpoint import Checkpoint, identity
from jaxdiff._inference.replication.chunks import Analysis, Experiment, Results
from jaxdiff._inference.replication.engine import MAX_REPLICATIONS, replicate
from jaxdiff._model import parameters
from jaxdiff._model.checks import check_start, check_values
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.covariates import declared, schedules_in, with_schedules
from jaxdiff._model.diffusion import Diffusion, require_model
from jaxdiff._model.initial import has_initial_state
from jaxdiff._model.knots import require_same_knots
from jaxdiff._model.observed import Direct, Measurement, Noisy, StateSpace
from jaxdiff._model.population import OfShown, as_shown, spread_of
from jaxdiff._model.system import for_width, lower
from jaxdiff._report.summary import Summary, with_errors
from jaxdiff._runtime.errors import FitWarning, ModelError, require_count, require_seed
from jaxdiff._runtime.names import unclaimed
from jaxdiff._runtime.shapes import Numbers
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._simulation.simulate import Simulator, with_covariates_over
from jaxdiff._simulation.subjects import SubjectsSimulator

_Z = 1.959963984540054


def _statistics(valid: pd.DataFrame, name: str, truths: pd.Series) -> dict[str, float]:
    truth = truths[name]
    bse, j_pvalues = (valid[unclaimed(k, truths.index)] for k in (f"{name}_se", "j_pvalue"))
    values, count = valid[name], len(valid)
    errors, root = values - truth, math.sqrt(count) or math.nan
    sd, rmse = values.std(), math.sqrt((errors**2).mean())
    coverage = (errors.abs() <= _Z * bse).where(errors.notna()).astype(float).mean()
    rejection = (j_pvalues.dropna() < 0.05).mean()
    return {
        "true": truth,
        "mean": values.mean(),
        "bias": errors.mean(),
        "sd": sd,
        "rmse": rmse,
        "coverage": coverage,
        "j_rejection": rejection,
        "valid": count,
        "bias_mcse": sd / root,
        "sd_mcse": ((values - values.mean()) ** 2).std() / (2 * sd * root) if sd else 0.0,
        "rmse_mcse": (errors**2).std() / (2 * rmse * root) if rmse else 0.0,
        "coverage_mcse": math.sqrt(coverage * (1 - coverage)) / root,
        "j_rejection_mcse": math.sqrt(rejection * (1 - rejection)) / root,
    }


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Study:
    """The result of `study`.

    Attributes:
        estimates: Every replication, failed ones too, by (method, replication): each parameter,
            its standard error (`kappa_se`), the J test (`j`, `j_pvalue`) and the `status`. Where
            a parameter has one of these names, ours takes an underscore, as in `status_`.
        truth: The true value of each parameter; NaN where the true model has none of that name.

    Example:
        >>> truth = jd.Vasicek(2.0, 0.06, 0.02)
        >>> study = jd.study(truth, jd.MLE(), n=200, dt=1 / 12, replications=64)
        >>> print(study.table().loc[("MLE()", "kappa"), "bias"] > 0)
        True
    """

    estimates: pd.DataFrame
    truth: pd.Series

    def __repr__(self) -> str:
        return repr(self.summary())

    def table(self) -> pd.DataFrame:
        """Statistics of the valid fits by (method, parameter), with their Monte Carlo errors.

        `coverage` is that of 95% Wald intervals, and `j_rejection` the J test's rate at 5%.

        Returns:
            The columns `true`, `mean`, `bias`, `sd`, `rmse`, `coverage`, `j_rejection` and `valid`,
            and under names such as `bias_mcse` their Monte Carlo errors.
        """
        status = unclaimed("status", self.truth.index)
        rows = {
            (method, name): _statistics(fits[fits[status] == "converged"], name, self.truth)
            for method, fits in self.estimates.groupby(level="method", sort=False)
            for name in self.truth.index
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["method", "parameter"])

    def _failures(self) -> list[str]:
        notes, column = [], self.estimates[unclaimed("status", self.truth.index)]
        for method, statuses in column.groupby(level="method", sort=False):
            counts = statuses[statuses != "converged"].value_counts()
            if counts.sum():
                causes = ", ".join(f"{count} {status}" for status, count in counts.items())
                notes.append(
                    f"{counts.sum()} of the {statuses.size} fits by {method} failed ({causes}). "
                    "The table leaves them out, and `estimates` keeps them."
                )
        return notes

    def summary(self) -> Summary:
        """The main columns of the table, and what failed.

        Returns:
            A `Summary`, to print or to show in a notebook.
        """
        table = self.table().drop(
            columns=["sd_mcse", "rmse_mcse", "coverage_mcse", "j_rejection_mcse"]
        )
        table.index = pd.Index([f"{method} {name}" for method, name in table.index])
        count = self.estimates.index.get_level_values("replication").nunique()
        title = f"Monte Carlo study with {count} replications"
        bias = with_errors(table[["bias"]], table[["bias_mcse"]])["bias"]
        cells = {"true": table["true"].map("{:.4g}".format, na_action="ignore"), "bias": bias}
        cells["std. deviation"] = table["sd"].map("{:.3g}".format, na_action="ignore")
        cells["RMS error"] = table["rmse"].map("{:.3g}".format, na_action="ignore")
        for heading, column in ("coverage", "coverage"), ("J rejects", "j_rejection"):
            cells[heading] = table[column].map("{:.1%}".format, na_action="ignore")
        printed = pd.DataFrame(cells | {"valid fits": table["valid"]})
        key = "The bias has its Monte Carlo error in brackets. Coverage is that of 95% intervals."
        tables, shown = ([each.dropna(axis=1, how="all")] for each in (table, printed))
        return Summary(title, {}, tables, [key, *self._failures()], shown)


@compiled
def _derive(
    function: Quantity, coordinates: Coordinates, vectors: Array, covariances: Array
) -> Derived:
    return jax.vmap(functools.partial(delta_method, function, coordinates))(vectors, covariances)


def _frame(
    problem: Problem, results: Results, k: int, derived: Mapping[str, Quantity]
) -> pd.DataFrame:
    from scipy.special import chdtrc

    vectors, covariances = results[f"{k}.params"], results[f"{k}.covariance"]
    names = problem.coordinates.names
    values = {name: vectors[:, i] for i, name in enumerate(names)}
    variances = {name: covariances[:, i, i] for i, name in enumerate(names)}
    for name, function in derived.items():
        each = _derive(OfShown(function), problem.coordinates, vectors, covariances)
        values[name], variances[name] = np.ravel(each.value), np.ravel(each.variance)
    ours = {f"{name}_se": np.sqrt(np.abs(variance)) for name, variance in variances.items()}
    ours["j"] = results[f"{k}.j"] if problem.spare_conditions else np.full(len(vectors), np.nan)
    ours["j_pvalue"] = chdtrc(problem.spare_conditions, ours["j"])
    ours["status"] = np.array([status.name for status in Status])[results[f"{k}.status"]]
    return pd.DataFrame(values | {unclaimed(name, values): v for name, v in ours.items()})


def _true_values(truth: Diffusion, problem: Problem, derived: Mapping[str, Quantity]) -> pd.Series:
    known = parameters.values(truth)
    values = {name: float(known.get(name, math.nan)) for name in problem.coordinates.names}
    for name, function in derived.items():
        if name in values:
            raise ModelError(f"The name {name!r} is taken. Choose another for the derived value.")
        try:
            if jax.eval_shape(lambda f=function: f(as_shown(problem.coordinates.template))).shape:
                raise TypeError("it returns an array")
        except (TypeError, AttributeError) as error:
            raise ModelError(
                f"derived[{name!r}] must be a JAX function from the model to a number: {error}"
            ) from error
        try:
            values[name] = float(function(as_shown(truth)))
        except AttributeError:  # the wrong model has a parameter that the true one lacks
            values[name] = math.nan
    return pd.Series(values)


def _blank_subjects(
    one: Simulator, count: int | None, random: Any, separate: Any
) -> Subjects | None:
    if not isinstance(random, Mapping | None) or (count is None and (random or separate)):
        raise ModelError(
            "A study of subjects needs their number, and any true spreads: "
            'subjects=20, random={"theta": 0.01}.'
        )
    if count is None:
        return None
    count = require_count("subjects", count, min(MOST_SUBJECTS, MOST_VALUES // one.n))
    index = pd.MultiIndex.from_product([range(count), one.timing().times])
    return subjects_of(pd.Series(np.arange(len(index), dtype=float), index), None, None, None)


def _among(data: Subjects, model: Diffusion, varying: Varying, initial: str | None = None) -> Any:
    """All subjects have the same covariates."""
    each = {k: Schedule.joined([v] * len(data.subjects)) for k, v in schedules_in(model).items()}
    return varying.among(data, with_schedules(model, each), initial)


def study(
    truth: Diffusion,
    methods: Mapping[str, Estimator] | Estimator,
    *,
    n: int,
    dt: Numbers,
    replications: int = 512,
    seed: int = 0,
    model: Diffusion | type[Diffusion] | None = None,
    fixed: Mapping[str, float] | None = None,
    derived: Mapping[str, Quantity] | None = None,
    executor: concurrent.futures.Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    x0: Numbers | None = None,
    scheme: str | None = None,
    substeps: int | None = None,
    chunk: int | None = None,
    observed: Measurement | None = None,
    initial: str | None = None,
    covariates: Any = None,
    subjects: int | None = None,
    random: Mapping[str, float] | None = None,
    separate: Iterable[str] = (),
) -> Study:
    """Simulate a model many times, and apply several estimators to the same paths.

    Args:
        truth: The model that makes the data.
        methods: The estimators, by name.
        n: The number of steps in each path.
        dt: Their length.
        replications: The number of paths.
        seed: With its number, this alone decides a replication.
        model: What to fit, if not the true model's class.
        fixed: Parameters to hold in the fits.
        derived: Functions of the model to report as well, by name.
        executor: Runs the chunks elsewhere, such as Dask's `client.get_executor()`.
        checkpoint: A folder for finished chunks, from which the study resumes or grows.
        x0: The start of each path, by default a draw from the stationary law.
        scheme: How to simulate, as in `simulate`.
        substeps: How many parts a scheme cuts each step into.
        chunk: How many replications run at once. It changes the speed and the memory only.
        observed: What is seen of the truth, and how the fits take it. For fits that ignore it, give
            a `StateSpace` as the truth and a plain `model`. They estimate a noise, though its true
            value is given here. To hold it, put it in `fixed` too.
        initial: `"stationary"` or `"diffuse"`: how the hidden states start, as in `StateSpace`.
        covariates: The same in every replication, with a row for each of the n + 1 dates.
        subjects: How many paths each replication pools, if not one.
        random: The true spread of each parameter that is random across them, such as
            `{"theta": 0.01}`. The fits estimate it, unless they take that parameter as separate.
            Paths that start from their stationary laws are fitted with `initial="stationary"`.
        separate: The parameters of which the fits give each subject its own.

    Returns:
        Every replication's estimates, and a table of their bias, spread and coverage.

    Example:
        >>> truth = jd.Vasicek(2.0, 0.06, 0.02)
        >>> study = jd.study(truth, jd.MLE(), n=200, dt=1 / 12, replications=64)
        >>> study.estimates.shape
        (64, 9)
    """
    require_model(truth, composite=True)
    truth = truth if observed is None else StateSpace(truth, observed)
    if isinstance(seen := lower(truth).observed, Direct):
        truth = for_width(truth, len(seen.places(lower(truth).process)))
    simulator = Simulator.of(truth, n, checked_steps(dt), x0, 0.0, scheme, substeps, covariates)
    check_values(truth)
    check_start(truth, x0)
    methods = {repr(methods): methods} if isinstance(methods, Estimator) else methods
    if not isinstance(methods, Mapping) or not methods:
        raise ModelError('methods must name one estimator or more, as {"MLE": jaxdiff.MLE()} does.')
    if isinstance(observed, Noisy) and "noise" not in observed.given():
        raise ModelError("A study needs the true noise, as in Noisy(0.002). Its fits estimate it.")
    system = lower(truth)
    if random and x0 is None and model is None and not has_initial_state(system.process):
        initial = initial or ("stationary" if system.is_plain or system.observed else None)
    request = (
        Candidate.of(parameters.neutral(truth), None, initial)
        if model is None
        else Candidate.of(model, observed, initial)
    )
    require_same_knots(request.template, truth)
    if covariates is not None and declared(request.template):
        fitted = with_covariates_over(request.template, covariates, simulator.n, simulator.dt)
        request = request._replace(template=fitted)
    width = math.prod(Experiment(simulator, [], 0).series_shape)
    varying = Varying(separate, [name for name in random or () if name not in separate])
    if (data := _blank_subjects(simulator, subjects, random, separate)) is not None:
        truth = _among(data, simulator.model, Varying(random=random))
        truth = parameters.replace(truth, {spread_of(k): v for k, v in (random or {}).items()})
        check_values(truth)
        starts = None if x0 is None else np.broadcast_to(x0, (truth.count, *np.shape(x0)))
        simulator = SubjectsSimulator.like(truth, data, simulator, starts)

    def posed(method: Estimator) -> Problem:
        own = request._replace(given=(), has_subjects=data is not None).for_columns(
            None, width, getattr(method, "density", None)
        )[0]
        own = (
            own
            if data is None
            else own._replace(template=_among(data, own.template, varying, initial))
        )
        return build_problem(own, method, fixed)

    problems = list(map(posed, methods.values()))
    if model is None:
        problems = [dataclasses.replace(problem, automatic=True) for problem in problems]
    check_values(problems[0].coordinates.template, jointly=False)
    true_values = _true_values(truth, problems[0], derived or {})
    experiment = Experiment(simulator, list(map(Analysis, problems)), require_seed(seed))
    replications = require_count("replications", replications, MAX_REPLICATIONS)

    results = replicate(
        experiment,
        replications,
        chunk=None if chunk is None else require_count("chunk", chunk, 10**5),
        executor=executor,
        checkpoint=None
        if checkpoint is None
        else Checkpoint(checkpoint, identity(experiment, dict(methods))),
    )
    frames = [_frame(problem, results, k, derived or {}) for k, problem in enumerate(problems)]
    result = Study(
        pd.concat(frames, keys=list(methods), names=["method", "replication"]), true_values
    )
    for note in result._failures():
        warnings.warn(note, FitWarning, stacklevel=2)
    return result
