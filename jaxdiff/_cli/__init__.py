"""The `jaxdiff` command: argument handling only.

Help and usage errors must not wait for JAX, so the modules here import what needs it inside their
functions, or reach it through the package's lazy public names.
"""

import gc
import importlib.metadata
import io
import os
import sys
import warnings
from typing import Annotated, Any

import typer

from jaxdiff._cli import (
    calibrate,
    compare,
    curve,
    fit,
    listing,
    many,
    options,
    price,
    sample,
    scenarios,
    select,
    simulate,
    study,
    update,
)
from jaxdiff._cli.groups import with_groups
from jaxdiff._runtime.cache import use_cache_once_imported
from jaxdiff._runtime.errands import is_any_running
from jaxdiff._runtime.errors import DataError, FitWarning, ModelError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for _module in select, fit, compare, curve, sample, study, simulate, price, calibrate, update:
    app.command(_module.__name__.rpartition(".")[2])(with_groups(_module.command))
for _command in many.fit_each, many.rolling, many.backtest, many.change_point:
    app.command()(with_groups(_command))
app.command("scenarios")(with_groups(scenarios.command))
app.command("models")(listing.command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"jaxdiff {importlib.metadata.version('jaxdiff')}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version)
    ] = False,
) -> None:
    """Estimate continuous-time models from a series observed at discrete dates."""


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("default", FitWarning)
        warnings.showwarning = _show_warning
        try:
            app(
                options.with_default_report(sys.argv[1:] if arguments is None else arguments),
                prog_name="jaxdiff",
            )
        except (DataError, ModelError) as error:
            print(f"error: {error}", file=sys.stderr)
            sys.exit(2)


def run() -> None:
    """The entry point of a process, which may change JAX's global settings."""
    use_cache_once_imported()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the console cannot show
    # Scanning JAX's many objects for cycles, while tracing and again at exit, takes a second.
    gc.set_threshold(100_000)
    try:
        main()
    except SystemExit as stop:
        if is_any_running() and isinstance(stop.code, int):  # Python would wait for abandoned work
            sys.stdout.flush()
            os._exit(stop.code)
        raise
    finally:
        gc.freeze()
