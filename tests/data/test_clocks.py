"""Time within a day, and whatever pandas hands over."""

import datetime

import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from jaxdiff._data.dataset import dataset
from tests.data.test_read import read
from tests.support import data_file, run

BAR = 1 / (252 * 78)


def bars(days=60, opening="09:30", count=78, rule="5min", zone=None):
    starts = pd.bdate_range("2024-02-05", periods=days).strftime(f"%F {opening}")
    each = [pd.date_range(start, periods=count, freq=rule, tz=zone) for start in starts]
    return each[0].append(each[1:])


def prices(index, nights=1.0):
    shocks = 0.2 * BAR**0.5 * np.random.default_rng(0).normal(size=len(index))
    shocks[::78] *= nights
    return pd.Series(100 * np.exp(shocks.cumsum()), index)


def steps(data, *settings, **named):
    found = dataset(data, *settings, **named)
    return np.broadcast_to(found.observations.dt, found.nobs)


def test_bars_of_a_market_that_closes_run_on_trading_time():
    fit = jd.fit(jd.GeometricBrownian, prices(bars()))
    assert abs(fit.params["sigma"] - 0.2) < 3 * fit.bse["sigma"]
    assert "5-minute" in fit.summary().facts["Data"]
    assert "trading clock" in fit.summary().facts["Data"]


@pytest.mark.slow
def test_outsized_nights_get_a_caution_whose_advice_works(capsys, tmp_path):
    prices(bars(), nights=5).to_csv(file := tmp_path / "bars.csv")
    command = "fit", file, "--model", "geometric-brownian"
    assert "--every day" in " ".join(run(capsys, *command)[1].split())
    status, out, err = run(capsys, *command, "--every", "day")
    assert (status, err) == (0, "")
    assert "60 business-daily" in out
    assert "calendar clock" in " ".join(run(capsys, *command, "--clock", "calendar")[1].split())


def around_the_week():
    hours = pd.date_range("2024-01-01", periods=24 * 28, freq="h")
    return hours[(hours + pd.Timedelta(hours=2)).day_of_week < 5]


@pytest.mark.parametrize(
    ("index", "per_day"),
    [
        (bars(zone="America/New_York").tz_convert("UTC"), 78),  # the clocks change in March
        (bars(zone="America/New_York"), 78),
        (bars(2), 78),
        (bars().delete([*range(78, 156), *range(200, 234)]), 78),  # a holiday, and a half day
        (bars(20, "09:00", 30).union(bars(20, "12:30", 30)), 60),  # a lunch break
        (bars(20, "22:00", 6, "h"), 6),
        (around_the_week(), 24),
    ],
    ids=range(7),
)
def test_a_closure_is_one_bar(index, per_day):
    np.testing.assert_allclose(steps(prices(index)), 1 / (252 * per_day))


def test_a_missing_bar_lengthens_its_step_and_a_clock_overrides():
    series = prices(bars().delete(5))
    np.testing.assert_allclose(steps(series)[3:6] / BAR, [1, 2, 1])
    np.testing.assert_array_equal(steps(series, pd.Timedelta("5min")), steps(series))
    elapsed = np.diff(series.index) / np.timedelta64(1, "D") / 365.25
    np.testing.assert_allclose(steps(series, clock="calendar"), elapsed)
    np.testing.assert_allclose(jd.Observations(series, clock="calendar").dt, elapsed)
    days = prices(pd.bdate_range("2024-01-01", periods=20))
    assert sorted(set(steps(days, clock="calendar") * 365)) == pytest.approx([1, 3])
    hours = prices(pd.date_range("2024", periods=200, freq="h"))
    np.testing.assert_allclose(steps(hours, clock="trading"), 1 / (252 * 24))
    with pytest.raises(jd.DataError, match='"calendar" or "trading"'):
        dataset(hours, clock="wall")


def test_real_bars():
    def described(name):
        return dataset(jd.read(data_file(f"layouts/{name}.csv"), column="close"))

    assert described("yfinance_multirow_spy_5m").step == pytest.approx(BAR)
    assert described("binance_btcusdt_1h").step == pytest.approx(1 / (365.25 * 24))


@pytest.mark.parametrize("count", [48, 100, 2000])
@pytest.mark.parametrize("seed", range(5))
def test_round_the_clock_a_gap_lengthens_its_step(count, seed):
    series = prices(pd.date_range("2024", periods=count, freq="h"))
    series[np.random.default_rng(seed).random(count) < 0.3] = np.nan
    np.testing.assert_allclose(steps(series, 1), steps(series.to_numpy(), 1))


@pytest.mark.parametrize("day", ["2024-03-10", "2024-11-03"])
def test_a_change_of_the_clocks_keeps_true_time(day):
    series = prices(pd.date_range(day, periods=300, freq="min", tz="America/New_York"))
    mixed = series.set_axis(
        pd.Index([datetime.datetime.fromisoformat(str(t)) for t in series.index])
    )
    named = series.set_axis(series.index.strftime("%b %d %Y %H:%M %Z"))
    formatted = read(series.to_csv(), date_format="%Y-%m-%d %H:%M:%S%z")
    for each in series, mixed, read(series.to_csv()), read(named.to_csv()), formatted:
        np.testing.assert_allclose(steps(each), 1 / (365.25 * 1440))
    assert read(series[:30].to_csv()).index[0] == pd.Timestamp(day)


def test_daily_dates_with_offsets_stay_local():
    series = prices(pd.bdate_range("2024-03-01", periods=30, tz="America/New_York"))
    assert list(read(series.to_csv()).index) == list(series.index.tz_localize(None))
    np.testing.assert_allclose(steps(series), 1 / 252)


CLEAN = prices(pd.date_range("2020", periods=30, freq="MS")).mask(np.arange(30) == 4)


@pytest.mark.parametrize(
    "series",
    [
        CLEAN.set_axis(CLEAN.index.astype("timestamp[s][pyarrow]")),
        CLEAN.set_axis(pd.Index(CLEAN.index.date, dtype="date32[pyarrow]")),
        CLEAN.set_axis(CLEAN.index.strftime("%m/%d/%Y")),
        CLEAN.set_axis(CLEAN.index.strftime("%b %Y").astype("category")),
        CLEAN.convert_dtypes(dtype_backend="pyarrow"),
        CLEAN.convert_dtypes().astype(object),
    ],
    ids=range(6),
)
def test_any_form_of_a_series_is_read_as_the_clean_one(series):
    got, want = dataset(series[::-1]), dataset(CLEAN)
    np.testing.assert_array_equal(got.values, want.values)
    np.testing.assert_allclose(got.observations.times, want.observations.times)
    np.testing.assert_array_equal(jd.Observations(series[::-1], 1).values, CLEAN)


def test_steps_follow_their_values():
    given = np.arange(1.0, 30)
    want = [1, 2, 3, 4 + 5, *given[5:]]
    np.testing.assert_array_equal(steps(CLEAN[::-1], given[::-1]), want)
    masked = np.ma.masked_equal(CLEAN.fillna(-1).to_numpy(), -1)
    np.testing.assert_array_equal(steps(masked, given), want)
    with pytest.raises(jd.DataError, match="Sort the series"):
        dataset(CLEAN.sample(frac=1, random_state=0), given)


@pytest.mark.parametrize("dt", [pd.Timedelta("7D"), datetime.timedelta(7), np.timedelta64(1, "W")])
def test_a_duration_is_a_step_in_years(dt):
    np.testing.assert_allclose(steps([1.0, 2.0, 4.0], dt), 7 / 365.25)
