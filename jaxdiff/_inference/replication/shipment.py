"""An experiment on its way to a worker, and the worker's check that it has arrived whole.

cloudpickle rebuilds a class from a script by creating it empty and then setting its attributes.
Equinox fixes the fields when a class is created, so such a copy has lost them. Here the class is
created with its fields, and only its methods come afterwards, since they may refer to the class.
"""

import abc
import concurrent.futures
import dataclasses
import functools
import importlib.metadata
import inspect
import io
import os
import pickle
import threading
from typing import Any

import cloudpickle
import equinox as eqx
import jax
import numpy as np

from jaxdiff._inference.replication.chunks import Experiment, Results, run_chunk
from jaxdiff._runtime.errors import ModelError

_FIELD_SETTINGS = ("default", "default_factory", "init", "repr", "metadata", "kw_only")
_MADE_WITH_A_CLASS = ("__abstract", "__annotat", "__dataclass", "__dict__", "__weakref__", "_abc_")


def _own_fields(kind: Any) -> dict[str, dict[str, Any]]:
    def settings(field: dataclasses.Field[Any]) -> dict[str, Any]:
        found = {name: getattr(field, name) for name in _FIELD_SETTINGS}
        found["metadata"] = dict(field.metadata)
        return {name: value for name, value in found.items() if value is not dataclasses.MISSING}

    own = inspect.get_annotations(kind)
    return {field.name: settings(field) for field in dataclasses.fields(kind) if field.name in own}


def _create(
    metaclass: Any, name: str, bases: tuple[type, ...], fields: dict[str, Any], hooks: list[str]
) -> type:
    namespace: dict[str, Any] = {hook: lambda self: None for hook in hooks}
    namespace |= {key: dataclasses.field(**settings) for key, settings in fields.items()}
    return metaclass(name, bases, namespace | {"__annotations__": dict.fromkeys(fields, object)})


def _complete(kind: type, attributes: dict[str, Any]) -> None:
    for name, value in attributes.items():
        setattr(kind, name, value)
    abc.update_abstractmethods(kind)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        reduced = super().reducer_override(obj)
        if reduced is NotImplemented or not isinstance(obj, type(eqx.Module)):
            return reduced
        kind: Any = obj
        fields, generated = _own_fields(kind), ["__init__"] * kind.__dataclass_params__.init
        attributes = {
            name: value
            for name, value in vars(kind).items()
            if not name.startswith(_MADE_WITH_A_CLASS) and name not in (*fields, *generated)
        }
        hooks = [name for name in ("__init__", "__post_init__") if name in attributes]
        arguments = type(kind), kind.__name__, kind.__bases__, fields, hooks
        return _create, arguments, attributes, None, None, _complete


def dumps(value: Any) -> bytes:
    buffer = io.BytesIO()
    _Pickler(buffer).dump(value)
    return buffer.getvalue()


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
                self._packed = dumps(content), _version()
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
