import json
import subprocess
import sys

import pytest

from tests.support import data_file, run, users_environment


def test_the_main_job(capsys):
    file = data_file("series/fedfunds_monthly.csv")
    status, out, err = run(capsys, "fit", file, "--model", "cir", "--percent")
    assert (status, err) == (0, "")
    assert all(text in out for text in ["0.22", "0.072", "0.0666", "1688.78", "a year"])
    assert "dX = kappa*(theta - X) dt + sigma*sqrt(X) dW" in out


@pytest.mark.slow
def test_the_example_in_processes_of_its_own_whatever_the_cache_holds(tmp_path):
    def fit(cache):
        environment = users_environment(XDG_CACHE_HOME=str(cache))
        command = [sys.executable, "-m", "jaxdiff", "fit", "--example", "--model=vasicek", "--json"]
        return subprocess.Popen(command, stdout=-1, stderr=-1, cwd=tmp_path, env=environment)

    first, second = [process.communicate() for process in [fit(tmp_path), fit(tmp_path)]]
    result = json.loads(first[0])
    assert {"model", "method", "nobs", "dt", "params", "bse", "llf"} < set(result)
    assert (result["nobs"], result["dt"], result["status"]) == (202, 0.25, "converged")
    assert second == (first[0], b"")

    entries = [path for path in (tmp_path / "jaxdiff").rglob("*") if path.is_file()]
    for entry in entries:
        entry.write_bytes(b"torn")
    assert fit(tmp_path).communicate() == second
    assert fit(entries[0].parent / "..." / "\x7f" / ("x" * 300)).communicate() == second  # unusable


def test_no_valid_estimate_exits_with_3(capsys, tmp_path):
    rows = [f"{2000 + i}-01-01,{1.2**i + i % 2 / 10}" for i in range(20)]
    (tmp_path / "up.csv").write_text("\n".join(["date,rate", *rows]))
    status, out, err = run(capsys, "fit", tmp_path / "up.csv", "--model", "vasicek", "--json")
    assert status == 3
    assert json.loads(out)["bse"]["kappa"] is None
    assert "no mean reversion" in err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["missing.csv"], "missing.csv"),
        ([], "--example"),
        (["--example", "--model", "vasicec"], "Did you mean vasicek"),
        (["--example", "--dt", "1/0"], "--dt needs a number"),
        (["--example", "--fix", "sigma"], "NAME=VALUE"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(capsys, arguments, words):
    status, out, err = run(capsys, "fit", *arguments)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert words in err


def test_formulas(capsys):
    file = data_file("series/fedfunds_monthly.csv")
    formulas = "--drift", "kappa*(theta-x)", "--diffusion", "sigma*x**gamma"
    result = json.loads(run(capsys, "fit", file, "--percent", *formulas, "--json")[1])
    assert result["llf"] == pytest.approx(1792.53714, abs=1e-4)
    assert result["accuracy"] < 0.05
