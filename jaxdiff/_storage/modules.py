"""Models, measurements, estimators and densities as plain data, and back.

A file names a class, and the name is looked up in a fixed table. A user's class is never found by
its name: it has to be given.
"""

import dataclasses
import importlib
import inspect
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxdiff._estimation.estimator import Estimator
from jaxdiff._filters.kalman.mixture import KalmanMixture
from jaxdiff._filters.pooled import Pooled
from jaxdiff._model import parameters
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.inheritance import held_class
from jaxdiff._model.observed import Measurement
from jaxdiff._model.recipes import Recipe, recipe_of
from jaxdiff._model.system import lower
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.tracing.pytrees import from_fields
from jaxdiff._transitions.density import Density
from jaxdiff._transitions.expansion.bridge import BridgeExpansion
from jaxdiff._transitions.vector_jumps import WithJumps

_PRIVATE: dict[str, type] = {
    "BridgeExpansion": BridgeExpansion,
    "KalmanMixture": KalmanMixture,
    "Pooled": Pooled,
    "WithJumps": WithJumps,
}
_ROLES: dict[str, type] = {
    "model": Diffusion,
    "measurement": Measurement,
    "density": Density,
    "estimator": Estimator,
    "module": eqx.Module,
}
# Equinox's layers and JAX's activations are no user's code, so a file may name them too.
_LAYERS = {
    k: v for k, v in vars(eqx.nn).items() if isinstance(v, type) and issubclass(v, eqx.Module)
}
_DEFAULTS = inspect.signature(eqx.nn.MLP.__init__).parameters
_IN_JAX = "celu elu gelu leaky_relu mish relu selu sigmoid silu softplus soft_sign squareplus tanh"
_ACTIVATIONS = {name: getattr(jax.nn, name) for name in _IN_JAX.split()}
_ACTIVATIONS |= {f"numpy.{name}": getattr(jax.numpy, name) for name in ("exp", "sin", "tanh")}
_ACTIVATIONS |= {f"MLP.{k}": _DEFAULTS[k].default for k in ("activation", "final_activation")}
_GIVEN = {"given": True}  # what only the user's own instance has, such as a function


def _ours(name: str) -> type | None:
    package = importlib.import_module("jaxdiff")
    found = getattr(package, name) if name in package.__all__ else _PRIVATE.get(name)
    return found if isinstance(found, type) and issubclass(found, eqx.Module) else None


def _describe_class(kind: type) -> dict[str, Any]:
    if recipe := recipe_of(kind):
        arguments, options = jax.tree.map(
            lambda v: {"class": _describe_class(v)} if isinstance(v, type) else v,
            (recipe.arguments, list(recipe.options.items())),
            is_leaf=lambda v: isinstance(v, dict),  # whose order would be lost
        )
        return {"built by": recipe.builder, "arguments": arguments, "options": options}
    if _ours(kind.__name__) is kind:
        return {"ours": kind.__name__}
    if _LAYERS.get(kind.__name__) is kind:
        return {"layer": kind.__name__}
    role = next(name for name, base in _ROLES.items() if issubclass(kind, base))
    return {"users": kind.__name__, "role": role}


