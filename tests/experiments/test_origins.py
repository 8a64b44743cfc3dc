"""Forecasts from many dates that share one run of a filter."""

import numpy as np
import pytest

import jaxdiff as jd
from jaxdiff._data.dataset import dataset
from jaxdiff._fitting.problems import build_problem_for
from jaxdiff._simulation.forecasts import ForecastRequest, predict_each

pytestmark = pytest.mark.slow

MODEL = jd.StateSpace(jd.Heston(0.05, 4.0, 0.04, 0.45, -0.7), jd.Only("price"))
DAY, ORIGINS = 1 / 252, (40, 59, 60, 75)
# Calm days, and then wild ones, so that a belief from the wrong date shows.
MOVES = np.random.default_rng(0).normal(size=90) * np.where(np.arange(90) < 60, 0.005, 0.025)
MOVES[60] = -0.04
PRICES = 100 * np.exp(MOVES.cumsum())


def forecasts(prices, dt, steps, *, together=True):
    problem, series = build_problem_for(
        dataset(prices, dt, None, several=True), MODEL, None, None, None
    )
    coordinates = problem.coordinates
    given = coordinates, np.asarray(coordinates.vector(MODEL))
    spans, levels = series.elapsed[steps:] - series.elapsed[:-steps], np.array([0.05, 0.95])
    questions = {
        i: ForecastRequest(series.table[i + steps], spans[i], steps, levels, 80, None, {})
        for i in ORIGINS
    }
    if together:
        return np.vstack(list(predict_each(*given, series, questions)))
    return np.vstack(
        [next(predict_each(*given, series.between(0, i + 1), {i: q})) for i, q in questions.items()]
    )


@pytest.mark.parametrize("steps", [1, 3])
def test_one_run_agrees_with_a_run_for_each_origin(steps):
    shared, alone = (forecasts(PRICES, DAY, steps, together=v) for v in (True, False))
    spread = (alone[:, 2] - alone[:, 1]) / 3.29
    # Four standard errors of a difference, for the mean and the quantiles of 10,000 draws.
    assert np.all(np.abs(shared - alone)[:, :3] / spread[:, None] < [[0.06, 0.14, 0.14]])
    if steps == 1:
        np.testing.assert_allclose(shared[:, 3], alone[:, 3], rtol=1e-9)
    else:
        np.testing.assert_allclose(
            np.exp(shared[:, 3]) * spread, np.exp(alone[:, 3]) * spread, 0, 0.04
        )


def test_neither_later_values_nor_later_steps_reach_a_forecast():
    is_later = np.arange(90) > 60
    one = forecasts(PRICES, DAY, 1)
    other = forecasts(np.where(is_later, 1.03 * PRICES, PRICES), DAY / (1 + is_later[:-1]), 1)
    np.testing.assert_allclose(one[:3, :3], other[:3, :3], rtol=1e-9)
    np.testing.assert_allclose(one[:2, 3], other[:2, 3], rtol=1e-9)
    assert np.all(one[3] != other[3])
