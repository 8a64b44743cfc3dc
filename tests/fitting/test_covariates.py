import functools
import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxdiff as jd
from jaxdiff._cli import main
from tests.fitting import inputs
from tests.fitting.inputs import Follows, FollowsAboveZero
from tests.support import MONTH, assert_fit, data_file

pytestmark = pytest.mark.filterwarnings("ignore::jaxdiff.FitWarning")
TRUTH = Follows(2.0, 0.01)


@functools.cache
def monthly():
    """A rate that follows a policy rate, by NumPy."""
    random, dates = np.random.default_rng(0), pd.date_range("1990", periods=121, freq="MS")
    policy, kept, rate = 0.05 + 0.004 * random.normal(size=121).cumsum(), np.exp(-2 * MONTH), [0.05]
    for level in policy[:-1]:
        shock = 0.01 * np.sqrt((1 - kept**2) / 4) * random.normal()
        rate.append(level + kept * (rate[-1] - level) + shock)
    return pd.Series(rate, dates), pd.Series(policy, dates, name="policy")


@functools.cache
def fitted():
    return jd.fit(Follows, monthly()[0], covariates=monthly()[1])


def normal_law(kappa, sigma, x0, levels, lengths):
    """After pieces of these lengths, in each of which the policy rate holds."""
    for level, length in zip(levels, lengths, strict=True):
        x0 = level + np.exp(-kappa * length) * (x0 - level)
    return stats.norm(x0, sigma * np.sqrt(-np.expm1(-2 * kappa * sum(lengths)) / (2 * kappa)))


def test_a_linear_model_keeps_its_exact_law():
    (rate, policy), fit = (each.to_numpy() for each in monthly()), fitted()
    law = normal_law(*fit.params, rate[:-1], [policy[:-1]], [MONTH])
    assert fit.llf == pytest.approx(law.logpdf(rate[1:]).sum(), abs=1e-8)
    assert (repr(fit.method), fit.accuracy) == ("MLE(Exact())", 0)
    np.testing.assert_allclose(fit.fittedvalues, law.mean())


def test_the_data_may_come_newest_first():
    rate, policy = (each[::-1] for each in monthly())
    for given in policy, policy.to_numpy():
        assert jd.fit(Follows, rate, covariates={"policy": given}).llf == pytest.approx(
            fitted().llf
        )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda v: None, "needs the covariate 'policy'"),
        (lambda v: {"rate": v}, "needs the covariate 'policy'"),
        (lambda v: v.mask(v.index == "1991-03-01"), "'policy' has no value on 1991-03-01"),
        (lambda v: v[1:], "'policy' has no value on 1990-01-01"),
        (lambda v: v[:"1998"], "'policy' has no value on 1999-01-01"),
        (lambda v: {"policy": v.to_numpy()[:-1]}, "120 rows for 121 dates.* on 2000-01-01"),
        (lambda v: v.reset_index(drop=True), "cannot be aligned"),
    ],
)
def test_a_covariate_that_lacks_a_value_is_named_with_the_date(change, words):
    with pytest.raises(jd.DataError, match=words):
        jd.fit(Follows, monthly()[0], covariates=change(monthly()[1]))


def test_covariates_are_never_ignored_nor_held_in_silence():
    with pytest.raises(jd.ModelError, match="reads the covariates policy"):
        jd.fit(jd.Vasicek, monthly()[0], covariates=monthly()[1])
    with pytest.raises(jd.DataError, match="future of the covariate 'policy'"):
        fitted().forecast(1)
    with pytest.raises(jd.DataError, match="'policy' has no value on 2000-03-01"):
        fitted().forecast(1, covariates={"policy": pd.Series(0.05, pd.to_datetime(["2000-02"]))})
    with pytest.raises(jd.ModelError, match="covariate 'policy' has no value here"):
        jd.bond_price(fitted().model, 0.05, 1.0)


@pytest.mark.slow
def test_a_value_holds_from_within_a_step():
    rate, dates = monthly()[0][:3], pd.to_datetime(["1989-06-01", "1990-02-08", "1990-02-15"])
    data = jd.Observations(rate, covariates={"policy": pd.Series([0.05, 0.08, 0.02], dates)})
    first = normal_law(2, 0.01, rate.iloc[0], [0.05], [MONTH]).logpdf(rate.iloc[1])
    second = normal_law(2, 0.01, rate.iloc[1], [0.05, 0.08, 0.02], MONTH * np.array([1, 1, 2]) / 4)
    assert jd.log_likelihood(TRUTH, data) == pytest.approx(first + second.logpdf(rate.iloc[2]))


@pytest.mark.slow
def test_on_a_trading_clock_each_step_has_its_own_dates_value():
    dates, (rate, policy) = pd.bdate_range("2020", periods=121), (v.to_numpy() for v in monthly())
    data = jd.Observations(pd.Series(rate, dates), covariates={"policy": policy})
    expected = normal_law(2, 0.01, rate[:-1], [policy[:-1]], [1 / 252]).logpdf(rate[1:]).sum()
    assert jd.log_likelihood(TRUTH, data) == pytest.approx(expected)


