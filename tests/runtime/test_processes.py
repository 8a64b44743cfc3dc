"""What a whole process does: its imports, its cache, its memory and its terminal."""

import concurrent.futures
import contextlib
import io
import json
import re
import subprocess
import sys
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

from jaxdiff._runtime import progress as _progress
from jaxdiff._runtime.progress import progress_bar, waiting
from jaxdiff._runtime.tracing import effort
from jaxdiff._runtime.tracing.compiled import compiled
from tests.support import users_environment


def python(*arguments, **variables):
    environment = users_environment(**variables)
    return subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, text=True
    )


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ("--help", 0, "compare"),
        ("--version", 0, "jaxdiff 0."),
        ("fit --help", 0, "--percent"),
        ("fit --no-such-option", 2, "No such option"),
        ("fit", 2, "--example"),
    ],
)
def test_help_and_usage_errors_do_not_import_jax(arguments, status, words):
    done = python("-X", "importtime", "-m", "jaxdiff", *arguments.split())
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == status
    assert words in done.stdout + done.stderr
    assert "typer" in imported
    assert not {"jax", "pandas", "numpy"} & imported


@pytest.mark.parametrize("imports", ["jaxdiff, jax", "jax, jaxdiff"])
def test_the_import_turns_on_64_bit_mode_and_leaves_nothing_else(imports):
    script = f"""
import os, sys
environment, finders = dict(os.environ), list(sys.meta_path)
import {imports}
assert jax.numpy.zeros(()).dtype == "float64" and not jax.config.jax_compilation_cache_dir
assert not [f for f in sys.meta_path if "jaxdiff" in type(f).__module__]
assert not [name for name in os.environ if "JAX" in name and name not in environment]
"""
    assert python("-c", script).stderr == ""


def test_optimisation_is_for_heavy_work_and_for_habits(monkeypatch):
    chosen = []
    monkeypatch.setattr(effort, "can_choose", lambda: True)
    monkeypatch.setattr(effort, "compiler_options", lambda optimise: chosen.append(optimise))
    job = compiled(lambda x: jnp.sin(x).sum(), optimise_after=3)
    job(np.ones(4_000_000))
    assert chosen == [True]
    results = [job(np.ones(5)) for _ in range(5)]
    assert chosen == [True, False, True]
    np.testing.assert_allclose(results, 5 * np.sin(1))


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def short_waits(monkeypatch):
    monkeypatch.delenv("JAXDIFF_PROGRESS")
    monkeypatch.setattr(_progress, "_DELAY", 0.1)
    monkeypatch.setattr(_progress, "_FIRST_LINE", 0.1)


def long_wait():
    with waiting("fitting CIR"), waiting("compiling"):
        time.sleep(0.5)


def counted_wait():
    with progress_bar("Replications", 10, 2) as advance, waiting("computing"):
        advance(3)
        time.sleep(0.5)


def test_a_terminal_hears_what_a_wait_is_for(short_waits):
    with contextlib.redirect_stderr(Terminal()) as output:
        with waiting("fitting CIR"):
            pass
        assert output.getvalue() == ""
        long_wait()
    assert output.getvalue().startswith("Fitting CIR: compiling (")
    assert output.getvalue().split("\r")[-2].isspace()


def test_a_log_gets_a_plain_line_for_a_long_wait_and_few_more(short_waits, monkeypatch, capsys):
    with waiting("fitting CIR"), progress_bar("Replications", 10):
        pass
    long_wait()
    counted_wait()
    out, err = capsys.readouterr()
    lines = r"Fitting CIR: compiling \(\d s\)\nReplications, 5 of 10: computing \(\d s\)\n"
    assert not out
    assert re.fullmatch(lines, err)
    monkeypatch.setattr(_progress, "_NEXT_LINE", 0.05)
    long_wait()
    assert capsys.readouterr().err.count("\n") > 1


@pytest.mark.parametrize("stream", [Terminal, io.StringIO])
def test_other_threads_are_silent_and_so_is_all_on_request(short_waits, monkeypatch, stream):
    with contextlib.redirect_stderr(stream()) as output:
        with concurrent.futures.ThreadPoolExecutor() as pool:
            pool.submit(counted_wait).result()
        monkeypatch.setenv("JAXDIFF_PROGRESS", "0")
        counted_wait()
    assert output.getvalue() == ""


CACHED = """
import jax, jaxdiff as jd
jax.numpy.zeros(3) + 1  # something has compiled already, as in a notebook
jd.use_cache()
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
print(jd.fit(jd.Vasicek, jd.example()).llf, sum(e.endswith("cache_misses") for e in events))
"""


@pytest.mark.slow
def test_a_script_with_the_cache_compiles_once_and_survives_a_torn_entry(tmp_path):
    def run():
        done = python("-c", CACHED, XDG_CACHE_HOME=str(tmp_path))
        assert done.stderr == ""
        return done.stdout.split()

    llf, misses = run()
    assert int(misses) > 0
    assert run() == [llf, "0"]
    for entry in filter(Path.is_file, tmp_path.rglob("*")):
        entry.write_bytes(b"torn")
    assert run() == [llf, misses]


ALL_DAY = """
import json, jaxdiff as jd
rates, marks = jd.example()[:"2007"], []
def mark():
    status = dict(line.split(":") for line in open("/proc/self/status"))
    marks.append([len(open("/proc/self/maps").readlines()), int(status["VmRSS"].split()[0])])
fit = jd.fit(jd.CIR, rates)
for i in range(110):
    fit.delta(lambda model: jd.bond_price(model, 0.03, 1 + i))
    mark()
for i in range(70):
    model = jd.from_formulas(f"{1 + i}*a*(b - x)", "sigma")(0.01, 0.05, 0.01)
    jd.log_likelihood(model, jd.Observations(rates), density=jd.Euler())
    mark()
print(json.dumps(marks))
"""


@pytest.mark.slow
def test_memory_stays_flat_over_many_more_programs_than_are_kept():
    maps, kilobytes = np.transpose(json.loads(python("-c", ALL_DAY).stdout))
    assert maps.max() < 20_000
    assert kilobytes[109] < 1.15 * kilobytes[65]
    assert kilobytes[-1] < 1.15 * kilobytes[160]
