import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxdiff as jd
from jaxdiff._inference.significance import diebold_mariano
from tests.support import MONTH, HandCIR, cir_path, run, slow

RATES = jd.example()[:"2007"]


@pytest.mark.parametrize(
    "model",
    [
        jd.Vasicek,
        slow(jd.StateSpace(jd.Vasicek, jd.Averaged())),
        slow(jd.switching(jd.Vasicek, "sigma")),
    ],
    ids=["plain", "averaged", "switching"],
)
def test_changing_the_future_leaves_past_forecasts_as_they_were(model):
    other = RATES.where(RATES.index <= "2003-01-01", 3 * RATES[::-1].to_numpy())
    one, two = (
        jd.backtest([model], v, start="2000", horizon=1, refit=4).forecasts for v in (RATES, other)
    )
    is_past, said = one.index.get_level_values("origin") <= "2003-01-01", ["mean", "lower", "upper"]
    assert is_past.sum() == 2 * 14
    pd.testing.assert_frame_equal(one.loc[is_past, said], two.loc[is_past, said], rtol=1e-9)
    assert (one.loc[~is_past, "mean"] != two.loc[~is_past, "mean"]).all()


def test_a_forecast_is_that_of_an_autoregression_on_the_past():
    result = jd.backtest([jd.Vasicek], RATES, start="2000", horizon=1, refit=4)
    past, actual = RATES[:"1999"].to_numpy(), RATES["2000-10-01"]
    slope, intercept = np.polyfit(past[:-1], past[1:], 1)
    variance = np.var(past[1:] - slope * past[:-1]) * np.sum(slope ** (2 * np.arange(4)))
    mean = slope**4 * past[-1] + intercept * np.sum(slope ** np.arange(4))
    walk = stats.norm(past[-1], np.sqrt(4 * np.mean(np.diff(past) ** 2)))
    for name, law in ("Vasicek", stats.norm(mean, variance**0.5)), ("random walk", walk):
        row = result.forecasts.loc[name].iloc[0]
        assert (row["target"], row["actual"]) == (pd.Timestamp("2000-10-01"), actual)
        want = [law.mean(), *law.interval(0.9), law.logpdf(actual)]
        np.testing.assert_allclose(
            row[["mean", "lower", "upper", "log_score"]].astype(float), want, rtol=1e-4
        )


@pytest.mark.slow
def test_a_users_true_model_covers_and_beats_the_random_walk():
    path = cir_path(2.0, 0.06, 0.15, n=900)
    result = jd.backtest([HandCIR, jd.CIR], path, dt=MONTH, start=400, horizon=0.25, refit=100)
    table = result.table()
    assert table.loc["HandCIR", "log_score"] == pytest.approx(
        table.loc["CIR", "log_score"], abs=1e-3
    )
    assert table.loc["HandCIR", "coverage"] == pytest.approx(0.9, abs=0.06)
    assert result.test("HandCIR").statistic < -2


def test_the_test_of_equal_accuracy_keeps_its_size_under_overlap():
    shocks = np.random.default_rng(0).normal(size=(2000, 205))
    sums = np.lib.stride_tricks.sliding_window_view(shocks, 6, axis=1).sum(2)
    rate = np.mean([diebold_mariano(row, 5).pvalue < 0.05 for row in sums])
    assert 0.035 < rate < 0.075


def test_a_model_that_cannot_take_the_data_is_named_and_left_out():
    with pytest.warns(jd.FitWarning, match="CIR has no forecasts.*lie outside"):
        result = jd.backtest([jd.Vasicek, jd.CIR], RATES - 0.03, start="2000", horizon=1, refit=4)
    assert result.table()["forecasts"].to_dict() == {"Vasicek": 29, "random walk": 29, "CIR": 0}


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"start": "2030"}, "No forecast ends"),
        ({"start": "1900"}, "leaves 0"),
        ({"start": "soon"}, "a date"),
    ],
)
def test_a_start_that_makes_no_sense(settings, words):
    with pytest.raises(jd.DataError, match=words):
        jd.backtest([jd.Vasicek], RATES, **settings)


def test_the_command(capsys):
    arguments = "--example", "--end", 2007, "--models", "vasicek", "--from", 2000, "--horizon", 1
    result = json.loads(run(capsys, "backtest", *arguments, "--refit", 4, "--json")[1])
    assert [row["forecasts"] for row in result["scores"]] == [29, 29]
    assert result["table"][0]["origin"] == "1999-10-01"
