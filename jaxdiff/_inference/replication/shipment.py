"""An experiment on its way to a worker, and the worker's check that it has arrived whole."""

import concurrent.futures
import functools
import importlib.metadata
import os
import pickle
import threading

import jax
import numpy as np

from jaxdiff._inference.replication import pickling
from jaxdiff._inference.replication.chunks import Experiment, Results, run_chunk
from jaxdiff._runtime.errors import ModelError

_FORKED = (
    "A process pool that forks would hang, since JAX runs threads. Create it with "
    'mp_context=multiprocessing.get_context("spawn"), under if __name__ == "__main__":'
)
_senders: set[int] = set()  # a forked worker inherits its parent's number here
_unpacking = threading.Lock()


def _version() -> str:
    return importlib.metadata.version("jaxdiff")


def require_usable(executor: object) -> None:
    # A Dask client can submit too, but its futures are of another kind.
    if not hasattr(executor, "submit") or hasattr(executor, "get_executor"):
        raise ModelError(
            f"Expected an executor, such as Dask's client.get_executor(), not {executor!r:.60}."
        )
    is_pool = isinstance(executor, concurrent.futures.ProcessPoolExecutor)
    if is_pool and vars(executor)["_mp_context"].get_start_method() == "fork":
        raise ModelError(_FORKED)


@functools.lru_cache(maxsize=2)  # the same classes for every chunk, so that they compile once
def _unpack(packed: bytes, version: str) -> Experiment:
    if version != _version():
        raise ModelError(f"A worker has jaxdiff {_version()}. Install {version} there, as here.")
    try:
        experiment, fingerprints = pickle.loads(packed)
    except (ImportError, AttributeError) as error:
        raise ModelError(
            f"A worker cannot load the model: {error}. Install its module on the workers, or "
            "define the model in the script itself."
        ) from error
    for theirs, ours in zip(fingerprints, experiment.fingerprints(), strict=True):
        if len(theirs) != len(ours) or not np.allclose(ours, theirs, rtol=1e-9, atol=0):
            raise ModelError(
                "A worker's copy of the model computes other values than yours. It must have "
                "another version of a module or a file that the model uses: update or restart it."
            )
    return experiment


class Shipment:
    """It is packed only if an executor pickles it, which a pool of threads does not."""

    def __init__(self, experiment: Experiment) -> None:
        self._here: Experiment | None = experiment
        self._packed: tuple[bytes, str] | None = None
        _senders.add(os.getpid())

    def __getstate__(self) -> dict[str, object]:
        if self._packed is None and self._here is not None:
            content = jax.device_get(self._here), self._here.fingerprints()
            try:
                self._packed = pickling.dumps(content), _version()
            except (TypeError, pickle.PicklingError) as error:
                raise ModelError(
                    f"The model or the method cannot be sent to a worker: {error}. Keep open "
                    "files, locks and the like out of what it reads."
                ) from error
        return {"_here": None, "_packed": self._packed}

    def open(self) -> Experiment:
        if self._here is not None:
            return self._here
        if _senders - {os.getpid()}:
            raise ModelError(_FORKED)
        assert self._packed
        with _unpacking:
            return _unpack(*self._packed)


def run_shipped(shipment: Shipment, indices: np.ndarray, size: int, chunks: int) -> Results:
    return run_chunk(shipment.open(), indices, size, chunks)
