"""What the library raises and warns, and the checks of arguments that raise it."""

import importlib
import numbers
import types


class DataError(ValueError):
    """The data cannot be used. The message names the value and a way out."""


class ModelError(ValueError):
    """The model, or the method asked of it, cannot be used. The message says why."""


class FitWarning(UserWarning):
    """A result came back, but it failed or needs care."""


def require_choice(name: str, value: object, *choices: str) -> None:
    if value not in choices:
        raise ModelError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def require_count(name: str, value: object, most: int, least: int = 1) -> int:
    if not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise ModelError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)


def require_seed(seed: object) -> int:
    return require_count("seed", seed, 2**63 - 1, least=0)


def extra(module: str, name: str) -> types.ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'This needs {module}. Install the extra "{name}": in a clone of jaxdiff, run '
            f'pip install ".[{name}]".'
        ) from error
