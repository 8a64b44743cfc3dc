"""One problem on many stretches of data, side by side, with the answers that `fit` would give."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff._data.dataset import Dataset, require_movement
from jaxdiff._data.observations import SAME_LENGTH, Observations
from jaxdiff._estimation.estimator import Estimator
from jaxdiff._estimation.problem import Problem
from jaxdiff._estimation.result import Status, details
from jaxdiff._filters.choice import reference_density, successor, values_in_a_batch
from jaxdiff._fitting.data_checks import check_data, check_request
from jaxdiff._fitting.outcome import Outcome
from jaxdiff._fitting.refinement import (
    falls_back_to_mle,
    fit_as_asked,
    leaves_density_open,
    may_need_restarts,
)
from jaxdiff._inference.delta import ACCURATE, correction
from jaxdiff._model.covariates import schedules_in
from jaxdiff._model.knots import lacks_knots
from jaxdiff._model.networks import network_names, weights_of
from jaxdiff._numerics.interval import Magnitude
from jaxdiff._report.caution import texts
from jaxdiff._runtime.errors import DataError, ModelError
from jaxdiff._runtime.progress import progress_bar
from jaxdiff._runtime.shapes import Data, Floats
from jaxdiff._runtime.tracing.batching import each_row
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._transitions.density import Density, is_quasi, likelihood_of

_REFUSED = -1  # in place of a status, and so the last of any list of them
_OPTIMISE_AFTER = 24  # chunks


class Stretches(NamedTuple):
    """Parts of one long series. Many series are laid end to end to make one."""

    whole: Observations
    firsts: np.ndarray
    dates: np.ndarray  # how many each has
    origins: np.ndarray  # of each one's time
    dataset: Callable[[int], Dataset]

    @classmethod
    def within(
        cls, series: Dataset, firsts: np.ndarray, stops: np.ndarray, *, own_years: bool = False
    ) -> "Stretches":
        """With `own_years`, time counts from each one's first year, as it would if cut out."""
        origins = np.floor(np.asarray(series.observations.times)[firsts] + 1e-9) * own_years
        return cls(
            series.observations,
            firsts,
            stops - firsts,
            origins,
            lambda i: series.between(firsts[i], stops[i], origins[i]),
        )

    @classmethod
    def joined(cls, parts: Sequence[Dataset]) -> "Stretches":
        each = [part.observations for part in parts]
        dates = np.array([len(p.labels) for p in parts])
        steps = [
            np.resize(v.dt, n) if v.dt.ndim else np.full(n, v.dt)
            for v, n in zip(each, dates, strict=True)
        ]
        values, times = (
            np.concatenate([getattr(v, name) for v in each]) for name in ("values", "times")
        )
        is_even = not any(v.dt.ndim or v.dt != each[0].dt for v in each)
        whole = Observations(
            values, each[0].dt if is_even else np.concatenate(steps)[:-1], times=times
        )
        return cls(whole, np.cumsum(dates) - dates, dates, 0.0 * dates, parts.__getitem__)

    def are_even(self) -> np.ndarray:
        """Whether each one's steps are equal, which opens the fast routes."""
        steps = np.asarray(self.whole.dt)
        if not steps.ndim:
            return np.ones(self.firsts.size, bool)
        changes = np.cumsum(np.append(0, np.abs(np.diff(steps)) > SAME_LENGTH * steps[1:]))
        return changes[self.firsts + self.dates - 2] == changes[self.firsts]


def _has_estimate(result: dict[str, Any]) -> np.ndarray:
    return (result["status"] == Status.converged) | result["is_on_edge"]


