"""Run the manual's code. Run this file to write what that prints into the pages."""

import contextlib
import io
import re
import runpy
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

from matplotlib import pyplot

from jaxdiff._cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A block of code, and the block of its output that may follow it.
_BLOCK = re.compile(r"(```(python|sh|toml)\n(.*?)```\n)(\n```text\n.*?```\n)?", re.DOTALL)
_NUMBER = re.compile(r"-?\d+\.(\d+)(?:e([-+]\d+))?")


def command(arguments):
    try:
        main(arguments)
    except SystemExit as stop:
        if stop.code:
            raise RuntimeError(f"jaxdiff {shlex.join(arguments)} ended with {stop.code}") from None


def with_outputs(text, figures=None):
    """The page with each block's output after it. Figures that it saves go to the given folder."""
    namespace = {"__name__": __name__}

    def run(match):
        block, language, code, _ = match.groups()
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            if language == "python":
                Path("block.py").write_text(code, encoding="utf-8")
                namespace.update(runpy.run_path("block.py", namespace))
            elif language == "toml":
                Path("spec.toml").write_text(code, encoding="utf-8")
                command(["study", "spec.toml"])
            else:  # CI runs the lines that install
                for line in re.findall(r"(?m)(?:^|\.venv/bin/)jaxdiff (.*)", code):
                    command(shlex.split(line))
        output = "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())
        return block + (f"\n```text\n{output}```\n" if output else "")

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = _BLOCK.sub(run, text)
        pyplot.close("all")
        for figure in Path().glob("*.png") if figures else ():
            shutil.copy(figure, figures)
        return text


def agree(one, other):
    """Whether two texts are the same, but for spacing and for rounding in a last digit."""
    if _NUMBER.sub("#", one).split() != _NUMBER.sub("#", other).split():
        return False
    return all(
        abs(float(a[0]) - float(b[0]))
        <= max(1.01 * 10 ** (int(a[2] or 0) - len(a[1])), 1e-4 * abs(float(a[0])))
        for a, b in zip(_NUMBER.finditer(one), _NUMBER.finditer(other), strict=True)
    )


if __name__ == "__main__":
    for page in map(Path, sys.argv[1:] or PAGES):
        fresh = with_outputs(page.read_text(encoding="utf-8"), ROOT / "docs" / "figures")
        page.write_text(fresh, encoding="utf-8")
