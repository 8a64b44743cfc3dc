"""Workers compute with the very model that the user wrote, or say why they cannot."""

import concurrent.futures
import json
import multiprocessing
import pickle
import subprocess
import sys
from pathlib import Path

import cloudpickle
import numpy as np
import pytest
from distributed import LocalCluster

import jaxdiff as jd
from tests.support import MONTH, run

SETTINGS = {"scale": 1.0}


@pytest.mark.slow
def test_a_scripts_classes_give_the_local_result_on_a_pool_and_on_dask():
    script = Path(__file__).with_name("script.py")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    sigmas = np.mean(found["local"], axis=1)[:, 2]
    np.testing.assert_allclose(sigmas, [0.01, 0.01, 0.02], rtol=0.1)  # so the constants counted
    np.testing.assert_allclose(found["pool"], found["local"], rtol=1e-7)
    np.testing.assert_allclose(found["dask"], found["local"], rtol=1e-7)
    assert found["compilations"] == 3  # one for each study, of four chunks


@pytest.mark.slow
def test_a_study_file_with_formulas_on_a_scheduler(capsys, tmp_path):
    spec = tmp_path / "spec.toml"
    spec.write_text(
        'n = 200\ndt = "1/12"\nreplications = 4\nx0 = 0.05\nmethods = { E = "euler" }\n'
        '[truth]\ndrift = "k*(m - x)"\ndiffusion = "s"\nparams = { k = 2, m = 0.05, s = 0.02 }'
    )
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=1, **options) as cluster:
        remote = run(capsys, "study", spec, "--json", "--scheduler", cluster.scheduler_address)
    tables = (json.loads(out[1])["table"] for out in (remote, run(capsys, "study", spec, "--json")))
    np.testing.assert_allclose(*([row["mean"] for row in table] for table in tables), rtol=1e-7)


def test_a_pool_that_forks_is_refused_before_it_can_hang():
    pool = concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool, pytest.raises(jd.ModelError, match="spawn"):
        jd.study(jd.Vasicek(2, 0.06, 0.02), jd.MLE(), n=200, dt=MONTH, executor=pool)


class Configured(jd.Vasicek):
    def diffusion(self, x, t):
        return SETTINGS["scale"] * self.sigma


class Elsewhere(concurrent.futures.ThreadPoolExecutor):
    """A worker on which the model's module holds another value."""

    def submit(self, function, *arguments):
        packed = pickle.dumps(arguments)
        SETTINGS["scale"] = 2.0
        return super().submit(function, *pickle.loads(packed))


def test_a_worker_whose_model_differs_refuses(monkeypatch):
    monkeypatch.setitem(SETTINGS, "scale", 1.0)
    with Elsewhere(1) as executor, pytest.raises(jd.ModelError, match="other values than yours"):
        jd.study(Configured(2, 0.06, 0.02), jd.MLE(), n=9, dt=1, replications=1, executor=executor)


def test_a_class_that_cloudpickle_has_emptied_is_refused():
    class Mine(jd.Vasicek):
        scale: float = 1.0

    code = "import pickle, sys, jaxdiff as jd; jd.bond_price(pickle.load(sys.stdin.buffer), 0, 1)"
    packed = cloudpickle.dumps(Mine(2.0, 0.06, 0.02, scale=3.0))
    done = subprocess.run([sys.executable, "-c", code], input=packed, capture_output=True)
    assert b"has lost its fields" in done.stderr
