"""One self-contained page."""

import base64
import io
import os
import warnings
from collections.abc import Callable
from importlib import resources
from typing import Any, NamedTuple

import jinja2
import matplotlib.figure

from jaxdiff._files import write_atomically


class Figure(NamedTuple):
    caption: str
    draw: Callable[..., Any]  # takes the keyword `ax`

    def as_address(self) -> str:
        figure, buffer = matplotlib.figure.Figure((5.6, 3.5), layout="tight"), io.BytesIO()
        self.draw(ax=figure.subplots())
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # a label in a script that the font lacks
            figure.savefig(buffer, format="png", dpi=160, metadata={"Software": None})
        return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def write_page(
    path: str | os.PathLike[str],
    title: str,
    verdict: str,
    before: list[str],
    figures: list[Figure],
    after: list[str],
) -> None:
    """The sections `before` and `after` the figures are HTML. All else is text, and is escaped."""
    source = (resources.files("jaxdiff._report") / "page.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True).from_string(source)
    page = template.render(
        title=title, verdict=verdict, before=before, figures=figures, after=after
    )
    write_atomically(path, page.encode(errors="replace"))
