"""Setting JAX up without importing it, which takes a second that `jaxdiff --help` must not."""

import importlib.abc
import importlib.machinery
import sys
import types
from collections.abc import Callable
from typing import Any


class _Watcher(importlib.abc.MetaPathFinder):
    """Leaves the import of JAX to the other finders, and then runs the actions and goes away."""

    def __init__(self) -> None:
        self.actions: list[Callable[[], object]] = []

    def find_spec(self, name: str, *where: Any, **_: Any) -> importlib.machinery.ModuleSpec | None:
        others = (f for f in sys.meta_path if name == "jax" and f is not self)
        spec = next(filter(None, (finder.find_spec(name, *where) for finder in others)), None)
        if spec is None or spec.loader is None:
            return None
        loader: Any = spec.loader
        execute = loader.exec_module

        def execute_and_act(module: types.ModuleType) -> None:
            execute(module)
            if module.__name__ == "jax" and self in sys.meta_path:
                sys.meta_path.remove(self)
                for action in self.actions:
                    action()

        loader.exec_module = execute_and_act
        return spec


_watcher = _Watcher()


def with_jax(action: Callable[[], object]) -> None:
    """Run the action as soon as anything has imported JAX, which may be now."""
    if "jax" in sys.modules:
        action()
        return
    _watcher.actions.append(action)
    if _watcher not in sys.meta_path:
        sys.meta_path.insert(0, _watcher)


def use_double_precision() -> None:
    import jax

    jax.config.update("jax_enable_x64", True)
