import concurrent.futures
import functools
import json
import os
import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import jaxdiff as jd
from benchmarks import papers
from jaxdiff._fitting.problems import build_problem
from jaxdiff._inference.replication.chunks import Analysis, analyse_chunk, simulate_chunk
from jaxdiff._simulation.simulate import Simulator
from tests.support import MONTH, HandCIR, run

TRUTH = jd.Vasicek(2.0, 0.06, 0.02)
small = functools.partial(
    jd.study, methods={"MLE": jd.MLE()}, n=200, dt=MONTH, replications=24, chunk=8
)


def same(left, right):
    pd.testing.assert_frame_equal(left.estimates, right.estimates, rtol=1e-8, atol=0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxdiff.FitWarning")
@pytest.mark.parametrize(
    "case", ["Zhou (a)", "Zhou (d)", "Overbeck and Rydén A", "Overbeck and Rydén D"]
)
def test_published_studies_within_monte_carlo_error(case):
    assert papers.compare(case, replications=128)["z"].abs().max() < 4


def test_the_table_summarises_the_estimates():
    result = small(TRUTH, derived={"a": lambda m: m.kappa * m.theta})
    fits, row = result.estimates.loc["MLE"], result.table().loc["MLE", "a"]
    a = fits.kappa * fits.theta
    want = [a.mean(), a.mean() - 0.12, a.std(), ((a - 0.12) ** 2).mean() ** 0.5, 24, a.sem()]
    np.testing.assert_allclose(
        row[["mean", "bias", "sd", "rmse", "valid", "bias_mcse"]], want, rtol=1e-13
    )
    assert row.coverage == ((a - 0.12).abs() < 1.96 * fits.a_se).mean()


def test_failed_fits_are_counted_and_kept():
    with pytest.warns(jd.FitWarning, match="of the 24 fits by MLE failed.*negative_slope"):
        result = small(jd.Vasicek(200.0, 0.06, 0.02))
    assert len(result.estimates) == 24
    assert (
        0 < result.table()["valid"].iloc[0] == (result.estimates.status == "converged").sum() < 24
    )


@pytest.mark.slow
def test_neither_the_chunk_size_nor_the_devices_matter(tmp_path):
    same(small(TRUTH), small(TRUTH, chunk=5))
    code = (
        "import jax, jaxdiff as jd; assert jax.device_count() == 3;"
        "s = jd.study(jd.Vasicek(2, 0.06, 0.02), jd.MLE(), n=200, dt=1/12,"
        "replications=24, chunk=8);"
        "print(s.estimates.kappa.tolist())"
    )
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, check=True
    )
    np.testing.assert_allclose(json.loads(done.stdout), small(TRUTH).estimates.kappa, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jd.MLE(), jd.GMM(), jd.MLE(jd.Expansion())], ids=repr)
def test_the_kernels_lower_for_cuda(method):
    simulator, analysis = (
        Simulator.of(jd.CIR(0.5, 0.06, 0.15), 50, MONTH),
        Analysis(build_problem(jd.CIR, method)),
    )

    def chunk(indices):
        return analyse_chunk(analysis, simulate_chunk(simulator, 0, indices), simulator.timing())

    text = jax.export.export(jax.jit(chunk), platforms=["cuda"])(jnp.arange(4)).mlir_module()
    assert "callback" not in text
    assert "lapack" not in text


class Killing(concurrent.futures.Executor):
    """Passes work on, and kills a worker process when the first chunk is done."""

    def __init__(self, client):
        self.inner, self.victims = client.get_executor(), list(client.run(os.getpid).values())[:1]

    def submit(self, *arguments):
        future = self.inner.submit(*arguments)
        future.add_done_callback(
            lambda _: self.victims and os.kill(self.victims.pop(), signal.SIGKILL)
        )
        return future


