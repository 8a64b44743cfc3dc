"""Forecasts, scenarios and states have the likelihood's periods, regimes and measures."""

import functools
import io

import jax
import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from tests.support import MONTH, data_file, run

KAPPA, THETA, SIGMA = 2.0, 0.05, 0.04
VASICEK, HELD = jd.Vasicek(KAPPA, THETA, SIGMA), {"kappa": KAPPA, "theta": THETA}


def spread_of_a_mean(kappa, sigma, period):
    """Of a stationary Ornstein–Uhlenbeck process."""
    z = kappa * period
    return sigma * np.sqrt((z + np.expm1(-z)) / (kappa * z**2))


class Priced(jd.Diffusion):
    kappa: float = jd.parameter(lower=0)
    theta: float = jd.parameter()
    sigma: float = jd.parameter(lower=0)

    def drift(self, x, t):
        return self.kappa * (self.theta - x)

    def diffusion(self, x, t):
        return self.sigma

    def risk_neutral_drift(self, x, t):
        return self.kappa * (self.theta + 0.03 - x)


@pytest.mark.parametrize(
    ("process", "period"), [(VASICEK, MONTH), (VASICEK, 0.7), (Priced(KAPPA, THETA, SIGMA), 0.7)]
)
def test_simulated_means_cover_their_period_from_the_first_on(process, period):
    model = jd.StateSpace(process, jd.Averaged(period))
    paths = jd.simulate(model, jax.random.key(0), n=2, dt=1.0, paths=10_000)
    np.testing.assert_allclose(
        paths.std(axis=0), spread_of_a_mean(KAPPA, SIGMA, period), rtol=0.025
    )


def test_a_period_longer_than_the_step_is_refused():
    model, values = jd.StateSpace(VASICEK, jd.Averaged(1.0)), np.linspace(0.04, 0.06, 20)
    for call in (
        lambda: jd.fit(model, values, dt=0.25),
        lambda: jd.log_likelihood(model, jd.Observations(values, 0.25)),
        lambda: jd.simulate(model, jax.random.key(0), n=2, dt=0.25),
    ):
        with pytest.raises(jd.DataError, match="averages overlap"):
            call()


@pytest.mark.slow
def test_decembers_mean_stays_that_of_a_month():
    model = jd.StateSpace(VASICEK, jd.Averaged(MONTH))
    values = np.asarray(jd.simulate(model, jax.random.key(1), n=199, dt=1.0))
    fit = jd.fit(model, values, dt=1.0, fixed=HELD)
    expected = spread_of_a_mean(KAPPA, fit.params["sigma"], MONTH)
    for horizon in 5, 250:
        last = fit.forecast(horizon, [0.8413447]).iloc[-1]
        assert last.iloc[1] - last["mean"] == pytest.approx(expected, rel=1e-4)
    assert fit.simulate(5, paths=10_000).iloc[-1].std() == pytest.approx(expected, rel=0.025)
    with pytest.raises(jd.ModelError, match="horizon must be at least"):
        fit.forecast(0.01)
    found = fit.delta(lambda m: m.sigma), fit.delta(lambda m: m.process.sigma)
    np.testing.assert_allclose([each["bse"][0] for each in found], fit.bse["sigma"])

    free = jd.fit(model, values[:190], dt=1.0).params
    row = jd.backtest({"it": model}, values, dt=1.0, start=190, horizon=10).forecasts.loc["it"]
    expected = spread_of_a_mean(free["kappa"], free["sigma"], MONTH)
    np.testing.assert_allclose((row["upper"] - row["mean"]) / 1.644854, expected, rtol=1e-3)


RATES, SIGMAS = np.array([[0, 0.3], [0.6, 0]]), np.array([0.01, 0.04])


@functools.cache
def regimes(base):
    truth = jd.switching(base, "sigma")(KAPPA, THETA, SIGMAS, rates=RATES)
    values = np.array(jd.simulate(truth, jax.random.key(0), n=200, dt=1.0))
    values[50] = np.nan
    return jd.fit(truth, values, dt=1.0, fixed={"kappa": KAPPA, "sigma": SIGMAS, "rates": RATES})


@pytest.mark.slow
def test_regimes_hold_for_a_step_and_are_exact_within_it():
    from scipy.linalg import expm
    from scipy.optimize import brentq
    from scipy.stats import norm

    fit, moves = regimes(jd.Vasicek), expm(RATES - np.diag(RATES.sum(axis=1)))
    variances = SIGMAS**2 * -np.expm1(-2 * KAPPA) / (2 * KAPPA)
    chances, total = fit.states().iloc[-1].to_numpy(), 0.0
    for _ in range(3):
        chances = chances @ moves
        total = total * np.exp(-2 * KAPPA) + chances @ variances
    assert fit.simulate(3, paths=20_000).iloc[-1].std() == pytest.approx(total**0.5, rel=0.03)

    # In the long run it is a mixture over the regimes of the last two steps. Others have faded.
    weights = np.array([2 / 3, 1 / 3])[:, None] * moves
    spreads = np.sqrt(variances[:, None] * np.exp(-2 * KAPPA) + variances[None])
    point = brentq(lambda x: np.sum(weights * norm.cdf(x / spreads)) - 0.95, 0, 1)
    for horizon in 400, 250:
        far = fit.forecast(horizon, [0.95])
        assert far.index[-1] == horizon
        whole_steps = far["95%"][far.index % 1 == 0].iloc[5:]
        assert whole_steps.mean() - fit.params["theta"] == pytest.approx(point, rel=0.01)
    np.testing.assert_array_equal(fit.states().loc[50], fit.states().loc[51])


