import functools
import io
import json
import pickle
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import cloudpickle
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxdiff as jd
from jaxdiff._cli import main
from tests.fitting.inputs import Follows

pytestmark = pytest.mark.filterwarnings("ignore::jaxdiff.FitWarning")
RATES = jd.example()[:"2007"]
RELEASED = Path(__file__).parents[1] / "released"


@functools.cache
def fitted():
    return jd.fit(jd.Vasicek, RATES[:"2005"])


def again(result, folder, model=None):
    result.save(folder / "a.jaxdiff")
    return jd.load(folder / "a.jaxdiff", model)


def vasicek_total(values, x, dt=0.25):
    (kappa, theta, sigma), x = values, np.asarray(x)
    kept = np.exp(-kappa * dt)
    spread = sigma * np.sqrt((1 - kept**2) / (2 * kappa))
    return stats.norm.logpdf(x[1:], theta + kept * (x[:-1] - theta), spread).sum()


@pytest.mark.parametrize(
    "job",
    [
        fitted,
        *(
            pytest.param(job, marks=pytest.mark.slow)
            for job in [
                lambda: fitted().append(RATES["2006":]),
                lambda: jd.fit(jd.Vasicek, RATES, jd.LeastSquares(), fixed={"theta": 0.05}),
                lambda: jd.fit(jd.switching(jd.Vasicek, "sigma"), RATES),
                lambda: jd.fit(jd.Vasicek, RATES.mask(RATES > 0.14), observed=jd.Averaged()),
                lambda: jd.fit(jd.Vasicek, {"a": RATES[:99], 2: RATES[99:]}, separate=["sigma"]),
            ]
        ),
    ],
)
def test_a_loaded_fit_is_the_original(job, tmp_path):
    fit = job()
    loaded = again(fit, tmp_path)
    assert str(loaded.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(loaded.states(), fit.states())
    pd.testing.assert_frame_equal(loaded.cov_params(), fit.cov_params())


@pytest.mark.slow
def test_a_posterior_keeps_its_draws_and_priors(tmp_path):
    posterior = jd.sample(jd.Vasicek, RATES)
    loaded = again(posterior, tmp_path)
    assert str(loaded) == str(posterior)
    assert loaded.priors["kappa"].log_prob(0.3) == posterior.priors["kappa"].log_prob(0.3)


@pytest.mark.slow
def test_a_users_class_is_given_and_checked(tmp_path):
    policy = {"policy": RATES.rolling(8, min_periods=1).mean()}
    fit = jd.fit(Follows, RATES[:"2005"], covariates=policy, fixed={"kappa": 0.5})

    class Edited(Follows):
        def diffusion(self, x, t):  # only where the data is, and no probe
            return self.sigma * jnp.where((x > 0.14) & (x < 0.16), 1.1, 1.0)

    with pytest.raises(jd.ModelError, match="model=Follows"):
        again(fit, tmp_path)
    with pytest.raises(jd.ModelError, match="no longer computes"):
        again(fit, tmp_path, Edited)
    longer = again(fit, tmp_path, Follows).append(RATES["2006":], covariates=policy)
    whole = jd.Observations(RATES, covariates=policy)
    assert longer.llf == pytest.approx(jd.log_likelihood(fit.model, whole))


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    text = change(members.pop("jaxdiff.json").decode())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in ({"jaxdiff.json": text} | members).items():
            archive.writestr(name, content)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:900]), "torn"),
        (lambda path: path.write_bytes(pickle.dumps(1)), "no saved fit"),
        (lambda path: path.unlink(), "No such file"),
        (lambda path: rewritten(path, lambda v: v.replace('"format": 1', '"format": 2')), "later"),
        (lambda path: rewritten(path, lambda v: v.replace('"Vasicek"', '"fit"')), "unknown class"),
        (lambda path: rewritten(path, lambda v: v.replace('"free"', '"x"')), "damaged"),
        (lambda path: rewritten(path, lambda v: v + " " * 51_000_000), "over the limit"),
    ],
)
def test_a_file_that_is_no_whole_fit_gets_a_clear_error(spoil, words, tmp_path):
    fitted().save(path := tmp_path / "a.jaxdiff")
    spoil(path)
    with pytest.raises(jd.DataError, match=words):
        jd.load(path)


def test_a_file_holds_only_json_and_arrays(tmp_path):
    fitted().save(path := tmp_path / "a.jaxdiff")
    with zipfile.ZipFile(path) as archive:
        document, *arrays = map(archive.read, archive.namelist())
    assert json.loads(document)["format"] == 1
    assert all(np.load(io.BytesIO(v), allow_pickle=False).dtype != object for v in arrays)


def test_a_fit_of_the_first_format_opens():
    fit = jd.load(RELEASED / "fit-1.jaxdiff")
    assert fit.llf == pytest.approx(vasicek_total(fit.params, RATES[:"2005"]))
    np.testing.assert_allclose(fit.bse, fitted().bse, rtol=1e-4)
    assert fit.append(RATES["2006":]).llf == pytest.approx(vasicek_total(fit.params, RATES))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["regimes", "yields", "subjects"])
