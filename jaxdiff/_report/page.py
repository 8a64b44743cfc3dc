"""One self-contained page."""

import base64
import contextlib
import io
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib import resources
from typing import Any, NamedTuple

from jaxdiff._report.summary import Step, Summary
from jaxdiff._runtime.files import write_atomically
from jaxdiff._runtime.progress import waiting


def _load_matplotlib() -> None:
    """It refuses to load under an `MPLBACKEND` that it lacks, though a page needs no backend."""
    if "matplotlib" in sys.modules or not (backend := os.environ.pop("MPLBACKEND", None)):
        return
    try:
        import matplotlib

        with contextlib.suppress(ValueError):
            matplotlib.rcParams["backend"] = backend
    finally:
        os.environ["MPLBACKEND"] = backend


class Figure(NamedTuple):
    caption: str
    draw: Callable[..., Any]  # takes the keyword `ax`

    def as_address(self) -> str:
        _load_matplotlib()
        import matplotlib.figure

        figure, buffer = matplotlib.figure.Figure((5.6, 3.5)), io.BytesIO()
        figure.subplots_adjust(0.16, 0.14, 0.97, 0.94)  # a tight layout would draw it twice
        self.draw(ax=figure.subplots())
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # a label in a script that the font lacks
            figure.savefig(buffer, format="png", dpi=160, metadata={"Software": None})
        return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


@waiting("drawing the report")
def write_page(
    path: str | os.PathLike[str],
    title: str,
    verdict: str,
    before: list[Summary],
    figures: list[Figure],
    after: list[Summary],
    steps: Sequence[Step] = (),
) -> None:
    """Summaries go `before` and `after` the figures. All text is escaped."""
    import jinja2

    source = (resources.files("jaxdiff._report") / "page.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True).from_string(source)
    page = template.render(
        title=title, verdict=verdict, before=before, figures=figures, after=after, steps=steps
    )
    write_atomically(path, page.encode(errors="replace"))
