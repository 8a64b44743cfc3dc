"""A result as people read it: in a terminal, in a notebook, or in a paper."""

from __future__ import annotations

import dataclasses
import html
import math
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from jaxdiff._runtime.cells import as_text, printable


def _decimals(error: float) -> int | None:
    """As many as show two digits of a standard error; None if it has none."""
    if not 0 < error < math.inf:
        return None
    return 1 - math.floor(math.log10(float(f"{error:.1e}")))


def beside_error(value: float, error: float) -> str:
    """A value, rounded to the place of its standard error's second digit."""
    decimals = _decimals(error)
    if math.isnan(value):
        return "-"
    if math.isinf(value):
        return "infinity" if value > 0 else "-infinity"
    if decimals is None or value == 0:
        return f"{value:.4g}"
    if not -7 < decimals < 9:
        digits = decimals + math.floor(math.log10(abs(value) or error))
        return f"{value:.{min(max(digits, 0), 15)}e}"
    return f"{round(value, decimals) + 0.0:.{max(decimals, 0)}f}"


def with_errors(values: pd.DataFrame, errors: pd.DataFrame) -> pd.DataFrame:
    """Cells such as `0.061 (0.012)`."""

    def cell(value: float, error: float) -> str:
        text = beside_error(value, error)
        return text if math.isnan(error) else f"{text} ({beside_error(error, error)})"

    cells = [
        list(map(cell, *rows)) for rows in zip(values.to_numpy(), errors.to_numpy(), strict=True)
    ]
    return pd.DataFrame(cells, values.index, values.columns)


def p_value(p: float) -> str:
    """For a table's cell."""
    if math.isnan(p):
        return "-"
    return "< 0.001" if p < 0.001 else f"{p:.3f}" if p < 0.1 else f"{p:.2f}"


def p_phrase(p: float) -> str:
    """For a sentence."""
    return f"p {p_value(p)}" if p < 0.001 else f"p = {p_value(p)}"


def rounded(values: pd.Series, errors: pd.Series) -> list[str]:
    return list(map(beside_error, values, errors))


def estimates(table: pd.DataFrame, errors: pd.Series, interval: tuple[str, str]) -> pd.DataFrame:
    """Each row rounded by its error, with the two columns of its 95% interval made one."""
    cells = pd.DataFrame({k: rounded(v, errors) for k, v in table.items()}, table.index)
    cells = cells.drop(columns=list(interval))
    # The near end of a lopsided interval would vanish in an error that the far end has made large.
    gaps = [(table[k] - table.iloc[:, 0]).abs() for k in interval]
    sizes = [errors.mask((gap > 0) & (gap < errors / 2), gap) for gap in gaps]
    ends = zip(*map(rounded, (table[k] for k in interval), sizes), strict=True)
    cells["95% interval"] = ["-" if low == "-" else f"{low} to {high}" for low, high in ends]
    return cells


