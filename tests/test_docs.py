"""Every code block in the manual runs, and the public surface only grows."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest

from jaxdiff._errors import extra
from tests import api
from tests.support import run, slow

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page",
    [page if page.name == "README.md" else slow(page) for page in PAGES],
    ids=lambda page: page.name,
)
def test_code_blocks_run_and_links_lead_somewhere(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": __name__}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            (tmp_path / "block.py").write_text(code, encoding="utf-8")
            namespace = runpy.run_path("block.py", namespace)
        elif language == "toml":
            (tmp_path / "spec.toml").write_text(code)
            assert run(capsys, "study", "spec.toml")[0] == 0
        else:  # CI runs the README's lines that install
            for line in re.findall(r"(?m)^jaxdiff (.*)", code):
                assert run(capsys, *shlex.split(line))[0] == 0
    for target in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / target).exists()


def test_the_reference_page_is_current():
    assert api.PAGE.read_text(encoding="utf-8") == api.page(), "run python -m tests.api"


def test_public_names_and_signatures_are_pinned():
    assert sorted(api.surface()) == (ROOT / "tests" / "public_api.txt").read_text().splitlines()


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[arviz\]"'):
        extra("arviz", "arviz")
