"""Declaring parameters, and finding them in a model."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff._model.inheritance import held_class
from jaxdiff._numerics.interval import Interval, Magnitude
from jaxdiff._runtime.errors import ModelError, require_count
from jaxdiff._runtime.shapes import Flag, Floats, Vector
from jaxdiff._runtime.tracing.precision import as_float, is_traced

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


class HasNoise(eqx.Module):
    """Its parameter `noise` enters by its square, and so may be zero."""


Index = tuple[int, ...]
Entries = Mapping[Index, Declaration]  # those of a field that are estimated; the others are 0


class Layout(NamedTuple):
    shape: tuple[int, ...]
    entries: Entries
    labels: Mapping[Index, str] | None = None  # if not those of an array's entries

    def label(self, name: str, index: Index) -> str:
        return label(name, index) if self.labels is None else self.labels[index]

    @classmethod
    def full(cls, shape: tuple[int, ...], declared: Declaration) -> "Layout":
        return cls(shape, dict.fromkeys(np.ndindex(*shape), declared))

    def filled(self, entry: Callable[[Index], Any]) -> Any:
        """The field's value, with any axes of a batch in front."""
        if not self.shape:
            return entry(())
        flat = [entry(i) if i in self.entries else 0.0 for i in np.ndindex(*self.shape)]
        xp = jnp if is_traced(flat) else np
        stacked = xp.stack(xp.broadcast_arrays(*flat), axis=-1)
        return as_float(stacked.reshape(stacked.shape[:-1] + self.shape))


def is_network(value: Any) -> bool:
    """Whether a parameter's field holds modules, whose arrays are estimated without names."""
    nodes = jax.tree.leaves(value, _is_module) if isinstance(value, tuple | list) else [value]
    return any(map(_is_module, nodes))


def _is_module(node: Any) -> bool:
    return isinstance(node, eqx.Module)


def _as_value(value: Any) -> Any:
    if is_network(value):
        return jax.tree.map(lambda v: as_float(v) if eqx.is_inexact_array(v) else v, value)
    if callable(value):
        raise ModelError(
            f"A parameter holds numbers or an Equinox module, and not {value!r:.60}. Wrap a "
            "function's arrays in an eqx.Module."
        )
    return as_float(value)


def laid_out(layout: Layout | Callable[[Any], Layout]) -> Any:
    """A field of parameters. A function gives the layout of one that depends on its module."""
    return eqx.field(converter=_as_value, metadata={_KEY: layout})


def layout_of(field: dataclasses.Field[Any]) -> Layout | None:
    return field.metadata.get(_KEY)


def parameter(
    lower: float | None = None,
    upper: float | None = None,
    start: float | None = None,
    *,
    shape: int | tuple[int, ...] = (),
) -> Any:
    """Declare a field of a model as a parameter to estimate.

    If the field holds an Equinox module, such as `eqx.nn.MLP`, all its arrays are estimated by
    `Training`. Then give `fit` an instance, which is the start.

    Args:
        lower: A strict lower bound, if the model makes no sense below it.
        upper: A strict upper bound.
        start: A hint for the search, which otherwise finds its own start in the data.
        shape: For an array of them. They are labelled one by one, as in `kappa[0]`.

    Returns:
        A field, for the body of a model's class.

    Example:
        >>> class Drifting(jd.Diffusion):
        ...     sigma: float = jd.parameter(lower=0)
        ...
        ...     def drift(self, x, t):
        ...         return 0.1
        ...
        ...     def diffusion(self, x, t):
        ...         return self.sigma
        >>> Drifting(sigma=0.2)
        Drifting(sigma=0.2)
    """
    bounds = Interval(-math.inf if lower is None else lower, math.inf if upper is None else upper)
    if not bounds.lower < bounds.upper:
        raise ModelError(f"A parameter's lower bound must be below its upper one, not {bounds}.")
    if start is not None and not bounds.contains(start):
        raise ModelError(f"A parameter's start, {start:g}, must lie inside its bounds {bounds}.")
    sizes = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
    require_count(
        "A parameter's size", math.prod(require_count("shape", n, 200) for n in sizes), 200
    )
    return laid_out(Layout.full(sizes, Declaration(bounds, start)))


def label(name: str, index: Index) -> str:
    return f"{name}[{','.join(map(str, index))}]" if index else name


