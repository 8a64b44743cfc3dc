"""One chunk of replications, under `jit` and `vmap`, on every device."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Float, Int

from jaxdiff._data.observations import Observations, with_values
from jaxdiff._estimation.problem import Problem
from jaxdiff._inference.replication.fingerprints import fingerprint
from jaxdiff._model.system import lower
from jaxdiff._runtime.shapes import Count, Data, Floats
from jaxdiff._runtime.tracing.batching import each_row
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._runtime.tracing.fingerprint import once_a_job, one_job
from jaxdiff._runtime.tracing.precision import as_float
from jaxdiff._simulation.simulate import Simulator, require_start

Results = dict[str, np.ndarray]  # one row per replication; "index" says which


class Analysis(eqx.Module):
    """What to compute from one simulated series. By default, an estimate."""

    problem: Problem

    def __call__(self, data: Data) -> dict[str, Floats]:
        result = self.problem.solve(data)
        return {
            "params": self.problem.coordinates.vector(result.model),
            "covariance": result.covariance,
            "status": result.status,
            "j": result.j_statistic,
        }


class Experiment(eqx.Module):
    simulator: Simulator
    analyses: list[Analysis]
    seed: int = eqx.field(static=True)

    @property
    def series_shape(self) -> tuple[int, ...]:
        if lower(self.simulator.model).is_plain:
            return ()
        shape = functools.partial(eqx.filter_eval_shape, self.simulator, jax.random.key(0))
        return once_a_job(("series", id(self)), shape).shape[1:]

    def fingerprints(self) -> tuple[list[float], list[float]]:
        """Of the true model and of the fitted one."""
        problem = self.analyses[0].problem
        coordinates, fitted = problem.coordinates, problem.coordinates.template
        if problem.automatic:  # a template's round values could hide an edit, as x^γ at γ = 1 does
            fitted = coordinates.model(as_float(0.23 + 0.17 * np.arange(len(coordinates.names))))
        return fingerprint(self.simulator.model), fingerprint(fitted)


def _over_devices(function: Callable[[Array], Any], batch: Array, in_turn: bool = False) -> Any:
    """Each device loops on its own share, and waits for no other."""
    mapped = functools.partial(each_row, function, in_turn=in_turn)
    if jax.local_device_count() == 1:
        return mapped(batch)
    mesh, split = Mesh(np.array(jax.local_devices()), ("rows",)), PartitionSpec("rows")
    return jax.shard_map(mapped, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)(batch)


# Two programs, so that studies of other models or other estimators share one of them.
def simulate_chunk(
    simulator: Simulator, seed: Count, indices: Int[Array, " chunk"]
) -> Float[Array, "chunk dates"]:
    key = jax.random.key(seed)
    return _over_devices(lambda i: simulator(jax.random.fold_in(key, i)), indices)


def analyse_chunk(
    analysis: Analysis, paths: Float[Array, "chunk dates"], timing: Observations
) -> dict[str, Floats]:
    def data(path: Array) -> Data:
        return analysis.problem.data(with_values(timing, path))

    in_turn = analysis.problem.is_costly(data(paths[0]))
    return _over_devices(lambda path: analysis(data(path)), paths, in_turn)


_OPTIMISE_AFTER = 20  # chunks
_simulate_chunk = compiled(simulate_chunk, optimise_after=_OPTIMISE_AFTER)
_analyse_chunk = compiled(analyse_chunk, optimise_after=_OPTIMISE_AFTER)


def _prepare(experiment: Experiment, indices: np.ndarray, chunks: int) -> None:
    simulator, timing = experiment.simulator, experiment.simulator.timing()
    _simulate_chunk.prepare(simulator, np.asarray(experiment.seed), indices, runs=chunks)
    shapes = np.empty((indices.size, *timing.values.shape, *experiment.series_shape)), timing
    for analysis in experiment.analyses:
        _analyse_chunk.prepare(simulator.retimed(analysis), *shapes, runs=chunks)


@one_job()
def run_chunk(experiment: Experiment, indices: np.ndarray, size: int, chunks: int) -> Results:
    """The results of analysis k are under "k.name". Short chunks are padded, to compile once."""
    size += -size % jax.local_device_count()
    padded = np.pad(indices, (0, size - indices.size), mode="edge")
    _prepare(experiment, padded, chunks)
    simulator = experiment.simulator
    paths = _simulate_chunk(simulator, np.asarray(experiment.seed), padded)
    timing = simulator.timing()
    require_start(simulator, np.asarray(paths)[:, 0])
    results = {"index": indices}
    for k, analysis in enumerate(experiment.analyses):
        for name, values in _analyse_chunk(simulator.retimed(analysis), paths, timing).items():
            results[f"{k}.{name}"] = np.asarray(values)[: indices.size]
    return results
