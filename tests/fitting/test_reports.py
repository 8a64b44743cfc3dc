import os
import re
import shutil
import subprocess

import matplotlib.figure
import numpy as np
import pytest

import jaxdiff as jd
from tests.support import MONTH, cir_path, run, series

HOSTILE = r"<script>document.title='x'</script> $\bad$ {{ 7*7 }}"


@pytest.mark.slow
def test_a_comparison_ranks_likelihoods_and_explains_the_rest():
    models = [jd.JumpCIR, jd.Vasicek, jd.CIR, jd.Jacobi]
    table = jd.compare(models, 100 * series("tbill3m_weekly")).table()
    assert list(table.index[:2]) == ["CIR", "Vasicek"]
    assert table.aic["CIR"] == pytest.approx(6 - 2 * table.llf["CIR"])
    assert table.aic_rank.iloc[2:].isna().all()
    assert "GMM" in table.reason["JumpCIR"]
    assert "lie outside" in table.reason["Jacobi"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Feller")
@pytest.mark.parametrize("width", [1280, 400])
def test_the_page_in_a_browser(tmp_path, width):
    browser = shutil.which("chromium") or pytest.skip("Chromium is not on the PATH")
    rates = jd.example().rename(HOSTILE)
    jd.compare({HOSTILE: jd.CIR, "_plain": jd.Vasicek}, rates).report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert not re.search(r'(src|href)="(?!data:)', page)
    # In a frame, since a headless window has a least width.
    (tmp_path / "frame.html").write_text(
        f'<iframe src="page.html" width="{width}" onload="const d = this.contentDocument, '
        "e = d.documentElement; document.body.textContent = [d.scripts.length, "
        "[...d.images].filter(i => i.naturalWidth).length, e.scrollWidth <= e.clientWidth, "
        "d.body.innerText.includes('{{ 7*7 }}')].join()\"></iframe>"
    )
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking dump-dom"
    flags += " disable-component-update disable-sync allow-file-access-from-files"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        browser,
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={tmp_path / 'b'}",
    ]
    command += ["--host-resolver-rules=MAP * ~NOTFOUND", (tmp_path / "frame.html").as_uri()]
    assert b"0,5,true,true" in subprocess.run(command, capture_output=True, timeout=90).stdout


def test_reports_from_the_command_line(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, out, _ = run(capsys, "compare", "--example", "--report", "--models", "cir,vasicek")
    assert status == 0
    assert "CIR fits best" in out
    assert "CIR fits best" in (tmp_path / "jaxdiff-report.html").read_text(encoding="utf-8")
    (tmp_path / "rates.csv").write_text("mine")
    assert run(capsys, "fit", "--example", "--report", "rates.csv")[0] == 2
    assert (tmp_path / "rates.csv").read_text() == "mine"
    assert run(capsys, "fit", "--example", "--report", "fit.html")[0] == 0
    assert "Anderson-Darling" in (tmp_path / "fit.html").read_text(encoding="utf-8")


def test_figures_draw_the_models_numbers():
    def line(function, *arguments):
        return function(*arguments, ax=matplotlib.figure.Figure().subplots()).lines[-1].get_data()

    model, data = jd.CIR(0.5, 0.06, 0.15), jd.Observations(cir_path(), MONTH)
    x, y = line(jd.plot.diffusion, model, data)
    np.testing.assert_allclose(y, 0.15 * x**0.5)
    x, y = line(jd.plot.conditional_moment, [model], np.array([0.02, 0.1]), 1.0, "mean")
    np.testing.assert_allclose(y, 0.06 + (x - 0.06) * np.exp(-0.5))
    assert line(jd.plot.quadratic_variation, model, data)[1][-1] == pytest.approx(
        0.0225 * cir_path()[:-1].sum() * MONTH
    )
    for x, y in (
        line(jd.plot.transition_density, model, 0.05, MONTH),
        line(jd.plot.stationary_density, model),
    ):
        assert np.trapezoid(y, x) == pytest.approx(1, abs=0.02)
