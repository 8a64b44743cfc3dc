"""The options for covariates and subjects, and the data that they make of a file."""

import dataclasses
import io
from typing import Annotated, Any

import typer

import jaxdiff as jd
from jaxdiff._cli import options
from jaxdiff._cli.groups import DataOptions
from jaxdiff._runtime.errors import DataError

Covariates = Annotated[
    str | None,
    typer.Option(
        metavar="NAME[=COLUMN],...",
        help="Columns of the file that the formulas read. --percent applies to them too.",
        rich_help_panel="Model",
    ),
]


def _option(description: str) -> Any:
    return typer.Option(help=description, rich_help_panel="Subjects")


def columns_by_name(covariates: str | None) -> dict[str, str]:
    pairs = (item.partition("=") for item in options.listed(covariates or "") if item)
    return {name.strip(): (column or name).strip() for name, _, column in pairs}


def with_covariates(data: DataOptions, covariates: str | None) -> tuple[Any, dict[str, Any] | None]:
    """The series, and its covariates at all of their dates."""
    if data.saved or not (columns := columns_by_name(covariates)):
        return data.series(), None
    from jaxdiff._data.reading.read import content_at

    if data.file is None:
        raise DataError("Covariates are columns of a file, and the example has none.")
    content, how = (
        content_at(data.file),
        {k: vars(data)[k] for k in ("percent", "date_format", "decimal")},
    )
    table = jd.read_table(io.BytesIO(content), columns=list(columns.values()), **how)
    file: Any = io.BytesIO(content)  # standard input can be read only once
    return dataclasses.replace(data, file=file).series(), {k: table[v] for k, v in columns.items()}


@dataclasses.dataclass
class SubjectOptions:
    subject: Annotated[str | None, _option("The column that names each row's subject.")] = None
    time: Annotated[str | None, _option("The column of their times, if that is not plain.")] = None
    random: Annotated[str | None, _option("Parameters that are normal across subjects.")] = None
    separate: Annotated[str | None, _option("Parameters of which each has its own.")] = None

    def _long(self, data: DataOptions, subject: str, inputs: dict[str, str]) -> tuple[Any, Any]:
        from jaxdiff._data.reading.long import LongTable
        from jaxdiff._data.reading.tables import Request

        if data.file is None or data.every or data.start or data.end:
            raise DataError("--subject needs a file, and takes no --every, --start or --end.")
        table = LongTable(
            data.file, subject, Request([subject], data.date_format, data.decimal, data.percent)
        )
        time = self.time or table.time_column()
        wanted = [data.column] if data.column else options.listed(data.columns or "")
        if wanted == [""] and len(wanted := table.others(time, *inputs.values())) != 1:
            raise DataError(f"Choose the values with --column, from {', '.join(wanted)}.")
        values: Any = (table.frame(time, wanted) + data.shift).squeeze(axis=1)
        values.attrs["clock"], given = data.clock, table.frame(time, list(inputs.values()))
        return values, {name: given[column] for name, column in inputs.items()} or None

    def read(self, data: DataOptions, covariates: str | None) -> tuple[Any, dict[str, Any]]:
        """The data, and the arguments that go with it."""
        if data.saved:
            model = data.saved.outcome.model
            return data.series(), {
                k: getattr(model, k) for k in ("random", "separate") if data.series().lasts.size > 1
            }
        if self.subject is not None:
            series, given = self._long(data, self.subject, columns_by_name(covariates))
        elif self.time or self.random or self.separate:
            raise DataError("--time, --random and --separate need --subject COLUMN.")
        else:
            series, given = with_covariates(data, covariates)
        varying = {k: options.listed(v) for k in ("random", "separate") if (v := vars(self)[k])}
        return series, {"covariates": given, **varying}
