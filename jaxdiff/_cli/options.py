"""Options that several commands share, and their parsing."""

import json
import math
from typing import Annotated, Any

import typer

from jaxdiff._errors import DataError, ModelError

NO_ESTIMATE = 3  # the exit status when the input was fine and the estimate is not

File = Annotated[str | None, typer.Argument(help="The file with the series.", show_default=False)]
Example = Annotated[
    bool, typer.Option("--example", help="Use the packaged quarterly Treasury bill rate.")
]
Model = Annotated[str | None, typer.Option(help="A built-in model, such as cir, vasicek or ckls.")]
Percent = Annotated[bool, typer.Option("--percent", help="Divide the values by 100.")]
Column = Annotated[str | None, typer.Option(help="The column with the values.")]
Step = Annotated[
    str | None, typer.Option(help="Years between observations, such as 1/12, if not by the dates.")
]
Fix = Annotated[
    list[str] | None, typer.Option(metavar="NAME=VALUE", help="Hold a parameter. Repeatable.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


def number(text: str, option: str) -> float:
    """A decimal or a fraction."""
    top, slash, bottom = text.partition("/")
    try:
        return float(top) / (float(bottom) if slash else 1)
    except (ValueError, ZeroDivisionError):
        raise DataError(f"{option} needs a number, such as 0.25 or 1/12, not {text!r}.") from None


def step(text: str | None) -> float | None:
    return None if text is None else number(text, "--dt")


def assignments(items: list[str] | None, option: str) -> dict[str, float]:
    found = {}
    for item in (part for text in items or [] for part in text.split(",")):
        name, equals, value = item.partition("=")
        if not equals:
            raise ModelError(f"{option} needs NAME=VALUE, such as sigma=0.1, not {item!r}.")
        found[name.strip()] = number(value, option)
    return found


def print_json(result: Any) -> None:
    """Strict JSON: a number that is not finite becomes null."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strict(inner) for key, inner in value.items()}
        if isinstance(value, list):
            return [strict(inner) for inner in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(strict(result), allow_nan=False))