def describe(value: Any) -> Any:
    if isinstance(value, eqx.Module):
        fields = {f.name: describe(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"class": _describe_class(type(value)), "fields": fields}
    if type(value) in (tuple, list):
        return {type(value).__name__: list(map(describe, value))}
    if type(value) is dict and all(isinstance(key, str) for key in value):
        return {"dict": [[key, describe(each)] for key, each in value.items()]}
    if isinstance(value, np.generic):
        return describe(value.item())
    for name in (name for name, each in _ACTIVATIONS.items() if each is value):
        return {"activation": name}
    is_array = eqx.is_array(value) and value.dtype.kind in "biuf"
    return value if is_array or isinstance(value, str | int | float | None) else _GIVEN


def has_users_code(described: Any) -> bool:
    if isinstance(described, dict):
        return "users" in described or any(map(has_users_code, described.values()))
    return isinstance(described, list | tuple) and any(map(has_users_code, described))


def _parts(given: Any) -> Iterator[Any]:
    """The classes and the instances in what `model=` holds."""
    if isinstance(given, list | tuple):
        for each in given:
            yield from _parts(each)
    elif isinstance(given, Diffusion) and lower(given).observed:
        yield from _parts([lower(given).dynamics, lower(given).observed])
    elif isinstance(given, eqx.Module) or (
        isinstance(given, type) and issubclass(given, eqx.Module)
    ):
        recipe = recipe_of(_class_of(given))
        yield from _parts(
            [each for each in recipe.arguments if isinstance(each, type)] if recipe else []
        )
        yield given
    elif given is not None:
        raise ModelError(f"model must be your model's class, or an instance, not {given!r:.60}.")


def _may_be_users(kind: type) -> bool:
    """Files that name no layers have those as users' classes."""
    return bool({"users", "layer"} & _describe_class(kind).keys())


def _class_of(given: Any) -> type:
    return given if isinstance(given, type) else type(given)


class Builder:
    """It makes the values that were described, with the classes that the user gave."""

    def __init__(self, given: Any) -> None:
        self.given = list(_parts(given))

    def _users(self, name: str, role: str, hint: Any) -> type:
        """By its name, or else the only one for its role: it may have been renamed."""
        kinds = [_class_of(each) for each in [*self.given, hint] if each is not None]
        kinds = [kind for kind in dict.fromkeys(kinds) if _may_be_users(kind)]
        named = [kind for kind in kinds if kind.__name__ == name]
        found = [_class_of(hint)] if hint is not None and _class_of(hint) in kinds else named
        found = found or [kind for kind in kinds if _describe_class(kind).get("role") == role]
        if len(found) != 1:
            raise ModelError(
                f"This fit has your own {role} {name[:80]}, whose code a file does not hold. Pass "
                f"it: jaxdiff.load(path, model={name[:80]}), or a list if there are several."
            )
        return found[0]

    def _class(self, described: dict[str, Any], hint: Any = None) -> Any:
        if "users" in described:
            return self._users(described["users"], described["role"], hint)
        if "layer" in described:
            return _LAYERS[described["layer"]]
        if "ours" in described:
            if not (found := _ours(described["ours"])):
                raise ValueError(f"it names the unknown class {described['ours']!r:.40}")
            return found

        def argument(value: Any) -> Any:
            is_class = isinstance(value, dict) and isinstance(value.get("class"), dict)
            return self._class(value["class"]) if is_class else value

        options = {name: argument(value) for name, value in described["options"]}
        arguments = list(map(argument, described["arguments"]))
        return Recipe(described["built by"], arguments, options).build()

    def _instance(self, kind: Any, hint: Any) -> Any:
        """One with the values that a file cannot hold, if the user's class or instance has them."""
        base = getattr(kind, "base", kind)
        for each in hint, *self.given:
            if type(each) in (kind, base):
                return each
        try:
            return (
                None
                if {"ours", "layer"} & _describe_class(kind).keys()
                else parameters.placeholder(kind)
            )
        except (ModelError, AttributeError):
            return None

    def _module(self, described: dict[str, Any], hint: Any) -> Any:
        kind, stored = self._class(described["class"], hint), described["fields"]
        like, fields = self._instance(kind, hint), {f.name: f for f in dataclasses.fields(kind)}
        for name in stored.keys() - fields.keys():
            raise ModelError(changed(kind.__name__, f"it has lost the field {name[:80]!r}"))
        values = {}
        for name, field in fields.items():
            own = getattr(like, name, None)
            if name in stored and stored[name] is not None and _is_given(stored[name]):
                if like is None and "ours" not in described["class"]:
                    raise ModelError(
                        f"A file cannot hold {kind.__name__}.{name}. Pass an instance that has it "
                        "as model=."
                    )
                values[name] = own
            elif name in stored:
                values[name] = self.build(
                    stored[name], held_class(kind, field) if own is None else own
                )
            elif like is not None and not parameters.layout_of(field):
                values[name] = own
            else:
                raise ModelError(changed(kind.__name__, f"it has the new field {name!r}"))
        found = from_fields(kind, values)
        if isinstance(found, Density | Estimator):  # a file must not ask for a billion nodes
            getattr(kind, "__check_init__", lambda _: None)(found)
        return found

    def build(self, described: Any, hint: Any = None) -> Any:
        match described:
            case {"class": _}:
                return self._module(described, hint)
            case {"tuple": items} | {"list": items}:
                hints = hint if isinstance(hint, tuple | list) and len(hint) == len(items) else None
                found = list(map(self.build, items, hints or [None] * len(items)))
                return found if "list" in described else tuple(found)
            case {"dict": items}:
                by_key = hint if isinstance(hint, dict) else {}
                return {key: self.build(each, by_key.get(key)) for key, each in items}
            case {"activation": name}:
                return _ACTIVATIONS[name]
            case {"given": _}:
                return hint
        return described


def _is_given(described: Any) -> bool:
    return isinstance(described, dict) and "given" in described


def changed(name: str, how: str) -> str:
    return (
        f"{name} no longer computes what it did when this fit was saved: {how}. Pass the class as "
        "it was then, or fit again."
    )
