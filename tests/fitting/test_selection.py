"""`select` on series whose model is known, and when its search is cut short."""

import json
import shlex
import signal
import threading
import time

import numpy as np
import pytest
from scipy import signal as filters

import jaxdiff as jd
from jaxdiff._fitting.selection import search
from tests.support import run

MONTH = 1 / 12


def vasicek(count, dt, seed=0):
    """Around zero, with the speed 1 and the volatility 0.02."""
    shocks = np.random.default_rng(seed).normal(0, 0.02 * np.sqrt(-np.expm1(-2 * dt) / 2), count)
    return filters.lfilter([1], [1, -np.exp(-dt)], shocks)


AVERAGES = vasicek(400 * 50, MONTH / 50).reshape(-1, 50).mean(axis=1)


def test_a_plain_model_gets_no_part():
    found = jd.select(vasicek(400, MONTH), dt=MONTH)
    assert isinstance(found, jd.Comparison)
    assert list(found.table().index) == ["Vasicek"]
    assert "the tests pass" in found.summary().facts["Verdict"]
    assert "optimistic" in found.summary().notes[-1]


@pytest.mark.slow
def test_averages_are_found_and_the_printed_command_fits_them_again(tmp_path, capsys):
    np.savetxt(file := tmp_path / "my rates.csv", AVERAGES)
    code, out, _ = run(capsys, "select", file, "--dt", "1/12")
    assert (code, "Vasicek (averaged) fits best by BIC" in out) == (0, True)
    assert "jd.fit(jd.Vasicek, data, observed=jd.Averaged(), dt=0.083333" in out
    fit = json.loads(run(capsys, *shlex.split(out.splitlines()[-1])[1:], "--json")[1])
    assert abs(fit["params"]["sigma"] - 0.02) < 3 * fit["bse"]["sigma"]


@pytest.mark.slow
def test_noise_is_found_unless_the_user_says_what_is_seen():
    values = vasicek(400, MONTH) + np.random.default_rng(1).normal(0, 0.005, 400)
    found = jd.select(values, dt=MONTH, criterion="aic")
    assert found.table().index[0] == "Vasicek (noisy)"
    assert abs(found.best.params["noise"] - 0.005) < 3 * found.best.bse["noise"]
    told = jd.select(values, dt=MONTH, observed=jd.Noisy())
    assert (list(told.path().index), told.best.llf) == (["Vasicek"], pytest.approx(found.best.llf))


def test_a_price_is_told_from_a_rate_in_basis_points():
    price = 100 * np.exp(np.cumsum(np.random.default_rng(0).normal(0.005, 0.05, 400)))
    assert jd.select(price, dt=MONTH, budget=0).path().index[0] == "GeometricBrownian"
    rate = 600 + 1e4 * vasicek(400, MONTH)
    assert jd.select(rate, dt=MONTH, budget=0).path().index[0] == "Vasicek"


@pytest.fixture
def second_fit(monkeypatch):
    """Puts a function in place of every fit after the first."""

    def replace(function):
        fits = iter([search.fit_series])
        monkeypatch.setattr(search.Search, "_prepare", lambda *_: None)
        monkeypatch.setattr(search, "fit_series", lambda *a, **k: next(fits, function)(*a, **k))

    return replace


def test_a_candidate_that_fails_stops_nothing(second_fit):
    second_fit(lambda *_, **__: 1 / 0)
    found = jd.select(AVERAGES, dt=MONTH)
    assert found.path()["kept"].to_dict() == {"Vasicek": True, "Vasicek (averaged)": False}
    assert "Vasicek (averaged): division by zero" in found.summary().notes


@pytest.mark.parametrize("ending", ["interrupted", "time ran out"])
def test_a_search_that_is_cut_short_reports_what_is_done(second_fit, monkeypatch, ending):
    released = threading.Event()

    def endless(*_, **__):
        if ending == "interrupted":
            signal.raise_signal(signal.SIGINT)
        else:
            monkeypatch.setattr(time, "monotonic", lambda now=time.monotonic: now() + 1e6)
        released.wait(60)

    second_fit(endless)
    try:
        found = jd.select(AVERAGES, dt=MONTH)
    finally:
        released.set()
    assert (list(found.fits), found.best.converged) == (["Vasicek"], True)
    assert "Vasicek (averaged): It was not finished." in found.summary().notes
    assert ending in found.summary().facts["Verdict"]


def test_with_no_valid_fit_it_says_why():
    found = jd.select(np.tile([0.01, -0.01], 200) + vasicek(400, MONTH) / 100, dt=MONTH)
    assert "lag-one slope" in str(found)
    with pytest.raises(jd.ModelError, match="No model has a valid fit"):
        found.best.summary()


@pytest.mark.parametrize("setting", [{"criterion": "r2"}, {"kind": "bond"}, {"budget": -1}])
def test_bad_settings_are_refused(setting):
    with pytest.raises(jd.ModelError, match=next(iter(setting))):
        jd.select(AVERAGES, dt=MONTH, **setting)
