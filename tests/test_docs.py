"""The manual shows what its code prints, docstrings' examples run, and the surface only grows."""

import doctest
import inspect
import json
import re
import shlex
import sys

import pytest

import jaxdiff as jd
from jaxdiff._runtime.errors import extra
from tests import api, manual
from tests.support import run


@pytest.mark.slow
@pytest.mark.parametrize("page", manual.PAGES, ids=lambda page: page.name)
def test_outputs_are_true_and_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    if not manual.agree(text, fresh := manual.with_outputs(text)):
        assert text == fresh, f"run python -m tests.manual {page.relative_to(manual.ROOT)}"
    for target in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / target).exists()


def test_outputs_may_differ_by_rounding_alone():
    assert manual.agree("kappa  0.219 in 1998", "kappa 0.218 in 1998")
    assert not manual.agree("kappa 0.219", "kappa 0.217")
    assert not manual.agree("CIR fits best", "CKLS fits best")


@pytest.mark.slow
def test_what_is_suggested_on_the_example_ends_in_usable_fits(capsys):
    _, out, err = run(capsys, "compare", "--example")
    commands = re.findall(r"(?m)^ +jaxdiff (.*)", out)
    assert (len(commands), err) == (3, "")
    for command in commands[:2]:
        verdict = run(capsys, *shlex.split(command))[1]
        best, lead = re.search(r"(?m)^(.*) fits best by AIC, ([\d.]+) points", verdict).groups()
        assert best not in out
        assert float(lead) > 10
    for command in commands:
        table = json.loads(run(capsys, *shlex.split(command), "--json")[1])["table"]
        assert all(row["llf"] for row in table)
    chosen = re.search(r"(?m)^ +jaxdiff (.*)", manual.PAGES[0].read_text(encoding="utf-8"))[1]
    assert json.loads(run(capsys, *shlex.split(chosen), "--json")[1])["converged"]


@pytest.mark.slow
@pytest.mark.parametrize("title", [title for title in api.TASKS if not title.startswith("Errors")])
def test_the_docstrings_examples(title, tmp_path, monkeypatch):
    from matplotlib import pyplot

    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner()
    for name, member in api.sections()[title]:
        text, names = inspect.getdoc(member) or "", api.names_in_examples()
        runner.run(doctest.DocTestParser().get_doctest(text, names, name, None, 0))
        pyplot.close("all")
    assert (runner.failures, bool(runner.tries)) == (0, True)


def test_docstrings_give_every_argument_and_an_example():
    for name, member in (entry for found in api.sections().values() for entry in found):
        text = inspect.getdoc(member)
        assert text, name
        for argument in api.arguments(member):
            assert f"\n    {argument.name}: " in text, (name, argument.name)
        if name in jd.__all__ and not name.endswith(("Error", "Warning")):
            assert ">>> " in text, name


def test_the_reference_page_is_current():
    assert api.PAGE.read_text(encoding="utf-8") == api.page(), "run python -m tests.api"


def test_public_names_and_signatures_are_pinned():
    pinned = (manual.ROOT / "tests" / "public_api.txt").read_text().splitlines()
    assert sorted(api.surface()) == pinned


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[arviz\]"'):
        extra("arviz", "arviz")
