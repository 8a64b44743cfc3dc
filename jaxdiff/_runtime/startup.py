"""Turning on JAX's 64-bit mode."""

import os
import sys
from pathlib import Path


def _is_the_command() -> bool:
    arguments = getattr(sys, "argv", None) or [""]
    if arguments[0] == "-m":  # as it is while Python looks for the module
        return sys.orig_argv[-len(arguments)].removeprefix("-m") == "jaxdiff"
    return Path(arguments[0]).stem == "jaxdiff"


def use_double_precision() -> None:
    """Importing JAX takes a second that `jaxdiff --help` must not, so the command leaves word."""
    if _is_the_command() and "jax" not in sys.modules:
        os.environ["JAX_ENABLE_X64"] = "1"
        return
    import jax

    jax.config.update("jax_enable_x64", True)