@pytest.mark.slow
def test_a_square_root_keeps_its_exact_law():
    rate, policy = (each.to_numpy() for each in monthly())
    scale = 0.05**2 * -np.expm1(-2 * MONTH) / 8
    law = stats.ncx2(8 * policy[:-1] / 0.05**2, rate[:-1] * np.exp(-2 * MONTH) / scale, scale=scale)
    data = jd.Observations(rate, MONTH, covariates={"policy": policy})
    found = jd.log_likelihood(FollowsAboveZero(2.0, 0.05), data)
    assert found == pytest.approx(law.logpdf(rate[1:]).sum(), abs=1e-6)


@pytest.mark.slow
def test_forecasts_and_paths_follow_the_future_that_is_given():
    (rate, policy), fit, future = monthly(), fitted(), {"policy": [0.0, 0.1, 0.3]}
    law = normal_law(*fit.params, rate.iloc[-1], [policy.iloc[-1], 0, 0.1], [MONTH] * 3)
    last = fit.forecast(0.25, [0.9], covariates=future).iloc[-1]
    np.testing.assert_allclose(last, [law.mean(), law.ppf(0.9)])
    paths = fit.simulate(0.25, paths=2000, covariates=future).iloc[-1]
    assert stats.kstest(paths, law.cdf).pvalue > 0.001
    how = {"n": 3, "dt": MONTH, "x0": 0.05, "paths": 2000, "covariates": {"policy": [1, 3, 2, 9]}}
    ends = jd.simulate(FollowsAboveZero(2.0, 0.05), jax.random.key(0), **how)[:, -1]
    expected = normal_law(2, 1, 0.05, [1, 3, 2], [MONTH] * 3).mean()
    assert abs(ends.mean() - expected) < 4 * ends.std() / 2000**0.5


@pytest.mark.slow
def test_windows_and_backtests_keep_each_value_with_its_date():
    rate, policy = monthly()
    fits = jd.rolling(Follows, rate, window=80, step=41, covariates=policy)
    alone = jd.fit(Follows, rate[41:], covariates=policy)
    np.testing.assert_allclose(fits.params.iloc[1], alone.params, rtol=1e-5)
    found = jd.backtest([Follows], rate, start=119, horizon=2 * MONTH, covariates=policy)
    before = jd.fit(Follows, rate[:119], covariates=policy)
    law = normal_law(*before.params, rate.iloc[118], policy.iloc[118:120], [MONTH] * 2)
    assert found.forecasts.loc["Follows", "mean"].item() == pytest.approx(law.mean(), rel=1e-6)
    assert "taken as known" in str(found)
    bootstrap = fitted().bootstrap(64)
    np.testing.assert_allclose(bootstrap.bse, fitted().bse, rtol=0.35)  # four of its own errors


@pytest.mark.slow
def test_collinear_covariates_are_not_identified_on_the_command_line(tmp_path, capsys):
    rate, policy = monthly()
    pd.DataFrame({"r": rate, "u": policy, "twice u": 2 * policy}).to_csv(file := tmp_path / "a.csv")
    words = ["--column", "r", "--drift", "a*u + b*v - kappa*x", "--diffusion", "sigma", "--json"]
    with pytest.raises(SystemExit, match="3"):
        main(["fit", str(file), *words, "--covariates", "u,v=twice u"])
    assert json.loads(capsys.readouterr().out)["status"] == "not_identified"


@pytest.mark.slow
def test_the_buildings_heat():
    table = inputs.building()
    fit = jd.fit(inputs.Room, table["yTi"], dt=1 / 12, covariates=table)
    errors = [0.0298006, 0.0615531, 0.667756, 0.00334154]
    assert_fit(fit, [2.0709358, 5.283536, 8.007775, 0.194268], errors, 2477.260249)


@pytest.mark.slow
def test_the_polio_counts():
    table = jd.read_table(data_file("hidden/polio_1970_1983.csv"))
    terms = table[["trend", "cos12", "sin12", "cos6", "sin6"]]
    fit = jd.fit(jd.Vasicek, table["cases"], observed=inputs.Seasons, covariates={"terms": terms})
    values = [4.97582, 0.23829, 2.19609, -3.74608, 0.16143, -0.48025, 0.41374, -0.01078]
    errors = [3.09944, 0.28025, 0.74902, 2.87888, 0.14541, 0.16325, 0.12662, 0.12530]
    assert_fit(fit, values, errors, -248.253983)


@pytest.mark.slow
def test_schwartz_and_smiths_values_on_all_oil_contracts():
    process = inputs.SchwartzSmith(-0.0125, 1.49, 0.145, 0.286, 0.3)
    model = jd.StateSpace(process, inputs.Futures(0.0115, 0.157, 0.01))
    assert jd.log_likelihood(model, inputs.oil()) == pytest.approx(17275.5568, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("frequency", ["MS", "ME"])
def test_across_a_gap_all_months_are_alike(frequency):
    dates = pd.date_range("2001", periods=6, freq=frequency)
    rate, policy = (
        pd.Series([5, 4, 4, 6, 5, 3], dates) / 100,
        pd.Series([1, 9, 2, 8, 3, 4], dates) / 100,
    )
    data = jd.Observations(rate.drop(dates[1]), covariates={"policy": policy})
    later = normal_law(2, 0.01, rate.to_numpy()[2:-1], [policy.to_numpy()[2:-1]], [MONTH]).logpdf(
        rate[3:]
    )
    first = normal_law(2, 0.01, 0.05, [0.01, 0.09], [MONTH] * 2).logpdf(0.04)
    assert jd.log_likelihood(TRUTH, data) == pytest.approx(first + later.sum())