@dataclasses.dataclass
class Found:
    """A row for each stretch, which is NaN unless its fit converged or ended on an edge."""

    params: np.ndarray
    bse: np.ndarray
    llf: np.ndarray
    accuracy: np.ndarray
    status: np.ndarray
    density: np.ndarray
    reason: np.ndarray  # where there is more to say than the status does
    caution: np.ndarray  # of an estimate, where `accuracy` cannot tell
    weights: np.ndarray  # of a model's networks

    @classmethod
    def blank(cls, count: int, free: int) -> "Found":
        return cls(
            params=np.full((count, free), np.nan),
            bse=np.full((count, free), np.nan),
            llf=np.full(count, np.nan),
            accuracy=np.full(count, np.nan),
            status=np.full(count, _REFUSED),
            density=np.full(count, None),
            reason=np.full(count, "", object),
            caution=np.full(count, "", object),
            weights=np.full(count, None),
        )

    @property
    def has_estimate(self) -> np.ndarray:
        return ~np.isnan(self.params).any(axis=1) if self.params.size else ~np.isnan(self.llf)

    @property
    def names(self) -> np.ndarray:
        """Of the statuses."""
        return np.array([*(status.name for status in Status), "refused"], object)[self.status]

    @property
    def reasons(self) -> np.ndarray:
        """Why each has no estimate; empty where it has one."""
        remedies = np.array(["", *(status.remedy for status in list(Status)[1:]), ""], object)
        return np.where(self.reason == "", remedies[self.status], self.reason)

    def cautions(self, name: str) -> list[str]:
        said = self.caution[self.caution != ""]
        return [
            f"{said.size} of the fits of {name} have a caution. The first: {v}" for v in said[:1]
        ]

    def enter_batch(
        self,
        rows: np.ndarray,
        result: dict[str, Any],
        density: Density | None,
        accuracy: np.ndarray,
    ) -> None:
        self.status[rows] = result["status"]
        self.density[rows] = density
        self.accuracy[rows] = accuracy
        valid = _has_estimate(result)
        for name in "params", "bse", "llf":
            getattr(self, name)[rows[valid]] = result[name][valid]

    def enter(self, row: int, fit: Outcome) -> None:
        self.status[row], self.density[row] = fit.status, fit.problem.density
        if fit.has_estimate:
            self.params[row], self.bse[row], self.llf[row] = fit.params, fit.bse, fit.estimate.llf
            self.weights[row] = weights_of(fit.estimate.model)
            is_measured = fit.density_was_open or not fit.is_approximate
            self.accuracy[row] = fit.accuracy if is_measured else math.nan
            if self.weights[row]:
                self.caution[row] = " ".join(texts(v for v in fit.cautions() if v.warns))
        if not fit.converged:
            self.reason[row] = fit.failure


@functools.partial(compiled, optimise_after=_OPTIMISE_AFTER)
def _solve_chunk(problem: Problem, better: Density | None, batch: Data) -> dict[str, Floats]:
    def one(data: Data) -> dict[str, Floats]:
        result, coordinates = problem.solve(data), problem.coordinates
        vector = coordinates.vector(result.model)
        covariance, bread, is_on_edge, lost = details(result)
        errors = jnp.where(lost, jnp.nan, jnp.sqrt(jnp.diagonal(covariance)))
        found = {"params": vector, "bse": errors, "llf": result.llf, "status": result.status}
        found["is_on_edge"] = is_on_edge
        if better is None:
            return found
        estimate = vector, covariance, result.llf, bread
        measured = correction(
            likelihood_of(coordinates.template, better, data), coordinates, *estimate
        )
        move = jnp.asarray(measured.move)
        if problem.density and is_quasi(problem.density, coordinates.template):
            move = jnp.where(measured.resolved, move, jnp.nan)  # a lost grid says nothing
        return found | {"move": move, "change": jnp.asarray(measured.change)}

    shared: dict[str, Any] = {"lengths": batch.lengths} | (
        {} if batch.dt.ndim else {"dt": batch.dt}
    )
    rows = batch._replace(**dict.fromkeys(shared))
    return each_row(lambda row: one(row._replace(**shared)), rows, in_turn=problem.is_costly(batch))


def _groups(stretches: Stretches, rows: np.ndarray) -> Iterator[tuple[np.ndarray, bool]]:
    """Those that share a program: of a similar length, and with even steps or not."""
    kinds = 2 * np.floor(np.log(stretches.dates[rows].max() / stretches.dates[rows]) / np.log(16))
    kinds += stretches.are_even()[rows]
    yield from ((rows[kinds == kind], bool(kind % 2)) for kind in np.unique(kinds))


