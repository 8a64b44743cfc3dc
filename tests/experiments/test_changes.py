import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiff as jd
from jaxdiff._inference.breaks import largest_ratio_tail
from jaxdiff._transitions.statistics import SufficientStatistics
from tests.support import MONTH, HandCIR, cir_path, data_file, run


def test_the_dow_jones_change_of_volatility(capsys):
    file = data_file("markets/dow_jones_weekly_1971_1974.csv")
    arguments = file, "--model", "geometric-brownian", "--names", "sigma", "--json"
    found = json.loads(run(capsys, "change-point", *arguments)[1])
    assert found["date"] == "1973-03-16"  # as R's sde::cpoint finds
    assert found["pvalue"] < 0.001
    assert found["table"][1]["after"] > 1.7 * found["table"][1]["before"]


def test_the_search_finds_the_best_of_all_dates():
    def llf(moves):
        return -moves.size / 2 * np.log(moves.var())

    for seed in range(5):
        moves = np.random.default_rng(seed).normal(0, 0.02, 200)
        ratios = [2 * (llf(moves[:k]) + llf(moves[k:]) - llf(moves)) for k in range(30, 171)]
        found = jd.change_point(jd.GeometricBrownian, np.exp(np.cumsum([0, *moves])), dt=MONTH)
        assert found.statistic == pytest.approx(max(ratios), abs=1e-6)
        assert found.date == 30 + np.argmax(ratios)
        assert found.before.nobs + found.after.nobs == 200
        np.testing.assert_allclose(found.after.params, found.params.loc["after"], rtol=1e-5)


@pytest.mark.parametrize(
    ("df", "five", "one"), [(1, 8.85, 12.35), (2, 11.79, 15.51), (3, 14.15, 17.68)]
)
def test_andrews_critical_values(df, five, one):
    # His table I of 1993 is from 10,000 simulations on a grid of dates.
    assert largest_ratio_tail(five, df, 0.15) == pytest.approx(0.05, abs=0.006)
    assert largest_ratio_tail(one, df, 0.15) == pytest.approx(0.01, abs=0.004)


@pytest.mark.slow
def test_series_with_no_change_are_rejected_at_the_tests_level():
    paths = (cir_path(2.0, seed=seed) for seed in range(200))
    pvalues = np.array([jd.change_point(jd.CIR, x, "sigma", dt=MONTH).pvalue for x in paths])
    assert np.mean(pvalues < 0.05) < 0.09
    assert np.mean(pvalues < 0.25) == pytest.approx(0.25, abs=0.1)


@pytest.mark.slow
def test_a_users_model_whose_volatility_doubles():
    path = np.append(cir_path(2.0, sigma=0.05, n=300), cir_path(2.0, sigma=0.1, n=199, seed=1))
    found = jd.change_point(HandCIR, path, ["sigma"], dt=MONTH, bootstrap=29)
    assert found.interval[0] <= 301 <= found.interval[1] < found.interval[0] + 50
    assert found.pvalue == 1 / 30
    assert (abs(found.params["sigma"] - [0.05, 0.1]) < 3 * found.bse["sigma"]).all()
    assert found.params["kappa"].nunique() == 1


def test_a_name_that_is_no_parameter():
    with pytest.raises(jd.ModelError, match="kappa, theta, sigma"):
        jd.change_point(jd.CIR, cir_path(), "sigm", dt=MONTH)


class Stale(SufficientStatistics):
    """It is right for the model that it was made for, and too high for others."""

    sigma: jax.Array

    def total(self, model, data):
        terms = jd.Euler().log_density(model, data.x, data.x0, data.dt, data.t0)
        return data.total(terms + 0.1 * jnp.tanh(jnp.log(model.sigma / self.sigma) ** 2))


class Tabulated(jd.Euler):
    def _summarize(self, model, data):
        return Stale(jax.lax.stop_gradient(model.sigma))


@pytest.mark.slow
def test_a_search_that_climbs_the_error_of_a_table_gives_no_statistic():
    moves = np.random.default_rng(0).normal(0, np.repeat([0.01, 0.04], 100))
    prices, method = np.exp(moves.cumsum()), jd.MLE(Tabulated())
    with pytest.raises(jd.ModelError, match="with a change cannot be computed"):
        jd.change_point(jd.GeometricBrownian, prices, "sigma", dt=1, method=method)
