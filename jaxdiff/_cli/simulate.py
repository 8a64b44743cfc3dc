"""`jaxdiff simulate`."""

import os
import sys
from pathlib import Path
from typing import Annotated

import typer

import jaxdiff as jd
from jaxdiff._cli import options
from jaxdiff._cli.groups import ModelOptions
from jaxdiff._runtime.errors import ModelError, require_count, require_seed
from jaxdiff._runtime.files import write_atomically
from jaxdiff._runtime.progress import waiting

_MAX_VALUES = 50_000_000


def command(
    process: ModelOptions,
    param: options.Parameters = None,
    n: Annotated[int, typer.Option("--n", "-n", help="The number of steps.")] = 1000,
    dt: Annotated[str, typer.Option(help="Their length in years.")] = "1/12",
    x0: Annotated[
        str | None, typer.Option(help="The start, if not stationary; commas between states.")
    ] = None,
    paths: Annotated[int, typer.Option(help="How many columns of values.")] = 1,
    scheme: Annotated[str | None, typer.Option(help="exact, euler, milstein or taylor1.5.")] = None,
    substeps: Annotated[int | None, typer.Option(help="Of a scheme, in each step.")] = None,
    seed: options.Seed = 0,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="A file to write.")] = None,
) -> None:
    """Simulate a model, as CSV that `jaxdiff fit` reads back."""
    import jax
    import numpy as np
    import pandas as pd

    from jaxdiff._data.inputs import checked_steps
    from jaxdiff._model.checks import check_start
    from jaxdiff._model.vector import states_of

    truth = options.instance(process.model_class(), options.assignments(param, "--param"))
    start = None if x0 is None else np.squeeze([options.number(v, "--x0") for v in x0.split(",")])
    check_start(truth, start)
    step = float(checked_steps(options.number(dt, "--dt")))
    require_count("--paths", paths, _MAX_VALUES // require_count("--n", n, _MAX_VALUES))
    key = jax.random.key(require_seed(seed))
    with waiting("simulating"):
        values = np.asarray(
            jd.simulate(
                truth, key, n=n, dt=step, x0=start, paths=paths, scheme=scheme, substeps=substeps
            )
        )
    if not np.isfinite(values).all():
        raise ModelError("The paths are not finite. Raise --substeps, or check the parameters.")
    names = ["value"] if paths == 1 else [f"path{i + 1}" for i in range(paths)]
    if values.ndim == 3:
        states = list(states_of(truth))
        names = [f"{path} {state}" for path in names for state in states] if paths > 1 else states
    table = pd.DataFrame(
        np.moveaxis(values, 1, 0).reshape(n + 1, -1),
        pd.Index(step * np.arange(n + 1), name="time"),
        names,
    )
    with waiting("writing"):
        # Standard output puts in the system's line ends by itself.
        text = table.to_csv(lineterminator="\n" if output is None else os.linesep)
    if output is None:
        sys.stdout.write(text)
    else:
        write_atomically(output, text.encode())
