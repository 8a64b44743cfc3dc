"""Value at risk, expected shortfall and the ranked probability score of a backtest."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

import jaxdiff as jd
from jaxdiff._experiments.scoring import Scoring
from jaxdiff._inference.breaches import breach_tests
from jaxdiff._simulation.forecasts import quantiles_of

RATES = jd.example()[:"2007"]


@pytest.mark.parametrize(("tail", "sign"), [("lower", -1), ("upper", 1)])
def test_a_normal_forecast_has_the_textbook_risk_and_score(tail, sign):
    result = jd.backtest(
        [jd.Vasicek], RATES, start="2000", horizon=1, refit=4, risk=0.99, tail=tail
    )
    rows, z = result.forecasts, stats.norm.ppf(0.99)
    start = RATES[rows.index.get_level_values("origin")].to_numpy()
    spread = (rows["upper"] - rows["lower"]) / (2 * stats.norm.ppf(0.95))
    drift, u = sign * (rows["mean"] - start), (rows["actual"] - rows["mean"]) / spread
    expected = {
        "loss": sign * (rows["actual"] - start),
        "value_at_risk": drift + spread * z,
        "expected_shortfall": drift + spread * stats.norm.pdf(z) / 0.01,
        "crps": spread * (u * (2 * stats.norm.cdf(u) - 1) + 2 * stats.norm.pdf(u) - np.pi**-0.5),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(rows[name], values, rtol=1e-3)
    # Of 29 forecasts over four steps, every fourth is free of overlap.
    assert result.risk().loc["Vasicek", ["forecasts", "tested"]].tolist() == [29, 8]
    assert "The forecasts overlap" in repr(result)
    assert result.table().loc["Vasicek", "crps_p"] == result.test("Vasicek", loss="crps").pvalue


def test_draws_of_a_skewed_law_give_its_risk_and_score():
    draws = np.random.default_rng(0).exponential(size=(1_000_000, 1))
    scoring = Scoring.of(0.9, 0.99, "upper")
    law = np.concatenate([[1.0], quantiles_of(draws, scoring.levels)[:, 0], [0.0]])
    found = scoring.row(law[None], np.zeros(1), np.full(1, 2.0))[0, 4:]
    expected = [2 + 2 * np.exp(-2) - 1.5, 2, np.log(100), np.log(100) + 1]
    np.testing.assert_allclose(found, expected, rtol=0.01)  # four errors of the tail's 10,000 draws


def test_the_p_values_are_those_of_counting_every_sequence():
    chance, every = 0.2, np.array(list(itertools.product([False, True], repeat=10)))

    def best(*counts):
        return sum(special.xlogy(n, n / np.maximum(sum(counts), 1)) for n in counts)

    hits, moves = every.sum(axis=1), 2 * every[:, :-1] + every[:, 1:]
    n00, n01, n10, n11 = ((moves == k).sum(axis=1) for k in range(4))
    chances = chance**hits * (1 - chance) ** (10 - hits)
    rate = best(hits, 10 - hits) - np.log(chances)
    order = best(n00, n01) + best(n10, n11) - best(n00 + n10, n01 + n11)
    for i in range(1, 1023, 37):
        as_far = [v >= v[i] - 1e-9 for v in (rate, order, rate + order)]
        expected = chances @ as_far[0], as_far[1][hits == hits[i]].mean(), chances @ as_far[2]
        np.testing.assert_allclose(breach_tests(every[i], chance), expected, rtol=1e-9)


@pytest.mark.parametrize(
    "settings",
    [{"risk": 0.01}, {"risk": 99}, {"risk": "high"}, {"tail": "upper"}, {"tail": "left"}],
)
def test_a_risk_that_makes_no_sense(settings):
    with pytest.raises(jd.ModelError, match=r"risk|tail"):
        jd.backtest([jd.Vasicek], RATES, start="2000", **settings)


def test_risk_must_have_been_asked_for():
    with pytest.raises(jd.ModelError, match=r"risk=0\.99"):
        jd.backtest([jd.Vasicek], RATES, start="2000", horizon=1, refit=4).risk()
