"""Groups of options that several commands take."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Annotated, Any

import typer

import jaxdiff as jd
from jaxdiff._cli import options
from jaxdiff._cli.saved import Saved, is_saved
from jaxdiff._report.invocation import Invocation, invoked_as, quoted
from jaxdiff._runtime.errors import DataError
from jaxdiff._runtime.progress import waiting


def _data(description: str, *names: str) -> Any:
    return typer.Option(*names, help=description, rich_help_panel="Data")


def _model(description: str) -> Any:
    return typer.Option(help=description, rich_help_panel="Model")


@dataclasses.dataclass
class DataOptions:
    file: Annotated[
        str | None,
        typer.Argument(help="A file, - for standard input, fred:SERIES, or a saved fit."),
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

    @functools.cached_property
    def saved(self) -> Saved | None:
        return Saved(self.file) if self.file and is_saved(self.file) else None

    @property
    def reading(self) -> dict[str, Any]:
        """How its file is read, as `jaxdiff update` must read the next one."""
        if self.saved:
            return self.saved.reading
        found = {
            k: v for k, v in given(self).items() if k not in ("file", "example", "start", "end")
        }
        return found | {"percent": True} if self.example else found

    def fitted(self, fit: "Callable[[], jd.Fit]", *settings: object) -> "jd.Fit":
        """The saved fit, which takes no `settings` of a fit; or else a new one."""
        if self.saved and any(settings):
            raise DataError(
                "A saved fit has its settings already. Leave them out, or fit its file."
            )
        return self.saved.fit if self.saved else fit()

    def fixed(self, fix: list[str] | None) -> dict[str, float]:
        return (self.saved.outcome.fixed if self.saved else {}) | options.assignments(fix, "--fix")

    def require_source(self) -> None:
        if self.example == (self.file is not None):
            raise DataError("Give either a file or --example.")

    @waiting("reading the data")
    def series(self, *, as_table: bool = False) -> Any:
        from jaxdiff._data.reading.read import example_file

        self.require_source()
        if self.saved:
            return self.saved.outcome.series
        if self.column and self.columns:
            raise DataError("Give either --column or --columns.")
        settings = {k: v for k, v in _values(self).items() if k not in ("file", "example", "dt")}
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
    def model_class(self, covariates: Iterable[str] = ()) -> Any:
        """Or the fitted model of a saved fit, which then gives the start."""
        if saved := vars(self).get("saved"):
            return saved.fit.model
        return options.model(*_values(self).values(), covariates=covariates)


def _values(group: Any) -> dict[str, Any]:
    return {field.name: getattr(group, field.name) for field in dataclasses.fields(group)}


def given(group: Any) -> dict[str, Any]:
    """The options that are not at their defaults."""
    return {
        f.name: v for f in dataclasses.fields(group) if (v := getattr(group, f.name)) != f.default
    }


def _share_saved(data: DataOptions, process: ModelOptions | None) -> None:
    if not data.saved:
        return
    for name in (given(data) | (given(process) if process else {})).keys() - {"file"}:
        raise DataError(
            f"A saved fit has its data and its model. Leave --{name.replace('_', '-')} out."
        )
    if process:
        vars(process)["saved"] = data.saved


def _as_typed(group: Any) -> str:
    """The words that would give these options again."""
    words = []
    for name, value in given(group).items():
        flag = "--" + name.replace("_", "-")
        words += [value] if name == "file" else [flag] if value is True else [flag, value]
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
        if "data" in groups:
            _share_saved(values["data"], values.get("process"))
        words = {name: _as_typed(values[name]) for name in groups}
        seen = quoted([values["observed"]]) if values.get("observed") else ""
        with invoked_as(Invocation(words.get("data", ""), words.get("process", ""), seen)):
            command(**values)

    call.__annotations__ = {p.name: p.annotation for p in flat}
    vars(call)["__signature__"] = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])
    return call
