"""The command on machines that are not set up as ours is."""

import os
import subprocess
import sys

import pytest

import jaxdiff as jd
from tests.support import run

HOMELESS = """
import pwd, sys
pwd.getpwuid = lambda uid: {}[uid]
from jaxdiff._cli import run
run()
"""


@pytest.mark.slow
def test_a_report_with_no_home_an_unknown_backend_and_an_ascii_console(tmp_path):
    (100 * jd.example()[:"2007"]).rename("利率").to_csv(tmp_path / "rates.csv", encoding="utf-8")
    unset = ("HOME", "XDG_CACHE_HOME", "JAX_COMPILATION_CACHE_DIR")
    environment = {k: v for k, v in os.environ.items() if k not in unset}
    environment |= {"MPLBACKEND": "nonsense", "PYTHONIOENCODING": "ascii"}
    arguments = ["fit", "rates.csv", "--percent", "--model", "vasicek", "--report"]
    done = subprocess.run(
        [sys.executable, "-c", HOMELESS, *arguments],
        env=environment,
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "converged" in done.stdout
    assert sorted(path.name for path in tmp_path.iterdir()) == ["jaxdiff-report.html", "rates.csv"]


def test_csv_has_the_systems_line_ends_once(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(os, "linesep", "\r\n")
    arguments = (
        "simulate",
        "--model",
        "vasicek",
        "--param",
        "kappa=2,theta=0.05,sigma=0.02",
        "-n",
        3,
    )
    assert "\r" not in run(capsys, *arguments)[1]  # standard output adds it
    run(capsys, *arguments, "--output", tmp_path / "path.csv")
    content = (tmp_path / "path.csv").read_bytes()
    assert content.count(b"\r\n") == content.count(b"\r") == 5