@pytest.mark.slow
def test_regimes_take_the_risk_neutral_drift():
    fit = regimes(Priced)
    for measure, shift in ("physical", 0.0), ("risk-neutral", 0.03):
        mean = fit.simulate(6, paths=4000, measure=measure).iloc[-1].mean()
        assert mean == pytest.approx(fit.params["theta"] + shift, abs=7e-4)


@pytest.mark.slow
def test_scenarios_can_leave_the_noise_out():
    seen = jd.StateSpace(jd.Vasicek(0.3, 0.05, 0.02), jd.Yields([1, 5, 10], noise=[0.001] * 3))
    values = np.asarray(jd.simulate(seen, jax.random.key(0), n=119, dt=MONTH))
    dates = pd.date_range("2000-01-01", periods=120, freq="MS")
    fit = jd.fit(seen, pd.DataFrame(values, dates, ["1Y", "5Y", "10Y"]))
    noisy, bare = (fit.simulate(1, measure="risk-neutral", noise=v) for v in (True, False))
    assert bare["1Y"].iloc[-1].corr(bare["10Y"].iloc[-1]) == pytest.approx(1)  # one factor
    errors = (noisy - bare)["5Y"].to_numpy()
    assert errors.std() == pytest.approx(fit.params["noise[1]"], rel=0.03)


@pytest.mark.slow
def test_uncertain_scenarios_of_three_factors_are_all_finite():
    panel = jd.read_table(data_file("panels/gsw_zero_1989_2017.csv"), percent=True)
    panel = panel[["3M", "6M", "1Y", "2Y", "3Y", "5Y", "7Y", "10Y"]]
    fit = jd.fit(jd.gaussian_factors(3), panel, observed=jd.Yields(noise="common"))
    assert np.isfinite(fit.simulate(1, uncertainty=True).to_numpy()).all()


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "is_dated"), [(0.005, True), (0.005, False), (0.0, True)])
def test_a_date_with_no_value_has_its_smoothed_state(noise, is_dated):
    values = np.array(jd.simulate(VASICEK, jax.random.key(2), n=39, dt=MONTH))
    values[[0, 10, 20, 21, 39]] = np.nan
    dates = pd.date_range("2000-01-01", periods=40, freq="MS") if is_dated else None
    observed = jd.Noisy(noise) if noise else None
    fit = jd.fit(jd.Vasicek, pd.Series(values, dates), dt=MONTH, fixed=HELD, observed=observed)
    lags, seen = np.abs(np.subtract.outer(*[np.arange(40)] * 2)), ~np.isnan(values)
    prior = fit.params["sigma"] ** 2 / (2 * KAPPA) * np.exp(-KAPPA * MONTH * lags)
    gain = prior[:, seen] @ np.linalg.inv(prior[seen][:, seen] + noise**2 * np.eye(seen.sum()))
    mean, variance = THETA + gain @ (values[seen] - THETA), np.diag(prior - gain @ prior[seen])
    np.testing.assert_allclose(fit.states()["state"], mean, rtol=1e-6)
    np.testing.assert_allclose(fit.states(spread=True)["state"] ** 2, variance, atol=1e-10)


@pytest.mark.slow
def test_the_command_takes_a_period_and_leaves_the_noise_out(capsys, tmp_path):
    values = np.asarray(jd.simulate(VASICEK, jax.random.key(2), n=39, dt=MONTH))
    dates = pd.date_range("2000-01-01", periods=40, freq="MS", name="date")
    pd.Series(values, dates, name="rate").to_csv(file := tmp_path / "rates.csv")
    command = "scenarios", file, "--model=vasicek", "--fix=kappa=2,theta=0.05", "--horizon=0.5"
    noisy, bare = (
        pd.read_csv(
            io.StringIO(run(capsys, *command, "--observed=noisy:0.005", flag)[1]), index_col=0
        )
        for flag in ("--noise", "--no-noise")
    )
    assert (noisy - bare).to_numpy().std() == pytest.approx(0.005, rel=0.05)
    assert "averages overlap" in run(capsys, *command, "--observed=averaged:1/4")[2]


@pytest.mark.slow
def test_a_study_estimates_the_noise_unless_it_is_fixed():
    settings = {"n": 60, "dt": MONTH, "replications": 4, "observed": jd.Noisy(0.005)}
    for more, names in ({}, ["sigma", "noise"]), ({"noise": 0.005}, ["sigma"]):
        study = jd.study(VASICEK, jd.MLE(), fixed=HELD | more, **settings)
        assert list(study.truth.index) == names
