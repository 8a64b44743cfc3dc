"""Pytrees as a skeleton around arrays, and copies of Equinox modules."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree


class Skeleton(NamedTuple):
    tree: Any
    constants: tuple[Hashable, ...]  # None in the place of each array
    types: tuple[type, ...]  # since 1 and 1.0 are equal, and yet give different programs

    def around(self, arrays: Iterable[Any]) -> PyTree:
        rest = iter(arrays)
        return self.tree.unflatten([next(rest) if v is None else v for v in self.constants])


@jax.tree_util.register_pytree_node_class
class Split:
    def __init__(self, skeleton: Skeleton, arrays: list[Any]) -> None:
        self.skeleton, self.arrays = skeleton, arrays

    @classmethod
    def of(cls, whole: PyTree) -> "Split":
        leaves, tree = jax.tree.flatten(whole)
        constants = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        arrays = [leaf for leaf, v in zip(leaves, constants, strict=True) if v is None]
        return cls(Skeleton(tree, constants, tuple(map(type, constants))), arrays)

    @property
    def whole(self) -> PyTree:
        return self.skeleton.around(self.arrays)

    @property
    def shapes(self) -> tuple[Hashable, ...]:
        return tuple((array.shape, array.dtype) for array in self.arrays)

    @property
    def placeholders(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in self.arrays]

    def tree_flatten(self) -> tuple[list[Any], Skeleton]:
        return self.arrays, self.skeleton

    @classmethod
    def tree_unflatten(cls, skeleton: Skeleton, arrays: Iterable[Any]) -> "Split":
        return cls(skeleton, list(arrays))


def on_arrays(function: Callable[..., PyTree], skeleton: Skeleton) -> Callable[..., Split]:
    """From the arguments' arrays to a `Split` result. JAX frees its programs together with it."""

    def flat(*arrays: Any) -> Split:
        return Split.of(function(*skeleton.around(arrays)))

    flat.__name__ = function.__name__
    return flat


Module = TypeVar("Module", bound=eqx.Module)


def from_fields(kind: type[Module], values: Mapping[str, Any]) -> Module:
    """Without its `__init__`, whose arguments need not be its fields."""
    found = object.__new__(kind)
    vars(found).update(values)
    return found


def recast(module: eqx.Module, kind: type[Module], **changes: Any) -> Module:
    """An instance of another class, with this one's values in the fields that it has."""
    own = {field.name: getattr(module, field.name) for field in dataclasses.fields(kind)}
    return from_fields(kind, own | changes)


def with_fields(module: Module, **changes: Any) -> Module:
    """Unlike `eqx.tree_at`, it changes static fields too."""
    return recast(module, type(module), **changes)
