"""Pickling that keeps a user's Equinox class whole, for the way to a worker and never for a disk.

cloudpickle rebuilds a class from a script by creating it empty and then setting its attributes.
Equinox fixes the fields when a class is created, so such a copy has lost them. Here the class is
created with its fields, and only its methods come afterwards, since they may refer to the class.
"""

import abc
import dataclasses
import inspect
import io
from typing import Any

import cloudpickle
import equinox as eqx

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