def _in_chunks(
    problem: Problem, better: Density | None, stretches: Stretches, rows: np.ndarray
) -> Iterator[tuple[np.ndarray, dict[str, Any]]]:
    whole = stretches.whole
    room = values_in_a_batch(problem.coordinates.template, problem.density) // whole.values[0].size
    data = jax.device_get(problem.data(whole, len(whole.values)))

    def chunk(some: np.ndarray, size: int, length: int, is_even: bool) -> Data:
        some = np.resize(some, size)
        batch = data.windows(stretches.firsts[some], stretches.dates[some], length)
        if is_even and batch.dt.ndim:
            batch = batch._replace(dt=batch.dt[:, 0], lengths=None)
        return batch.later(-stretches.origins[some, None])

    for group, is_even in _groups(stretches, rows):
        longest = int(stretches.dates[group].max())
        length = longest + -longest % 2 ** max(longest.bit_length() - 5, 0)
        size = int(np.clip(room // length, 1, 32))  # more would wait long for the slowest
        parts = [group[i : i + size] for i in range(0, group.size, size)]
        batches = (chunk(part, size, length, is_even) for part in parts)
        results = _solve_chunk.each((problem, better), batches, runs=len(parts))
        for part, result in zip(parts, results, strict=True):
            yield part, {name: values[: part.size] for name, values in result.items()}


@dataclasses.dataclass
class _Run:
    problem: Problem
    method: Estimator | None  # as the user gave it
    stretches: Stretches
    found: Found
    advance: Callable[[int], None]

    def alone(self, rows: np.ndarray) -> None:
        for row in rows:
            try:
                series = self.stretches.dataset(row)
                self.found.enter(row, fit_as_asked(self.problem, series, self.method))
            except (DataError, ModelError) as error:
                self.found.reason[row] = str(error)
            self.advance(1)

    def _are_settled(self, problem: Problem, result: dict[str, Any]) -> np.ndarray:
        """Whether `fit` would stop here. In doubt they are not, and `fit` itself decides."""
        status = result["status"]
        converged = status == Status.converged
        if "move" in result:
            fades = (status == Status.no_mean_reversion) | result["is_on_edge"]
            fades &= (result["change"] < ACCURATE) & ~(
                result["is_on_edge"] & (result["move"] >= ACCURATE)
            )
            return (
                converged & (result["move"] < ACCURATE) | fades | (status == Status.negative_slope)
            )
        if self.method is None and falls_back_to_mle(problem):
            return converged
        if may_need_restarts(problem):  # which a stall or a noise of zero sets `fit` looking for
            return converged & np.all(result["params"] != 0, axis=1)
        return status != Status.unresolved

    def together(self, problem: Problem, rows: np.ndarray) -> None:
        model, density = problem.coordinates.template, problem.density
        # A batch shares its model, and so the times of its covariates, and its knots.
        is_apart = schedules_in(model) and (self.stretches.origins.any() or rows.size == 1)
        if (
            is_apart
            or network_names(model)
            or lacks_knots(model)
            or not rows.size
            or not values_in_a_batch(model, density)
        ):
            self.alone(rows)
            return
        better = reference_density(model, density) if density else None
        is_exact = density is not None and better is None
        better = better if leaves_density_open(self.method) else None
        distances = np.full(self.found.status.size, np.nan)  # from the exact estimate
        is_open, is_regular = np.zeros((2, self.found.status.size), bool)
        for part, result in _in_chunks(problem, better, self.stretches, rows):
            moves = result.get("move", 0.0 if is_exact else np.nan)
            distances[part] = np.where(_has_estimate(result), moves, np.nan)
            settled = self._are_settled(problem, result)
            is_open[part], is_regular[part] = ~settled, result["status"] == Status.converged
            kept = {name: values[settled] for name, values in result.items()}
            self.found.enter_batch(part[settled], kept, density, distances[part[settled]])
            self.advance(int(settled.sum()))
        if density and better:
            near = np.flatnonzero(is_open & is_regular & ~np.isnan(distances))
            rising = [i for i in near if successor(model, density, better, distances[i]) is better]
            is_open[rising] = False
            self.together(problem.with_density(better), np.array(rising, int))
        self.alone(np.flatnonzero(is_open))


def _refusal(problem: Problem, series: Dataset) -> str:
    try:
        for name, column in zip(series.names, series.table.T, strict=True):
            require_movement(column, series.labels, f" {name!r}" * (series.values.ndim > 1))
        check_request(problem, series)
    except DataError as error:
        return str(error)
    return ""


def _suspects(problem: Problem, stretches: Stretches) -> np.ndarray:
    """The stretches that a fit might refuse. Checking each would take longer than fitting it."""
    whole, model = stretches.whole, problem.coordinates.template
    series = Dataset(whole, np.arange(len(whole.values)), 1.0)
    try:
        check_data(model, series)
    except DataError:
        return np.arange(stretches.firsts.size)
    moves = np.cumsum(np.append(0, np.any(np.diff(series.table, axis=0) != 0, axis=1)))
    is_still = moves[stretches.firsts + stretches.dates - 1] == moves[stretches.firsts]
    seen = np.cumsum(np.pad(~np.isnan(series.table), ((1, 0), (0, 0))), axis=0)
    is_blank = np.any(seen[stretches.firsts + stretches.dates] == seen[stretches.firsts], axis=1)
    return np.flatnonzero(is_still | is_blank | (stretches.dates <= problem.conditions + 1))


def fit_stretches(
    problem: Problem, method: Estimator | None, stretches: Stretches, label: str
) -> Found:
    """One that cannot be fitted gets a status or a reason, and stops nothing."""
    found = Found.blank(stretches.firsts.size, len(problem.coordinates.names))
    for row in _suspects(problem, stretches):
        found.reason[row] = _refusal(problem, stretches.dataset(row))
    rows = np.flatnonzero(found.reason == "")
    with progress_bar(label, found.status.size, found.status.size - rows.size) as advance:
        _Run(problem, method, stretches, found, advance).together(problem, rows)
    is_noise = np.array([isinstance(b, Magnitude) for b in problem.coordinates.bounds], bool)
    found.bse[(found.params == 0) & is_noise] = np.nan  # as in a single fit
    return found