def test_other_fits_of_the_first_format_open(name):
    fit = jd.load(RELEASED / f"fit-1-{name}.jaxdiff")
    data = pd.read_csv(
        RELEASED / f"fit-1-{name}.csv", index_col=[0, 1] if name == "subjects" else 0
    )
    assert fit.apply(data, dt=None if name == "subjects" else 0.25).llf == pytest.approx(fit.llf)


def test_apply_and_append_keep_the_estimates():
    fit = fitted()
    for other, x in (
        (fit.append(RATES["2006":]), RATES),
        (fit.apply(RATES["1990":]), RATES["1990":]),
    ):
        assert other.llf == pytest.approx(vasicek_total(fit.params, x))
        assert other.params.equals(fit.params)
        assert other.cov_params().equals(fit.cov_params())
        assert other.resid.index[-1] == RATES.index[-1]
    refitted = fit.append(RATES["2006":], refit=True)
    np.testing.assert_allclose(refitted.params, jd.fit(jd.Vasicek, RATES).params, rtol=1e-5)


@pytest.mark.slow
def test_a_model_that_reads_the_time_keeps_its_origin():
    trend = jd.from_formulas("level + slope*t - x", "sigma")
    fit = jd.fit(trend, RATES, jd.MLE(jd.Euler()))
    np.testing.assert_allclose(fit.apply(RATES["1990":]).resid, fit.resid["1990-04":])


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (RATES["2005":], "overlap.* 2005-01-01"),
        (pd.Series(0.04, pd.to_datetime(["2005-11-01", "2005-12-01"])), "break the frequency"),
        (pd.DataFrame({"a": RATES["2006":], "b": 0.0}), "columns a, b"),
        ([0.04], "has dates"),
        (100 * RATES["2006"], "another unit"),
        (RATES["2006"] / 100, "another unit"),
        (RATES["2006":].iloc[::3], "3 periods apart"),
        (RATES["2005-10":].shift(freq="QE"), "dated otherwise|break the frequency"),
    ],
)
def test_rows_that_do_not_continue_the_data_are_refused(rows, words):
    with pytest.raises(jd.DataError, match=words):
        fitted().append(rows)


def test_month_ends_do_not_follow_the_first_days_of_months():
    monthly = RATES.set_axis(pd.date_range("1990", periods=len(RATES), freq="MS"))
    fit = jd.fit(jd.Vasicek, monthly[:"2004"])
    for first in "2004-12", "2005-01":
        with pytest.raises(jd.DataError, match="dated otherwise"):
            fit.append(monthly[first:].shift(freq="ME"))


@pytest.mark.slow
def test_a_covariate_is_neither_held_nor_revised_in_silence():
    policy = RATES.rolling(4, 1).mean().rename("policy")
    fit = jd.fit(Follows, RATES[:"2005"], covariates=policy)
    with pytest.warns(jd.FitWarning) as said:
        fit.append(RATES["2007"], covariates=policy["2007"])
    assert "no value in that gap" in str(said[-1].message)
    with pytest.warns(jd.FitWarning, match="revised on 2005-10-01"):
        fit.append(RATES["2006"], covariates=policy + 0.001)


def test_a_wild_row_or_a_gap_is_remarked_on():
    with pytest.warns(jd.FitWarning, match="times the usual size"):
        fitted().append(400 * RATES["2006"])
    with pytest.warns(jd.FitWarning, match="missing before the value on 2007-01-01"):
        fitted().append(RATES["2007"])


@pytest.mark.slow
def test_generated_classes_pickle_for_another_process():
    kinds = [jd.switching(Follows, "sigma"), jd.shadow_rate(jd.gaussian_factors(2), -0.005)]
    kinds += [jd.from_formulas("0.5 - kappa*x", "sigma", domain=(0, np.inf)), jd.vector_ou(2)]
    assert pickle.loads(pickle.dumps(kinds)) == kinds
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer)[2](2.0, 1.0).drift(1.0, 0.0))"
    done = subprocess.run(
        [sys.executable, "-c", code],
        input=cloudpickle.dumps(kinds),
        capture_output=True,
        cwd=RELEASED.parents[1],
    )
    assert float(done.stdout) == -1.5


def run(*words):
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, words)))
    return stop.value.code


def test_a_monthly_job_on_the_command_line(tmp_path, capsys):
    file, saved = tmp_path / "rates.csv", tmp_path / "rates.jaxdiff"
    (100 * RATES).to_csv(file)
    assert run("fit", file, "--percent", "--model=vasicek", "--end=2005", "--save", saved) == 0
    assert run("update", saved, file) == 0
    capsys.readouterr()
    assert run("fit", saved, "--json") == 0
    found = json.loads(capsys.readouterr().out)
    assert found["llf"] == pytest.approx(vasicek_total(fitted().params, RATES))
    assert run("price", saved, "--maturity=1", "--json") == 0
    assert json.loads(capsys.readouterr().out)["r0"] == pytest.approx(RATES.iloc[-1])
    assert run("fit", saved, "--model=cir") == 2
    shutil.copy(file, copy := tmp_path / "copy.csv")
    assert run("fit", saved, "--save", copy) == 2
    assert copy.read_bytes() == file.read_bytes()
