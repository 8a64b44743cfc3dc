import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from jaxdiff._data.dataset import dataset


def dated(dates):
    return pd.Series(np.arange(1.0, len(dates) + 1), dates)


@pytest.mark.parametrize(
    ("rule", "step"),
    [("YS", 1), ("BYE", 1), ("QS", 1 / 4), ("QE", 1 / 4), ("MS", 1 / 12), ("BME", 1 / 12),
     ("WOM-1FRI", 1 / 12), ("W-FRI", 1 / 52), ("2W", 1 / 26), ("B", 1 / 252), ("D", 1 / 365),
     ("6h", 0.25 / 365.25)],
)  # fmt: skip
def test_dates_give_the_step(rule, step):
    observations = jd.Observations(dated(pd.date_range("2001-03-01", periods=40, freq=rule)))
    assert observations.dt.shape == ()
    assert observations.dt == pytest.approx(step)


@pytest.mark.parametrize(("rule", "per_year"), [("MS", 12), ("W", 52), ("D", 365)])
def test_a_missing_period_lengthens_its_step(rule, per_year):
    values = dated(pd.date_range("2001-01-01", periods=40, freq=rule))
    values.iloc[5] = np.nan
    for dt, unit in [(None, 1 / per_year), (1, 1)]:
        np.testing.assert_allclose(dataset(values, dt).observations.dt[3:6] / unit, [1, 2, 1])


@pytest.mark.parametrize(("rule", "step"), [("6MS", 1 / 2), ("2MS", 1 / 6), ("14D", 1 / 26)])
def test_a_given_step_is_that_of_the_series_own_period(rule, step):
    values = dated(pd.date_range("2001-01-01", periods=40, freq=rule))
    assert dataset(values, step).observations.dt == pytest.approx(dataset(values).step)


def test_dates_as_text_and_gaps_in_times():
    assert list(dataset(dated(["2001-03-01", "2001-02-01", "2001-01-01"]), 1).values) == [3, 2, 1]
    timed = dated(pd.Index([0, 1, 4], name="time"))
    np.testing.assert_allclose(dataset(timed, 0.5).observations.dt, [0.5, 1.5])


def test_a_holiday_does_not_but_a_closure_does():
    days = pd.bdate_range("2001-01-01", periods=60).delete([3, *range(20, 30)])
    assert sorted(set(np.round(jd.Observations(dated(days)).dt * 252))) == [1, 11]


def test_irregular_dates_use_actual_days():
    gaps = np.array([3, 17, 40, 2, 9])
    days = pd.Timestamp("2001-01-01") + pd.to_timedelta([0, *gaps.cumsum()], "D")
    np.testing.assert_allclose(jd.Observations(dated(days)).dt, gaps / 365.25)


def test_times_follow_the_calendar():
    observations = jd.Observations(dated(pd.period_range("1999-10", periods=5, freq="M")))
    np.testing.assert_allclose(observations.times * 12, [9, 10, 11, 12, 13])


def test_steps_and_times_imply_each_other():
    np.testing.assert_allclose(jd.Observations([1, 2, 3], [0.5, 2]).times, [0, 0.5, 2.5])
    np.testing.assert_allclose(jd.Observations([1, 2, 3], times=[10, 11, 13]).dt, [1, 2])


def test_a_gap_in_an_array_merges_steps():
    found = dataset([np.nan, 1, 2, np.nan, 3, np.nan], 0.5).observations
    np.testing.assert_allclose([*found.values, *found.dt], [1, 2, 3, 0.5, 1])


def test_dates_are_sorted_and_a_conflict_is_named():
    days = pd.to_datetime(["2001-03-01", "2001-02-01", "2001-02-01", "2001-01-01"])
    assert list(dataset(pd.Series([3, 2, 2, 1], days)).values) == [1, 2, 3]
    with pytest.raises(jd.DataError, match="2001-02-01 appears twice"):
        dataset(pd.Series([3, 2, 5, 1], days))
