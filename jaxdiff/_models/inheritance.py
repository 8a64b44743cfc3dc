"""Whether what a class knows about itself still holds in a subclass."""

import dataclasses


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
