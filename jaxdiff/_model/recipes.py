"""How each generated class was built, so that a file or another process can build it again.

Pickle finds a class by its module and its name. So such a class is named after its recipe, and this
module builds whatever name it is asked for.
"""

import functools
import importlib
import inspect
import json
import urllib.parse
import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np

Arguments = ParamSpec("Arguments")
Built = TypeVar("Built")
BUILDERS = (
    "from_formulas",
    "switching",
    "shadow_rate",
    "vector_ou",
    "gaussian_factors",
    "cir_factors",
    "splines",
)


class Recipe(NamedTuple):
    builder: str
    arguments: list[Any]  # JSON's types, and classes
    options: dict[str, Any]

    def build(self) -> type:
        if self.builder not in BUILDERS:
            raise ValueError(f"{self.builder!r:.40} builds no class")
        builder = getattr(importlib.import_module("jaxdiff"), self.builder)
        return builder(*self.arguments, **self.options)


_RECIPES: weakref.WeakKeyDictionary[type, Recipe] = weakref.WeakKeyDictionary()
_NAMED: weakref.WeakValueDictionary[str, type] = weakref.WeakValueDictionary()


def recipe_of(kind: type) -> Recipe | None:
    return _RECIPES.get(kind)


def _plain(value: Any) -> Any:
    if isinstance(value, type | str | None):
        return value
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, Iterable) and getattr(value, "ndim", 1) > 0:
        return list(map(_plain, value))
    return np.asarray(value).item()


def _address(kind: type) -> dict[str, str]:
    if kind.__module__ == "__main__" or "<locals>" in kind.__qualname__:
        raise TypeError("another process could not import it")
    return {"class of": kind.__module__, "named": kind.__qualname__}


def _rename(kind: type, recipe: Recipe) -> None:
    try:
        text = json.dumps(recipe, default=_address, separators=(",", ":"))
    except TypeError:
        return
    kind.__module__, kind.__qualname__ = __name__, text.replace("%", "%25").replace(".", "%2E")
    _NAMED[kind.__qualname__] = kind


def with_recipe(builder: Callable[Arguments, Built]) -> Callable[Arguments, Built]:
    @functools.wraps(builder)
    def build(*arguments: Any, **options: Any) -> Any:
        once = inspect.isgenerator  # which would be spent by the time that it is recorded
        options = {name: list(v) if once(v) else v for name, v in options.items()}
        kind: Any = builder(*arguments, **options)
        if kind not in _RECIPES:
            _RECIPES[kind] = recipe = Recipe(builder.__name__, _plain(arguments), _plain(options))
            _rename(kind, recipe)
        return kind

    return build


def _imported(found: dict[str, Any]) -> Any:
    if set(found) != {"class of", "named"}:
        return found
    return functools.reduce(
        getattr, found["named"].split("."), importlib.import_module(found["class of"])
    )


def __getattr__(name: str) -> type:
    """For pickle alone, which trusts what it reads. A saved fit never comes here."""
    if not name.startswith("["):
        raise AttributeError(name)
    if known := _NAMED.get(name):
        return known
    return Recipe(*json.loads(urllib.parse.unquote(name), object_hook=_imported)).build()
