"""Run an experiment's chunks, here or on an executor, and gather them in order."""

import concurrent.futures
from collections.abc import Iterator

import numpy as np

from jaxdiff._inference.replication.checkpoint import Checkpoint
from jaxdiff._inference.replication.chunks import Experiment, Results, run_chunk
from jaxdiff._inference.replication.shipment import Shipment, require_usable, run_shipped
from jaxdiff._runtime.progress import progress_bar
from jaxdiff._runtime.tracing.fingerprint import one_job

MAX_REPLICATIONS = 10**7


def _finished(
    experiment: Experiment,
    chunks: list[np.ndarray],
    size: int,
    executor: concurrent.futures.Executor | None,
) -> Iterator[Results]:
    if executor is None:
        yield from (run_chunk(experiment, indices, size, len(chunks)) for indices in chunks)
        return
    require_usable(executor)
    shipment = Shipment(experiment)
    futures = [
        executor.submit(run_shipped, shipment, indices, size, len(chunks)) for indices in chunks
    ]
    try:
        yield from (future.result() for future in concurrent.futures.as_completed(futures))
    finally:
        for future in futures:
            future.cancel()


@one_job()
def replicate(
    experiment: Experiment,
    replications: int,
    *,
    chunk: int | None = None,
    executor: concurrent.futures.Executor | None = None,
    checkpoint: Checkpoint | None = None,
) -> Results:
    """Replication i depends on the seed and on i, and not on how the work is divided."""
    done = checkpoint.load() if checkpoint else []
    missing = np.arange(replications)
    if done:
        missing = np.setdiff1d(missing, np.concatenate([each["index"] for each in done]))
    # Larger chunks leave the processor's cache, and wait longer for their slowest fit.
    size = chunk or min(max(2**17 // experiment.simulator.n, 1), 64, replications)
    chunks = [missing[i : i + size] for i in range(0, missing.size, size)]
    with progress_bar("Replications", replications, replications - missing.size) as advance:
        for results in _finished(experiment, chunks, size, executor):
            if checkpoint:
                checkpoint.save(results)
            done.append(results)
            advance(results["index"].size)
    rows = np.unique(np.concatenate([each["index"] for each in done]), return_index=True)[1]
    return {
        key: np.concatenate([each[key] for each in done])[rows[:replications]] for key in done[0]
    }
