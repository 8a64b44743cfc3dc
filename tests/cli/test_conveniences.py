"""Readable help, commands that can be pasted, and scenarios of a curve."""

import inspect
import io
import shlex

import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from jaxdiff._report.invocation import quoted
from tests.support import run


def test_no_signature_spells_out_numpys_private_types():
    public = [getattr(module, name) for module in (jd, jd.plot) for name in module.__all__]
    classes = [c for c in public if inspect.isclass(c) and not issubclass(c, Exception | int)]
    methods = [m for c in classes for n, m in inspect.getmembers(c, callable) if n[0] != "_"]
    for member in [*filter(inspect.isroutine, public + methods), *classes]:
        for argument in inspect.signature(member).parameters.values():
            assert "numpy._" not in str(argument), member
            assert len(str(argument)) < 300, member


@pytest.mark.parametrize(
    ("word", "typed"),
    [
        (r"C:\data\rates.csv", r"C:\data\rates.csv"),
        (r"C:\My Data\Tom's.csv", '"C:\\My Data\\Tom\'s.csv"'),
        ("kappa*(theta-x)^2", '"kappa*(theta-x)^2"'),
        ("a,b", '"a,b"'),
        ("a b\\", '"a b\\\\"'),
    ],
)
def test_words_are_quoted_for_the_systems_shell(word, typed):
    assert quoted(["--flag", word], "win32") == f"--flag {typed}"
    assert shlex.split(quoted([word], "linux")) == [word]


@pytest.mark.slow
def test_scenarios_of_a_term_structure_model_are_yields(capsys, tmp_path):
    random = np.random.default_rng(0)
    level = np.zeros(120)
    for i in range(1, 120):
        level[i] = 0.95 * level[i - 1] + random.normal(0, 0.002)
    yields = 0.04 + np.outer(level, [0.9, 0.7, 0.4]) + random.normal(0, 5e-4, (120, 3))
    dates = pd.date_range("2000-01-01", periods=120, freq="MS", name="date")
    pd.DataFrame(yields, dates, ["1y", "3y", "10y"]).to_csv(file := tmp_path / "curve.csv")
    command = "scenarios", file, "--model=gaussian-factors:1", "--horizon=1", "--paths=1"
    status, out, error = run(capsys, *command)
    assert status == 0, error
    table = pd.read_csv(io.StringIO(out), index_col=0)
    assert list(table) == ["1y path1", "3y path1", "10y path1"]
    np.testing.assert_allclose(table.iloc[0], yields[-1], atol=0.01)


def test_the_curves_help_names_one_default_model(capsys):
    assert "cir." not in run(capsys, "curve", "--help")[1].split()


def test_scenarios_go_on_from_a_fit_on_an_edge(capsys, tmp_path):
    rates = 0.01 * 1.02 ** np.arange(100) * (1 + 0.01 * np.random.default_rng(0).normal(size=100))
    pd.Series(rates, pd.date_range("2000", periods=100, freq="MS")).to_csv(tmp_path / "rates.csv")
    arguments = tmp_path / "rates.csv", "--model", "vasicek"
    assert run(capsys, "fit", *arguments)[0] == 3
    assert run(capsys, "scenarios", *arguments, "--horizon", 1, "--paths", 10)[0] == 0
