"""The class that a field's annotation names, also where the annotation is text."""

import dataclasses
import inspect
import sys
from collections.abc import Iterator
from typing import Any

import equinox as eqx


def _descendants(parent: type) -> Iterator[type]:
    children: list[type] = parent.__subclasses__()
    for child in children:
        yield child
        yield from _descendants(child)


def _globals(owner: type) -> dict[str, Any]:
    """A script that was run by another program is in no module, but its methods know its names."""
    found = dict(getattr(sys.modules.get(owner.__module__), "__dict__", {}))
    for name in vars(owner):
        method = inspect.unwrap(getattr(owner, name, str))
        if inspect.isfunction(method) and method.__module__ == owner.__module__:
            found |= method.__globals__
    return found


def _look_up(owner: type, text: str) -> Any:
    """Follow a dotted name, without running it as code. None unless it can mean one thing only."""
    first, *rest = text.strip("'\" ").split(".")
    classes = set(_descendants(eqx.Module))
    scope, dot, _ = owner.__qualname__.rpartition(".")
    local = (owner.__module__, f"{scope}.{first}")
    # A function's own names are gone by now, but the classes that it defined say where they were.
    candidates = [c for c in classes if dot and (c.__module__, c.__qualname__) == local]
    if not candidates and first in (names := _globals(owner)):
        candidates = [names[first]]
    if not candidates:  # imported inside a function
        candidates, rest = [c for c in classes if c.__qualname__ == [first, *rest][-1]], []
    found = candidates[0] if len(candidates) == 1 else None
    for attribute in rest:
        found = getattr(found, attribute, None)
    return found


def held_class(model_class: type, field: dataclasses.Field[Any]) -> type[eqx.Module] | None:
    """The class of the model that this field holds, if it is declared to hold one."""
    declared = field.type
    if isinstance(declared, str):
        owner = next(c for c in model_class.__mro__ if field.name in inspect.get_annotations(c))
        declared = _look_up(owner, declared)
    return declared if isinstance(declared, type) and issubclass(declared, eqx.Module) else None
