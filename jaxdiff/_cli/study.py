"""`jaxdiff study`, and its files. docs/studies.md describes their format."""

import concurrent.futures
import contextlib
import difflib
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxdiff as jd
from jaxdiff._cli import methods, models, options
from jaxdiff._runtime.errors import DataError, extra
from jaxdiff._runtime.progress import waiting

if TYPE_CHECKING:
    from jaxdiff._inference.delta import Quantity

FORMAT = 1
_MAX_BYTES = 1_000_000
_NUMBER = (int, float)
_MODEL = dict.fromkeys(["model", "drift", "diffusion", "domain", "positive"], str)
_MODEL |= dict.fromkeys(["jump_size", "jump_intensity"], str)
_PASSED_ON = {
    "n": int,
    "initial": str,
    "replications": int,
    "seed": int,
    "x0": _NUMBER,
    "scheme": str,
    "substeps": int,
}
_TOP = _PASSED_ON | {"format": int, "dt": (*_NUMBER, str), "observed": str}
_TOP |= dict.fromkeys(["truth", "fit", "methods", "derived"], dict)


def _checked(table: dict[str, Any], kinds: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    for key, value in table.items():
        if key not in kinds:
            guess = "".join(f" Did you mean {k}?" for k in difflib.get_close_matches(key, kinds, 1))
            raise DataError(
                f"Unknown key {prefix + key!r}.{guess} The keys are {', '.join(kinds)}."
            )
        if isinstance(value, bool) or not isinstance(value, kinds[key]):
            wanted = {str: "text", int: "a whole number", dict: "a table"}.get(
                kinds[key], "a number"
            )
            raise DataError(f"The key {prefix + key!r} must be {wanted}, not {value!r:.60}.")
    return table


def _all(table: dict[str, Any], kind: Any, prefix: str) -> dict[str, Any]:
    return _checked(table, dict.fromkeys(table, kind), prefix)


def _model_class(table: dict[str, Any]) -> "type[jd.Diffusion]":
    return options.model(*(table.get(key) for key in _MODEL))


def _derived(name: str, formula: str, fitted: "type[jd.Diffusion]") -> "Quantity":
    from jaxdiff._model import parameters
    from jaxdiff._model.formulas.parser import parse

    node = parse(formula, f"derived value {name}")
    for unknown in set(node.names()) - set(parameters.values(parameters.placeholder(fitted))):
        raise DataError(f"derived.{name} uses {unknown!r}, which is no parameter of the model.")
    return lambda model: node({used: getattr(model, used) for used in node.names()})


def load(path: Path) -> dict[str, Any]:
    """The arguments of `study`."""
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_BYTES + 1)
        if len(content) > _MAX_BYTES:
            raise ValueError("it is over the limit of 1 MB")
        top = tomllib.loads(content.decode("utf-8-sig"))
    except (OSError, ValueError, RecursionError) as error:
        raise DataError(f"Cannot read the study file {path}: {error}.") from error
    if top.get("format", FORMAT) != FORMAT:
        raise DataError(
            f"The study file has the format {top['format']!r}, and this jaxdiff reads 1."
        )
    _checked(top, _TOP)
    for key in {"n", "dt", "truth"} - set(top):
        raise DataError(f"The study file needs the key {key!r}.")

    truth = _checked(top["truth"], _MODEL | {"params": dict}, "truth.")
    fit = _checked(top.get("fit", {}), _MODEL | {"fixed": dict}, "fit.")
    fitted = _model_class(fit if set(fit) & set(_MODEL) else truth)
    named = _all(top.get("methods", {"MLE": "mle"}), str, "methods.")
    formulas = _all(top.get("derived", {}), str, "derived.")
    return {key: top[key] for key in _PASSED_ON if key in top} | {
        "truth": options.instance(
            _model_class(truth), _all(truth.get("params", {}), _NUMBER, "truth.params.")
        ),
        "methods": {name: methods.by_name(text) for name, text in named.items()},
        "dt": options.number(str(top["dt"]), "dt"),
        "model": fitted,
        "observed": models.measurement(top.get("observed")),
        "fixed": _all(fit.get("fixed", {}), _NUMBER, "fit.fixed."),
        "derived": {name: _derived(name, text, fitted) for name, text in formulas.items()},
    }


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
        arguments = load(spec)
    with _executor(scheduler) as executor, options.cautions_in_the_summary(not as_json):
        result = jd.study(**arguments, executor=executor, checkpoint=checkpoint)
    table = result.table()
    if as_json:
        options.print_json({"table": table.reset_index().to_dict("records")})
    else:
        print(result.summary())
    if not table["valid"].any():
        raise typer.Exit(options.NO_ESTIMATE)
