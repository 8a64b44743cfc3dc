"""Groups of options that several commands take."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxdiff as jd
from jaxdiff._cli import options
from jaxdiff._report.invocation import Invocation, invoked_as, quoted
from jaxdiff._runtime.errors import DataError
from jaxdiff._runtime.progress import waiting

if TYPE_CHECKING:
    import pandas as pd


def _data(description: str, *names: str) -> Any:
    return typer.Option(*names, help=description, rich_help_panel="Data")


def _model(description: str) -> Any:
    return typer.Option(help=description, rich_help_panel="Model")


@dataclasses.dataclass
class DataOptions:
    file: Annotated[
        str | None, typer.Argument(help="A file, - for standard input, or fred:SERIES.")
    ] = None
    example: Annotated[bool, _data("Use the packaged Treasury bill rate.", "--example")] = False
    percent: Annotated[bool, _data("Divide the values by 100.", "--percent")] = False
    column: Annotated[str | None, _data("The column with the values.")] = None
    columns: Annotated[str | None, _data("Several, with commas between, one for each series.")] = (
        None
    )
    dt: Annotated[str | None, _data("The step in years, such as 1/12, if not the dates'.")] = None
    start: Annotated[str | None, _data("The first date, such as 1990 or 1990-07-01.")] = None
    end: Annotated[str | None, _data("The last date.")] = None
    shift: Annotated[float, _data("Add this to each value, after --percent.")] = 0.0
    every: Annotated[str | None, _data("Sample down: day, week, month, quarter or year.")] = None
    date_format: Annotated[str | None, _data("Such as %d/%m/%Y, if it is ambiguous.")] = None
    decimal: Annotated[str | None, _data("The decimal mark, if it is ambiguous.")] = None
    clock: Annotated[str | None, _data("calendar or trading, if not what the dates suggest.")] = (
        None
    )

    @property
    def step(self) -> float | None:
        return None if self.dt is None else options.number(self.dt, "--dt")

    def require_source(self) -> None:
        if self.example == (self.file is not None):
            raise DataError("Give either a file or --example.")

    @waiting("reading the data")
    def series(self, *, as_table: bool = False) -> "pd.Series | pd.DataFrame":
        from jaxdiff._data.reading.read import example_file

        self.require_source()
        if self.column and self.columns:
            raise DataError("Give either --column or --columns.")
        settings = {k: v for k, v in vars(self).items() if k not in ("file", "example", "dt")}
        one, several = settings.pop("column"), settings.pop("columns")
        if as_table or several:
            names = [part.strip() for part in several.split(",")] if several else one and [one]
            read: Any = functools.partial(jd.read_table, columns=names)
        else:
            read = functools.partial(jd.read, column=one)
        if self.file is not None:
            return read(self.file, **settings)
        with example_file() as file:
            return read(file, **settings | {"percent": True})


@dataclasses.dataclass
class ModelOptions:
    model: Annotated[str | None, _model("One that jaxdiff models lists; by default cir.")] = None
    drift: Annotated[str | None, _model('A formula, such as "kappa*(theta-x)".')] = None
    diffusion: Annotated[str | None, _model('A formula, such as "sigma*x^gamma".')] = None
    domain: Annotated[str | None, _model("The formulas' domain, such as 0,inf.")] = None
    positive: Annotated[str | None, _model("Their positive parameters, such as kappa,sigma.")] = (
        None
    )
    jump_size: Annotated[str | None, _model('Adds jumps, such as "normal(m,s)".')] = None
    jump_intensity: Annotated[str | None, _model("Their rate; by default a parameter.")] = None

    @waiting("loading JAX")
    def model_class(self, covariates: Iterable[str] = ()) -> "type[jd.Diffusion]":
        return options.model(*vars(self).values(), covariates=covariates)


def _as_typed(group: Any) -> str:
    """The words that would give these options again."""
    words = []
    for field in dataclasses.fields(group):
        if (value := getattr(group, field.name)) != field.default:
            flag = "--" + field.name.replace("_", "-")
            words += [value] if field.name == "file" else [flag] if value is True else [flag, value]
    return quoted(map(str, words))


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of each argument that is a group, in place of that argument."""
    own = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {
        p.name: p.annotation for p in own if dataclasses.is_dataclass(p.annotation)
    }
    flat: list[inspect.Parameter] = []
    for each in own:
        flat += (
            inspect.signature(each.annotation).parameters.values()
            if each.name in groups
            else [each]
        )

    @functools.wraps(command)
    def call(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{f.name: values.pop(f.name) for f in dataclasses.fields(group)})
        words = {name: _as_typed(values[name]) for name in groups}
        with invoked_as(Invocation(words.get("data", ""), words.get("process", ""))):
            command(**values)

    call.__annotations__ = {p.name: p.annotation for p in flat}
    vars(call)["__signature__"] = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])
    return call
