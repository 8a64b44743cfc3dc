"""A result as people read it: in a terminal, in a notebook, or in a paper."""

import dataclasses
import html
import textwrap

import pandas as pd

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


def _printable(text: str) -> str:
    """Users' text must not steer a terminal."""
    return "".join(c if c.isprintable() else " " for c in text)


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """Print it, show it in a notebook, or call `as_latex()`."""

    title: str
    facts: dict[str, str]
    tables: list[pd.DataFrame]
    notes: list[str]

    def __repr__(self) -> str:
        indent = max(map(len, self.facts), default=0) + 2
        blocks = [[self.title], []]
        for name, fact in self.facts.items():
            blocks[-1] += textwrap.wrap(
                fact, _WIDTH, initial_indent=name.ljust(indent), subsequent_indent=" " * indent
            )
        for cells in map(_cells, self.tables):
            first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
            layout = f"{{:<{first}}}" + "".join(f"  {{:>{width}}}" for width in widths)
            blocks.append([layout.format(*row) for row in cells])
        blocks += [textwrap.wrap(note, _WIDTH) for note in self.notes]
        return "\n\n".join("\n".join(map(_printable, block)) for block in blocks if block)

    def _repr_html_(self) -> str:
        def table(rows: list[list[str]], headed: bool) -> str:
            def cell(i: int, j: int, text: str) -> str:
                tag = "th" if j == 0 or (headed and i == 0) else "td"
                return f"<{tag}>{html.escape(text)}</{tag}>"

            lines = ("".join(cell(i, *c) for c in enumerate(row)) for i, row in enumerate(rows))
            return (
                ('<table class="numbers">' if headed else "<table>")
                + "".join(f"<tr>{line}</tr>" for line in lines)
                + "</table>"
            )

        parts = [f"<p><strong>{html.escape(self.title)}</strong></p>"]
        parts.append(table([list(fact) for fact in self.facts.items()], headed=False))
        parts += [table(_cells(each), headed=True) for each in self.tables]
        return "".join(parts + [f"<p>{html.escape(note)}</p>" for note in self.notes])

    def as_latex(self) -> str:
        """A `table` environment that needs no package."""
        lines = [r"\begin{table}", r"\centering", rf"\caption{{{self.title.translate(_LATEX)}}}"]
        for cells in map(_cells, self.tables):
            head, *body = (" & ".join(c.translate(_LATEX) for c in row) + r" \\" for row in cells)
            lines += [rf"\begin{{tabular}}{{l{'r' * (len(cells[0]) - 1)}}}", r"\hline", head]
            lines += [r"\hline", *body, r"\hline", r"\end{tabular}", r"\par\medskip"]
        notes = [f"{name}: {fact}." for name, fact in self.facts.items()] + self.notes
        lines.append(rf"{{\footnotesize {' '.join(notes).translate(_LATEX)}}}")
        return "\n".join([*lines, r"\end{table}"])


def without(summary: Summary, *facts: str) -> Summary:
    kept = {name: fact for name, fact in summary.facts.items() if name not in facts}
    return dataclasses.replace(summary, facts=kept)
