"""Declaring parameters, and finding them in a model."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax

from jaxdiff._errors import ModelError
from jaxdiff._models.annotations import held_class
from jaxdiff._numerics.interval import Interval
from jaxdiff._shapes import Floats
from jaxdiff._tracing.precision import as_float

Module = TypeVar("Module", bound=eqx.Module)
_KEY = "jaxdiff"


@dataclasses.dataclass(frozen=True)
class Declaration:
    bounds: Interval
    start: float | None

    @property
    def neutral(self) -> float:
        if self.start is not None:
            return self.start
        return self.bounds.interior if self.bounds.bounded else 1.0


def parameter(
    lower: float | None = None, upper: float | None = None, start: float | None = None
) -> Any:
    """Declare a field of a model as a parameter to estimate.

    Args:
        lower: A strict lower bound, if the model makes no sense below it.
        upper: A strict upper bound.
        start: A hint for the search, which otherwise finds its own start in the data.
    """
    bounds = Interval(-math.inf if lower is None else lower, math.inf if upper is None else upper)
    if not bounds.lower < bounds.upper:
        raise ModelError(f"A parameter's lower bound must be below its upper one, not {bounds}.")
    if start is not None and not bounds.contains(start):
        raise ModelError(f"A parameter's start, {start:g}, must lie inside its bounds {bounds}.")
    return eqx.field(converter=as_float, metadata={_KEY: Declaration(bounds, start)})


def _walk(module: eqx.Module) -> Iterator[tuple[tuple[str, ...], Declaration, Any]]:
    for field in dataclasses.fields(module):
        value = getattr(module, field.name)
        if _KEY in field.metadata:
            yield (field.name,), field.metadata[_KEY], value
        elif isinstance(value, eqx.Module):
            for path, declaration, inner in _walk(value):
                yield (field.name, *path), declaration, inner


def declarations(model: eqx.Module) -> dict[str, Declaration]:
    """Each parameter's declaration, in order. Those of a model held inside keep their names."""
    found: dict[str, Declaration] = {}
    for path, declaration, _ in _walk(model):
        if path[-1] in found:
            raise ModelError(
                f"{type(model).__name__} has two parameters named {path[-1]!r}. Rename one."
            )
        found[path[-1]] = declaration
    return found


def values(model: eqx.Module) -> dict[str, Floats]:
    return {path[-1]: value for path, _, value in _walk(model)}


def replace(model: Module, new: Mapping[str, Any]) -> Module:
    """A copy of the model with some parameters changed."""
    keys = {
        tuple(map(jax.tree_util.GetAttrKey, path)): path[-1]
        for path, _, _ in _walk(model)
        if path[-1] in new
    }
    return jax.tree.map_with_path(lambda key, old: new[keys[key]] if key in keys else old, model)


def neutral(model: Module) -> Module:
    """The model with its constants kept, and its parameters as in `placeholder`."""
    return replace(model, {k: as_float(d.neutral) for k, d in declarations(model).items()})


def placeholder(model_class: type[Module]) -> Module:
    """An instance whose parameters hold their hinted start, or any value inside their bounds."""
    arguments: dict[str, Any] = {}
    for field in dataclasses.fields(model_class):
        optional = (field.default, field.default_factory) != (dataclasses.MISSING,) * 2
        if _KEY in field.metadata:
            arguments[field.name] = field.metadata[_KEY].neutral
        elif optional or not field.init:
            continue
        elif inner := held_class(model_class, field):
            arguments[field.name] = placeholder(inner)
        else:
            raise ModelError(
                f"{model_class.__name__}.{field.name} has no value. Declare it with "
                "jaxdiff.parameter() to estimate it, give it a default, or pass an instance."
            )
    try:
        return model_class(**arguments)
    except TypeError as error:
        raise ModelError(f"Cannot build {model_class.__name__}: {error}.") from error
