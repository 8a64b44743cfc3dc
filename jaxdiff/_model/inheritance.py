"""What of a class still holds in a subclass, and what of a subclass would go unused."""

import dataclasses
import functools
from collections.abc import Iterator

from jaxdiff._runtime.errors import ModelError

JUMP_METHODS = "jump_intensity", "jump_size", "jump_moments", "jump_transform"
PROCESS_METHODS = "drift", "diffusion", "discount_rate", "risk_neutral_drift", *JUMP_METHODS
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
