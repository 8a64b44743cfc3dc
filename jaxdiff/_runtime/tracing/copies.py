"""Copies of Equinox modules whose `__init__` takes something else than their fields."""

import dataclasses
from typing import Any, TypeVar

import equinox as eqx

Module = TypeVar("Module", bound=eqx.Module)


def recast(module: eqx.Module, kind: type[Module], **changes: Any) -> Module:
    """An instance of another class, with this one's values in the fields that it has."""
    copy = object.__new__(kind)
    vars(copy).update(
        {f.name: getattr(module, f.name) for f in dataclasses.fields(kind)}, **changes
    )
    return copy


def with_fields(module: Module, **changes: Any) -> Module:
    """Unlike `eqx.tree_at`, it changes static fields too."""
    return recast(module, type(module), **changes)