def _layout(module: Any, field: dataclasses.Field[Any]) -> Layout:
    found = field.metadata[_KEY]
    found = found(module) if callable(found) else found
    if field.name == "noise" and isinstance(module, HasNoise):
        sizes = {
            i: Declaration(Magnitude(), d.start)
            for i, d in found.entries.items()
            if d.bounds == Interval(0)
        }
        return Layout(found.shape, {**found.entries, **sizes})
    return found


def _walk(module: eqx.Module) -> Iterator[tuple[tuple[str, ...], Layout, Any]]:
    for field in dataclasses.fields(module):
        value = getattr(module, field.name)
        if _KEY in field.metadata:
            if is_network(value):
                continue
            layout = _layout(module, field)
            if layout.shape and tuple(np.shape(value)[-len(layout.shape) :]) != layout.shape:
                raise ModelError(
                    f"{type(module).__name__}'s {field.name} must have the shape {layout.shape}, "
                    f"not {np.shape(value)}."
                )
            yield (field.name,), layout, value
        elif isinstance(value, eqx.Module):
            for path, layout, inner in _walk(value):
                yield (field.name, *path), layout, inner


def declarations(model: eqx.Module) -> dict[str, Declaration]:
    """Each parameter's declaration, in order. Those of a model held inside keep their names."""
    found: dict[str, Declaration] = {}
    for path, layout, _ in _walk(model):
        for index, declared in layout.entries.items():
            if (name := layout.label(path[-1], index)) in found:
                raise ModelError(
                    f"{type(model).__name__} has two parameters named {name!r}. Rename one."
                )
            found[name] = declared
    return found


def labels(model: eqx.Module, *fields: str) -> dict[str, Index]:
    """Those of the parameters in these fields, in order, each with its place in its array."""
    found = ((path[-1], index) for path, layout, _ in _walk(model) for index in layout.entries)
    return {label(name, index): index for name, index in found if name in fields}


def fields_of(model: eqx.Module) -> dict[str, str]:
    """The name of the field that holds each parameter."""
    return {
        layout.label(path[-1], index): path[-1]
        for path, layout, _ in _walk(model)
        for index in layout.entries
    }


def networks(module: eqx.Module) -> dict[tuple[str, ...], Any]:
    """What each parameter's field holds that `is_network`, by the fields that lead to it."""
    found: dict[tuple[str, ...], Any] = {}
    for field in dataclasses.fields(module):
        value = getattr(module, field.name)
        if _KEY not in field.metadata:
            inner = networks(value) if _is_module(value) else {}
            found |= {(field.name, *path): each for path, each in inner.items()}
        elif is_network(value):
            if layout_of(field) != Layout.full((), Declaration(Interval(), None)):
                raise ModelError(
                    f"{type(module).__name__}.{field.name} holds a module, so its parameter() "
                    "takes no bounds, start or shape. Transform its output in the method."
                )
            if any(any(_walk(v)) for v in jax.tree.leaves(value, _is_module) if _is_module(v)):
                raise ModelError(
                    f"{type(module).__name__}.{field.name} holds a module with parameters of its "
                    "own, which would lose their names and bounds. Declare the field without "
                    "parameter(), and they are estimated."
                )
            found[(field.name,)] = value
    return found


def held_fixed(model: eqx.Module) -> list[str]:
    """The fields that hold a module with weights, such as a network, but with no parameter."""

    def is_ours(module: eqx.Module) -> bool:
        return type(module).__module__.partition(".")[0] == "jaxdiff"

    found = []
    for field in dataclasses.fields(model):
        value: Any = None if _KEY in field.metadata else getattr(model, field.name)
        for held in filter(_is_module, jax.tree.leaves(value, _is_module)):
            if is_ours(held) or (held is value and (any(_walk(held)) or networks(held))):
                found += held_fixed(held)
            elif any(map(eqx.is_inexact_array, jax.tree.leaves(held))):
                found.append(field.name)
    return list(dict.fromkeys(found))


def _entry(value: Any, index: Index) -> Any:
    if not index:
        return value
    if isinstance(value, jax.ShapeDtypeStruct):
        return jax.ShapeDtypeStruct(value.shape[: -len(index)], value.dtype)
    array: Any = value if is_traced(value) else np.asarray(value)
    return array[(..., *index)]


