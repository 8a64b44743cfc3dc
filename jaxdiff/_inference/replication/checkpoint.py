"""Finished replications on disk. docs/studies.md describes the format."""

import dataclasses
import io
import json
import math
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np

from jaxdiff._estimation.result import Status
from jaxdiff._inference.replication.chunks import Experiment, Results
from jaxdiff._model import parameters
from jaxdiff._runtime.errors import DataError
from jaxdiff._runtime.files import write_atomically

FORMAT = 1
_MANIFEST = "study.json"
_CUSTOM = "custom"  # what cannot be compared, such as an optimiser


def describe(value: Any) -> Any:
    """An estimator as plain data."""
    if isinstance(value, eqx.Module):
        names = [field.name for field in dataclasses.fields(value)]
        return {"kind": type(value).__name__} | {n: describe(getattr(value, n)) for n in names}
    if eqx.is_array(value):
        return value.tolist()
    if type(value) in (list, tuple):
        return list(map(describe, value))
    return value if isinstance(value, str | int | float | None) else _CUSTOM


def identity(experiment: Experiment, methods: dict[str, Any]) -> dict[str, Any]:
    """All that makes a study the same one, except for the number of replications."""
    simulator, coordinates = experiment.simulator, experiment.analyses[0].problem.coordinates
    true_model, fitted_model = experiment.fingerprints()
    numbers = {"dt": simulator.dt, "x0": simulator.x0, "t0": simulator.t0}
    return {
        "n": simulator.n,
        "seed": experiment.seed,
        "scheme": simulator.scheme,
        "substeps": simulator.substeps,
        "methods": [[name, describe(method)] for name, method in methods.items()],
        "free parameters": list(coordinates.names),
        "true parameters": [[k, float(v)] for k, v in parameters.values(simulator.model).items()],
        "true model": true_model,
        "fitted model": fitted_model,
    } | {name: None if value is None else value.tolist() for name, value in numbers.items()}


def _agrees(stored: Any, current: Any) -> bool:
    """Settings that a later release adds are not in `stored`, and are not compared."""
    if isinstance(stored, dict) and isinstance(current, dict):
        return all(_agrees(value, current.get(key)) for key, value in stored.items())
    if isinstance(stored, list) and isinstance(current, list):
        return len(stored) == len(current) and all(map(_agrees, stored, current))
    if isinstance(stored, float) and isinstance(current, float):
        return math.isclose(stored, current, rel_tol=1e-10)
    return current is not None if stored == _CUSTOM else bool(stored == current)


def _negated(chunk: Results, old: str, new: str) -> Results:
    """Format 1 keeps the J statistic as minus a criterion."""
    return {k.replace(old, new): -v if k.endswith(old) else v for k, v in chunk.items()}


def _has_unresolved(chunk: Results) -> bool:
    return any(k.endswith(".status") and Status.unresolved in v for k, v in chunk.items())


class Checkpoint:
    def __init__(self, folder: str | os.PathLike[str], study: dict[str, Any]) -> None:
        self.folder = Path(folder)
        manifest = self.folder / _MANIFEST
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            if not manifest.exists():
                if any(self.folder.glob("replications-*.npz")):
                    raise ValueError(f"it holds results, but no {_MANIFEST}")
                write_atomically(manifest, json.dumps({"format": FORMAT, "study": study}).encode())
            stored = json.loads(manifest.read_bytes())
            if stored["format"] != FORMAT:
                raise ValueError(f"its format, {stored['format']}, needs a later jaxdiff")
            if differing := [k for k, v in stored["study"].items() if not _agrees(v, study.get(k))]:
                raise ValueError(
                    f"it is from another study, which differs in: {', '.join(differing)}"
                )
            sized = ('"nodes"' in json.dumps(each["methods"]) for each in (stored["study"], study))
            self._knows_sizes = len(set(sized)) == 1
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise DataError(
                f"Cannot use the checkpoint {folder}: {error}. Choose another folder."
            ) from error

    def load(self) -> list[Results]:
        chunks = []
        for path in sorted(self.folder.glob("replications-*.npz")):
            try:
                with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                    chunks.append(_negated(dict(archive), ".criterion", ".j"))
            except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error):
                continue  # torn, so its replications are computed again
        # The first release kept no table sizes, so what it left unresolved may not be so now.
        return [chunk for chunk in chunks if self._knows_sizes or not _has_unresolved(chunk)]

    def save(self, chunk: Results) -> None:
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, **_negated(chunk, ".j", ".criterion"))
        first, last = chunk["index"][[0, -1]]
        write_atomically(
            self.folder / f"replications-{first:09d}-{last:09d}.npz", buffer.getvalue()
        )
