"""`jaxdiff study`."""

import concurrent.futures
import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

import jaxdiff as jd
from jaxdiff._cli import options, study_file
from jaxdiff._runtime.errors import DataError, extra
from jaxdiff._runtime.progress import waiting


@contextlib.contextmanager
def _executor(address: str | None) -> Iterator[concurrent.futures.Executor | None]:
    if address is None:
        yield None
        return
    try:
        client = extra("distributed", "dask").Client(address, timeout=10)
    except ImportError as error:
        raise DataError(str(error)) from error
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        yield client.get_executor()


def command(
    spec: Annotated[Path, typer.Argument(help="A study file in TOML.", show_default=False)],
    scheduler: Annotated[str | None, typer.Option(help="A Dask scheduler's address.")] = None,
    checkpoint: Annotated[Path | None, typer.Option(help="A folder to resume from.")] = None,
    as_json: options.Json = False,
) -> None:
    """Run a Monte Carlo study."""
    with waiting("loading JAX"):
        arguments = study_file.load(spec)
    with _executor(scheduler) as executor, options.cautions_in_the_summary(not as_json):
        result = jd.study(**arguments, executor=executor, checkpoint=checkpoint)
    table = result.table()
    if as_json:
        options.print_json({"table": table.reset_index().to_dict("records")})
    else:
        print(result.summary())
    if not table["valid"].any():
        raise typer.Exit(options.NO_ESTIMATE)