def values(model: eqx.Module) -> dict[str, Floats]:
    return {
        layout.label(path[-1], index): _entry(value, index)
        for path, layout, value in _walk(model)
        for index in layout.entries
    }


def one_by_one(model: eqx.Module, given: Mapping[str, Any]) -> dict[str, Any]:
    """What is given for a whole array, such as `kappa`, as a value for each of its labels."""
    arrays, found = {path[-1]: layout for path, layout, _ in _walk(model) if layout.shape}, {}
    for name, value in given.items():
        if name not in arrays:
            found[name if name in declarations(model) else str(name).replace(" ", "")] = value
            continue
        is_array = isinstance(value, list | tuple | np.ndarray | jax.Array) and np.ndim(value) > 0
        if is_array and np.shape(value) != arrays[name].shape:
            raise ModelError(f"{name} has the shape {arrays[name].shape}, not {np.shape(value)}.")
        for index in arrays[name].entries:
            found.setdefault(
                label(name, index), _entry(as_float(value), index) if is_array else value
            )
    return found


def replace(model: Module, new: Mapping[str, Any]) -> Module:
    """A copy of the model with some parameters changed."""
    changed = {}
    for path, layout, old in _walk(model):
        names = {index: layout.label(path[-1], index) for index in layout.entries}
        if any(name in new for name in names.values()):
            entries = {i: new[k] if k in new else _entry(old, i) for i, k in names.items()}
            changed[tuple(map(jax.tree_util.GetAttrKey, path))] = layout.filled(entries.__getitem__)
    return jax.tree.map_with_path(changed.get, model)


def from_vector(model: Module, names: Sequence[str], vector: Vector) -> Module:
    """`replace`, where an array that is all in one stretch of the vector is one slice of it."""
    places, arrays = {name: i for i, name in enumerate(names)}, {}
    single: dict[str, Any] = {}
    for path, layout, _ in _walk(model):
        own = tuple(layout.label(path[-1], index) for index in np.ndindex(*layout.shape))
        first = places.get(own[0], 0) if own else 0
        if own and layout.shape and own == tuple(names[first : first + len(own)]):
            values = vector[first : first + len(own)].reshape(layout.shape)
            arrays[tuple(map(jax.tree_util.GetAttrKey, path))] = as_float(values)
        else:
            single |= {name: vector[places[name]] for name in own if name in places}
    return jax.tree.map_with_path(arrays.get, replace(model, single))


def are_within_bounds(model: eqx.Module) -> Flag:
    inside = jnp.array(True)
    for _, layout, value in _walk(model):
        ranges = {declared.bounds for declared in layout.entries.values()}
        if len(ranges) == 1 and len(layout.entries) == math.prod(layout.shape):
            inside &= jnp.all(ranges.pop().contains(value), axis=range(-len(layout.shape), 0))
            continue
        for index, declared in layout.entries.items():
            inside &= declared.bounds.contains(_entry(value, index))
    return inside


def neutral(model: Module) -> Module:
    """The model with its constants kept, and its parameters as in `placeholder`."""
    return replace(model, {k: as_float(d.neutral) for k, d in declarations(model).items()})


def placeholder(model_class: type[Module]) -> Module:
    """An instance whose parameters hold their hinted start, or any value inside their bounds."""
    arguments: dict[str, Any] = {}
    fields = {field.name for field in dataclasses.fields(model_class)}
    if needed := [
        name
        for name, each in list(inspect.signature(model_class.__init__).parameters.items())[1:]
        if name not in fields
        and each.default is each.empty
        and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]:
        raise ModelError(
            f"{model_class.__name__} needs its {' and '.join(needed)}, which a fit does not "
            f"estimate. Pass an instance, {model_class.__name__}(...), whose values are the start."
        )
    for field in dataclasses.fields(model_class):
        optional = (field.default, field.default_factory) != (dataclasses.MISSING,) * 2
        if layout := layout_of(field):
            if held_class(model_class, field):
                raise ModelError(
                    f"{model_class.__name__}.{field.name} holds a network, whose size and start "
                    f"only you know. Pass an instance, {model_class.__name__}(...), not the class."
                )
            starts = {index: declared.neutral for index, declared in layout.entries.items()}
            arguments[field.name] = layout.filled(starts.__getitem__)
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
