"""What users stored with a release still opens. Those releases wrote `released/`."""

import functools
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import jaxdiff as jd
from tests.released import studies
from tests.support import MONTH, run

STORED = Path(__file__).parent / "released"


def test_a_checkpoint_opens_whole_and_grows(tmp_path):
    folder = shutil.copytree(STORED / "checkpoint-1", tmp_path / "study")
    methods = {"MLE": jd.MLE(), "GMM": jd.GMM(2), "Expansion": jd.MLE(jd.Expansion())}
    study = functools.partial(
        jd.study, jd.Vasicek(2.0, 0.06, 0.02), methods, n=200, dt=MONTH, chunk=8, checkpoint=folder
    )
    want = pd.read_csv(STORED / "checkpoint-1.csv", index_col=[0, 1])
    pd.testing.assert_frame_equal(study(replications=8).estimates, want, rtol=1e-14)
    assert len(list(folder.iterdir())) == 2  # nothing was computed again
    grown = study(replications=10).estimates
    pd.testing.assert_frame_equal(grown.loc[want.index], want, rtol=1e-14)
    assert grown.loc["GMM", "j"].gt(0).sum() == 10


@pytest.mark.slow
@pytest.mark.parametrize("name", studies.STUDIES)
def test_checkpoints_of_hidden_and_several_states_open_and_are_computed_alike(name, tmp_path):
    folder = shutil.copytree(STORED / f"checkpoint-1-{name}", tmp_path / "study")
    want = pd.read_csv(STORED / f"checkpoint-1-{name}.csv", index_col=[0, 1])
    pd.testing.assert_frame_equal(studies.study(name, folder, 4), want, rtol=1e-14)
    assert len(list(folder.iterdir())) == 2  # nothing was computed again
    afresh = studies.study(name, None, 4)
    for error in want.columns[want.columns.str.endswith("_se")]:
        own = error.removesuffix("_se")
        assert ((afresh[own] - want[own]).abs() < 0.01 * want[error]).all()
        pd.testing.assert_series_equal(afresh[error], want[error], rtol=0.01, atol=0)


def test_a_study_file_gives_the_table_that_it_gave(capsys):
    got = json.loads(run(capsys, "study", STORED / "study-1.toml", "--json")[1])
    want = json.loads((STORED / "study-1.json").read_bytes())
    pd.testing.assert_frame_equal(
        pd.DataFrame(got["table"]), pd.DataFrame(want["table"]), rtol=1e-7
    )


def test_a_cached_download_serves(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(shutil.copytree(STORED / "cache-1", tmp_path / "c")))
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setattr("jaxdiff._data.reading.fred._PAUSES", (0,))
    with pytest.warns(jd.FitWarning, match="cached on"):
        assert list(jd.read("fred:MADEUP")) == [1.5, 2.5, 2.25]
