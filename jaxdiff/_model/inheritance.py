"""Reading users' classes: what a subclass overrides or leaves unused, and what a field holds."""

import dataclasses
import functools
import inspect
import sys
from collections.abc import Iterator
from typing import Any

import equinox as eqx

from jaxdiff._runtime.errors import ModelError

JUMP_METHODS = "jump_intensity", "jump_size", "jump_moments", "jump_transform"
_OPTIONAL = "discount_rate", "risk_neutral_drift", "initial_state"
PROCESS_METHODS = "drift", "diffusion", *_OPTIONAL, *JUMP_METHODS
Unused = Iterator[tuple[str, str]]  # each name, with the way out


def _owner(model_class: type, name: str) -> type:
    return next(base for base in model_class.__mro__ if name in vars(base))


def has_method(module: object, name: str) -> bool:
    """A parameter of the same name is none."""
    return callable(getattr(module, name, None))


def replaces(module: object, parent: type, name: str) -> bool:
    """Whether a subclass or a field gives something else than the parent's own for this name."""
    if name in vars(module):
        return True
    return getattr(type(module), name, None) is not getattr(parent, name, None)


@functools.singledispatch
def unused(module: object) -> Unused:
    """What a user wrote and no result would read. Each base class registers its own rule."""
    return iter(())


def require_used(module: object) -> None:
    for name, remedy in unused(module):
        raise ModelError(f"{type(module).__name__}.{name} would be ignored. {remedy}")


def overrides(subclass: type, parent: type) -> bool:
    """Whether the subclass replaces a method or a constant of the parent.

    Any of them may be something that a coefficient calls. What the parent leaves abstract is there
    to be written, and fields and the domain are values, which can be compared as such.
    """
    exempt = {"domain", *getattr(parent, "__abstractmethods__", ())}
    exempt |= {field.name for field in dataclasses.fields(parent)}
    fields = {field.name for field in dataclasses.fields(subclass)}
    return any(
        name in fields or _owner(subclass, name) not in parent.__mro__
        for name in dir(parent)
        if name not in exempt and not name.startswith(("__", "_abc_"))
    )


def first_with(model_class: type, name: str, root: type) -> type:
    """The most general subclass of `root` from which the class has this method."""
    owner = _owner(model_class, name)
    return next(
        base
        for base in reversed(model_class.__mro__)
        if issubclass(base, owner) and issubclass(base, root)
    )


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