@pytest.mark.slow
def test_a_dask_cluster_with_a_local_class_and_a_killed_worker():
    class Mine(jd.Vasicek):
        def drift(self, x, t):
            return self.kappa * (self.theta - x)

    study = functools.partial(
        small, Mine(2.0, 0.06, 0.02), methods=jd.MLE(jd.Euler()), replications=64
    )
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        with pytest.raises(jd.ModelError, match=r"client\.get_executor\(\)"):
            study(executor=client)
        executor = Killing(client)
        remote = study(executor=executor)
    assert not executor.victims
    same(remote, study())


def test_a_checkpoint_resumes_repairs_and_grows(tmp_path):
    small(TRUTH, checkpoint=tmp_path, replications=20)
    first, second, third = sorted(tmp_path.glob("*.npz"))
    second.write_bytes(second.read_bytes()[:-200])
    third.unlink()
    untouched = first.stat().st_mtime_ns
    same(small(TRUTH, checkpoint=tmp_path), small(TRUTH))
    same(small(TRUTH, checkpoint=tmp_path, replications=8), small(TRUTH, replications=8))
    assert first.stat().st_mtime_ns == untouched


def test_a_checkpoint_of_another_study_is_refused(tmp_path):
    def edited(power):
        class Model(HandCIR):
            def diffusion(self, x, t):
                return self.sigma * x**power

        return Model

    study = functools.partial(
        small, jd.Vasicek(2.0, 0.06, 0.01), methods=jd.MLE(jd.Euler()), checkpoint=tmp_path
    )
    study(model=edited(0.5))
    for change, words in [
        ({"model": edited(0.6)}, "fitted model"),
        ({"model": edited(0.5), "seed": 1}, "seed"),
        ({"model": edited(0.5), "methods": {"MLE(Euler())": jd.MLE(jd.Kessler())}}, "methods"),
    ]:
        with pytest.raises(jd.DataError, match=f"another study.*{words}"):
            study(**change)


SPEC = """
n = 200
dt = "1/12"
replications = 8
truth = { model = "vasicek", params = { kappa = 2, theta = 0.06, sigma = 0.02 } }
derived = { a = "kappa*theta" }
"""


def test_a_study_file(capsys, tmp_path):
    (tmp_path / "spec.toml").write_text(SPEC)
    table = json.loads(run(capsys, "study", tmp_path / "spec.toml", "--json")[1])["table"]
    assert table[0]["mean"] == pytest.approx(small(TRUTH, replications=8).estimates.kappa.mean())
    assert table[3]["true"] == pytest.approx(0.12)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [("replications", "replicatons", "'replicatons'. Did you mean replications"),
     ("params", "parms", "truth.parms"), ("kappa =", "kapa =", "'kapa' is unknown"),
     ("n = 200", "", "needs the key 'n'"), ("= 8", '= "8"', "whole number"), ("n =", "n", "line 2"),
     ("kappa*", "k*", "no parameter"), ("n = 200", "format = 2", "format 2")],
)  # fmt: skip
def test_a_wrong_key_is_named(capsys, tmp_path, old, new, words):
    (tmp_path / "spec.toml").write_text(SPEC.replace(old, new))
    status, _, err = run(capsys, "study", tmp_path / "spec.toml")
    assert status == 2
    assert words in err


def test_a_checkpoint_knows_the_size_of_a_table(tmp_path):
    study = functools.partial(small, TRUTH, replications=8, checkpoint=tmp_path)
    study(methods={"E": jd.MLE(jd.Expansion(nodes=8))})
    with pytest.raises(jd.DataError, match=r"another study.*methods"):
        study(methods={"E": jd.MLE(jd.Expansion(nodes=64))})


def test_parameters_may_have_the_names_of_our_columns():
    def study(*names):
        model = jd.from_formulas("{}*({} - x)".format(*names), names[2])
        return small(TRUTH, model=model, methods=jd.MLE(jd.Euler()), replications=8)

    plain, clashing = study("a", "b", "c"), study("j", "status", "valid")
    np.testing.assert_allclose(clashing.table(), plain.table(), rtol=1e-9)
    assert (clashing.estimates["status_"] == "converged").all()
    assert "valid" in str(clashing)
