"""Options that several commands share, and their parsing."""

import contextlib
import datetime
import json
import math
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxdiff as jd
from jaxdiff._cli import models
from jaxdiff._cli.methods import NAMES
from jaxdiff._runtime.errors import DataError, FitWarning, ModelError

DEFAULT_REPORT = "jaxdiff-report.html"
_BETWEEN = re.compile(r",(?!\s*\d+\s*\])")  # a comma, but not that of rates[0,1]
NO_ESTIMATE = 3  # the exit status when the input was fine and the estimate is not

Method = Annotated[str | None, typer.Option(help=f"One of {NAMES}.")]
Fix = Annotated[
    list[str] | None, typer.Option(metavar="NAME=VALUE", help="Hold a parameter. Repeatable.")
]
Parameters = Annotated[
    list[str] | None,
    typer.Option("--param", "--params", metavar="NAME=VALUE,...", help="The parameters' values."),
]
Observed = Annotated[
    str | None, typer.Option(help=f"What is seen of the state: {models.OBSERVED}.")
]
Initial = Annotated[
    str | None, typer.Option(help="How the hidden states start: stationary or diffuse.")
]
Models = Annotated[
    list[str] | None,
    typer.Option(
        "--models",
        "--model",
        help=f"Such as heston, switching-cir or cir+averaged. By default {models.USUAL}.",
    ),
]
Seed = Annotated[int, typer.Option(help="The seed of the random numbers.")]
Report = Annotated[
    Path | None,
    typer.Option(metavar="[FILE]", help=f"Also write an HTML page, by default {DEFAULT_REPORT}."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


def is_usable(fit: "jd.Fit") -> bool:
    """A maximum on an edge has not converged, but it is a model with a likelihood."""
    return fit.converged or math.isfinite(fit.llf)


def number(text: str, option: str) -> float:
    """A decimal or a fraction."""
    top, slash, bottom = text.partition("/")
    try:
        return float(top) / (float(bottom) if slash else 1)
    except (ValueError, ZeroDivisionError):
        raise DataError(f"{option} needs a number, such as 0.25 or 1/12, not {text!r}.") from None


def listed(text: str) -> list[str]:
    return [part.strip() for part in _BETWEEN.split(text)]


def assignments(items: list[str] | None, option: str) -> dict[str, float]:
    found = {}
    for item in (part for text in items or [] for part in _BETWEEN.split(text)):
        name, equals, value = item.partition("=")
        if not equals:
            raise ModelError(f"{option} needs NAME=VALUE, such as sigma=0.1, not {item!r}.")
        found[name.strip()] = number(value, option)
    return found


def model(
    name: str | None,
    drift: str | None,
    diffusion: str | None,
    domain: str | None,
    positive: str | None,
    jump_size: str | None,
    jump_intensity: str | None,
    *,
    covariates: Iterable[str] = (),
) -> "type[jd.Diffusion]":
    """A built-in model, which is CIR by default, or one from formulas."""
    if {drift, diffusion, domain, positive, jump_size, jump_intensity} == {None}:
        return models.by_name(name or "cir")
    if name is not None or drift is None or diffusion is None:
        raise ModelError("Give either --model, or formulas with both --drift and --diffusion.")
    ends: Any = domain and tuple(number(end, "--domain") for end in domain.split(","))
    names = positive and [part.strip() for part in positive.split(",")]
    return jd.from_formulas(
        drift,
        diffusion,
        domain=ends,
        positive=names,
        jump_size=jump_size,
        jump_intensity=jump_intensity,
        covariates=covariates,
    )


def instance(model_class: "type[jd.Diffusion]", values: dict[str, float]) -> "jd.Diffusion":
    from jaxdiff._model import parameters
    from jaxdiff._model.checks import check_values

    template = parameters.placeholder(model_class)
    names = list(parameters.values(template))
    if set(values) != set(names):
        wrong = [f"{name!r} is unknown" for name in values if name not in names]
        wrong += [f"{name} is missing" for name in names if name not in values]
        raise ModelError(
            f"The model needs the values of {', '.join(names)}, but {' and '.join(wrong)}."
        )
    is_shaped = names != list(parameters.fields_of(template).values())
    built = parameters.replace(template, values) if is_shaped else model_class(**values)
    check_values(built)
    return built


def with_default_report(arguments: list[str]) -> list[str]:
    """Give `--report` its default file unless one follows: typer has no optional values."""
    completed = []
    for argument, following in zip(arguments, [*arguments[1:], "-"], strict=False):
        bare = argument == "--report" and following.startswith("-")
        completed += [argument, DEFAULT_REPORT] if bare else [argument]
    return completed


def write_report(result: Any, path: Path | None) -> None:
    if path is None:
        return
    if path.is_file() and path.suffix.lower() not in (".html", ".htm"):
        raise DataError(f"The report would replace {path}. Give it a name that ends in .html.")
    result.report(path)
    print(f"Wrote {path}", file=sys.stderr)


def json_text(result: Any) -> str:
    """Strict JSON: a number that is not finite becomes null, and a date becomes ISO text."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strict(inner) for key, inner in value.items()}
        if isinstance(value, list | tuple):
            return [strict(inner) for inner in value]
        if isinstance(value, datetime.date):
            return value.isoformat().removesuffix("T00:00:00")
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(strict(result), allow_nan=False)


def print_json(result: Any) -> None:
    print(json_text(result))


@contextlib.contextmanager
def cautions_in_the_summary(is_printed: bool) -> Iterator[None]:
    """A summary gives each caution after its result, so the warning would say it twice."""
    with warnings.catch_warnings():
        if is_printed:
            warnings.simplefilter("ignore", FitWarning)
        yield