_WIDTH = 88
_LATEX = str.maketrans(
    {c: "\\" + c for c in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)


def show(value: object) -> str:
    """A table cell. What could not be computed is a dash, and the notes say why."""
    if isinstance(value, float):
        if pd.isna(value):
            return "-"
        return f"{value:.2f}" if 1e3 <= abs(value) < 1e9 else f"{value:.5g}"
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    return "-" if value is None or value is pd.NA else str(value)


def _cells(table: pd.DataFrame) -> list[list[str]]:
    rows = [[show(label), *map(show, row)] for label, *row in table.itertuples(name=None)]
    return [["", *map(str, table.columns)], *rows]


def _latex_row(cells: list[str]) -> str:
    """After the line before it, LaTeX would take a bracket or a star for an option."""
    row = " & ".join(printable(cell).translate(_LATEX) for cell in cells)
    return "{}" * row.lstrip().startswith(("[", "*")) + row + r" \\"


def _as_text(labels: pd.Index) -> pd.Index:
    found = labels.map(lambda v: tuple(map(as_text, v)) if isinstance(v, tuple) else as_text(v))
    return found.set_names(list(map(as_text, labels.names))) if len(labels) else labels


def _wrapped(text: str, label: str = "") -> list[str]:
    """Each of its lines, after a label that stands once."""
    blank = " " * len(label)
    return [
        line
        for i, part in enumerate(text.split("\n"))
        for line in textwrap.wrap(
            part,
            _WIDTH,
            initial_indent=blank if i else label,
            subsequent_indent=blank,
            break_on_hyphens=False,
        )
    ]


class Step(NamedTuple):
    """Something to do next, and a command to copy that does it."""

    purpose: str
    command: str


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """A result laid out for reading. Print it, show it in a notebook, or call `as_latex()`.

    Attributes:
        title: Its heading.
        facts: What was fitted to what, by label.
        tables: The numbers, unrounded.
        notes: What to know before trusting them.
        printed: The tables as they are shown, with headings in words and rounded numbers.
        steps: Commands to try next, each with its purpose.

    Example:
        >>> fit.summary().facts["Model"]
        'dX = kappa*(theta - X) dt + sigma dW'
    """

    title: str
    facts: dict[str, str]
    tables: list[pd.DataFrame]
    notes: list[str]
    printed: list[pd.DataFrame] | None = None
    steps: Sequence[Step] = ()

    @property
    def _before(self) -> dict[str, str]:
        return without(self, "Verdict").facts

    @property
    def _after(self) -> list[str]:
        """A verdict is the one fact that follows the tables."""
        return [note for note in [self.facts.get("Verdict"), *self.notes] if note]

    @property
    def _cells(self) -> list[list[list[str]]]:
        return list(map(_cells, self.tables if self.printed is None else self.printed))

    def __repr__(self) -> str:
        indent = max(map(len, self._before), default=0) + 2
        blocks = [[self.title], []]
        for name, fact in self._before.items():
            blocks[-1] += _wrapped(fact, name.ljust(indent))
        for cells in self._cells:
            first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
            layout = f"{{:<{first}}}" + "".join(f"  {{:>{width}}}" for width in widths)
            blocks.append([layout.format(*row).rstrip() for row in cells])
        blocks += map(_wrapped, self._after)
        blocks.append(
            [
                line
                for purpose, command in self.steps
                for line in (*_wrapped(purpose), f"    {command}")
            ]
        )
        return "\n\n".join("\n".join(map(printable, block)) for block in blocks if block)

    def _repr_html_(self) -> str:
        def table(rows: list[list[str]], headed: bool) -> str:
            def cell(i: int, j: int, text: str) -> str:
                tag = "th" if j == 0 or (headed and i == 0) else "td"
                return f"<{tag}>{'<br>'.join(map(html.escape, text.splitlines()))}</{tag}>"

            lines = ("".join(cell(i, *c) for c in enumerate(row)) for i, row in enumerate(rows))
            return (
                ('<table class="numbers">' if headed else "<table>")
                + "".join(f"<tr>{line}</tr>" for line in lines)
                + "</table>"
            )

        parts = [f"<p><strong>{html.escape(self.title)}</strong></p>"]
        parts.append(table([list(fact) for fact in self._before.items()], headed=False))
        parts += [table(cells, headed=True) for cells in self._cells]
        parts += [f"<p>{html.escape(note)}</p>" for note in self._after]
        parts += ["<p>{}</p><pre>{}</pre>".format(*map(html.escape, step)) for step in self.steps]
        return "".join(parts)

    def to_frame(self) -> pd.DataFrame:
        """The numbers, unrounded, for further work or for `to_csv` and `to_excel`.

        Text that a spreadsheet would run as a formula gets an apostrophe in front.

        Returns:
            Its table. Several stand one below the other, with their numbers in the first level of
            the index.

        Example:
            >>> fit.summary().to_frame().loc["kappa", ["estimate", "std. error"]].round(3).tolist()
            [0.216, 0.097]
        """
        frames = [
            each.map(as_text)
            .set_axis(_as_text(each.index))
            .set_axis(_as_text(each.columns), axis=1)
            for each in self.tables
        ]
        if len(frames) < 2:
            return frames[0] if frames else pd.DataFrame()
        if len({each.index.nlevels for each in frames}) > 1:
            frames = [each.set_axis(each.index.to_flat_index()) for each in frames]
        return pd.concat(dict(enumerate(frames)), names=["table"])

    def as_latex(self) -> str:
        r"""The same, for a paper.

        Returns:
            The text of a LaTeX `table` environment, which needs no package.

        Example:
            >>> print(fit.summary().as_latex().splitlines()[2])
            \caption{Vasicek by maximum likelihood}
        """
        lines = [r"\begin{table}", r"\centering", rf"\caption{{{self.title.translate(_LATEX)}}}"]
        for cells in self._cells:
            head, *body = map(_latex_row, cells)
            lines += [rf"\begin{{tabular}}{{l{'r' * (len(cells[0]) - 1)}}}", r"\hline", head]
            lines += [r"\hline", *body, r"\hline", r"\end{tabular}", r"\par\medskip"]
        notes = [f"{name}: {fact}." for name, fact in self._before.items()]
        notes = [note.replace("\n", "; ") for note in notes + self._after]
        lines.append(rf"{{\footnotesize {' '.join(notes).translate(_LATEX)}}}")
        return "\n".join([*lines, r"\end{table}"])


def without(summary: Summary, *facts: str) -> Summary:
    kept = {name: fact for name, fact in summary.facts.items() if name not in facts}
    return dataclasses.replace(summary, facts=kept)


def without_repeats(summaries: list[Summary]) -> list[Summary]:
    """With each note in full only where it first stands."""
    said: set[str] = set()
    found = []
    for each in summaries:
        notes = [note for note in each.notes if note not in said]
        if repeats := [note for note in each.notes if note in said]:
            openings = " and ".join(f'"{" ".join(note.split()[:5])} ..."' for note in repeats)
            notes.append(f"What is said above under {openings} holds here too.")
        said.update(each.notes)
        found.append(dataclasses.replace(each, notes=notes))
    return found
