"""Users' own ways to write a model, against regressions, SciPy's integrals and refits."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize

import jaxdiff as jd
from jaxdiff._catalogue.curves.maturities import from_names
from jaxdiff._report.summary import estimates
from tests.support import MONTH, run

ENDS = ["95% lower", "95% upper"]


def printed(fit):
    return fit.summary().tables[0]


def profile_of_a_regression(squares, estimate, bounds, count):
    """Where the likelihood ratio reaches its 5% point, on both sides."""

    def excess(value):
        return count * math.log(squares(value) / squares(estimate)) - 3.8415

    return [optimize.brentq(excess, estimate, far) for far in bounds]


@pytest.mark.slow
def test_the_half_life_of_a_model_with_a_time_constant():
    rates = jd.example()[:"2007"]
    x0, x = rates.to_numpy()[:-1], rates.to_numpy()[1:]
    model = jd.from_formulas("(level - x)/tau", "sigma", positive=["tau", "sigma"])
    row = printed(jd.fit(model, rates)).loc["half-life"]
    expected = profile_of_a_regression(
        lambda life: np.var(x - 0.5 ** (0.25 / life) * x0), row["estimate"], (0.1, 1e3), x.size
    )
    np.testing.assert_allclose(row[ENDS], expected, rtol=0.05)


@pytest.mark.slow
def test_a_long_run_mean_that_is_a_ratio():
    rates, model = jd.example()[:"2007"], jd.from_formulas("a - b*x", "sigma")
    x0, x = rates.to_numpy()[:-1], rates.to_numpy()[1:]
    row = printed(jd.fit(model, rates)).loc["long-run mean"]
    expected = profile_of_a_regression(
        lambda level: np.linalg.lstsq((x0 - level)[:, None], x - level)[1].item(),
        row["estimate"],
        (-1, 1),
        x.size,
    )
    np.testing.assert_allclose(row[ENDS], expected, atol=4e-3)  # Wald's is 0.02 off
    # With the last two years a speed of zero fits, and so does any level.
    assert printed(jd.fit(model, jd.example())).loc["long-run mean", ENDS].tolist() == [
        -math.inf,
        math.inf,
    ]


@pytest.mark.slow
@pytest.mark.parametrize("theta", [0.05, 0.0])
def test_a_level_that_is_held_has_no_error(theta):
    values = jd.simulate(jd.Vasicek(2.0, theta, 0.02), jax.random.key(0), n=400, dt=MONTH)
    table = printed(jd.fit(jd.Vasicek, values, dt=MONTH, fixed={"theta": theta}))
    assert table.index[table["std. error"].isna()].tolist() == ["long-run mean"]


@pytest.mark.slow
def test_a_profile_leaves_another_parameters_bound():
    def fitted(**fixed):
        with warnings.catch_warnings(action="ignore"):
            return jd.fit(jd.CIR, jd.example(), observed=jd.Averaged(), fixed=fixed)

    fit = fitted()
    upper = printed(fit).loc["kappa", "95% upper"]
    scale = (fit.cov_params("sandwich") / fit.cov_params("hessian")).loc["kappa", "kappa"]
    assert 2 * (fit.llf - fitted(kappa=upper).llf) / scale == pytest.approx(3.8415, abs=0.1)


def test_the_near_end_of_a_lopsided_interval_keeps_its_digits():
    table = pd.DataFrame({"estimate": [70.0], "low": [3.3], "high": [math.inf]})
    cells = estimates(table, pd.Series([400.0]), ("low", "high"))
    assert cells["95% interval"].item() == "3 to infinity"


@pytest.mark.slow
def test_moments_over_many_seasons():
    model = jd.from_formulas("k*(m*(1 + 0.8*sin(2*pi*t)) - x)", "s*sqrt(x)")(2.0, 0.05, 0.1)
    years = np.array([1.0, 12.0, 30.0])
    mean = integrate.solve_ivp(
        lambda t, x: 0.1 * (1 + 0.8 * np.sin(2 * np.pi * t)) - 2 * x,
        (0, 30),
        [0.05],
        t_eval=years,
        rtol=1e-9,
        atol=1e-12,
    ).y[0]
    found = jd.conditional_moments(model, 0.05, np.append(years, 251.0), order=1)[:, 0]
    np.testing.assert_allclose(found, [*mean, math.nan], rtol=1e-4)


@pytest.mark.slow
def test_a_curve_reads_the_time_in_a_users_observe():
    class Trending(jd.Yields):
        def observe(self, process, x, t):
            return super().observe(process, x, t) + t * jnp.array([0.0, 0.002])

    process, held = jd.Vasicek(0.5, 0.05, 0.02), {"kappa": 0.5, "theta": 0.05, "price_of_risk": 0}
    model = jd.StateSpace(process, Trending([1, 5], noise=0.0005))
    values = jd.simulate(model, jax.random.key(0), n=59, dt=0.25)
    curve = jd.fit(model, values, jd.MLE(jd.Kalman()), dt=0.25, fixed=held).curve
    assert curve.errors["rmse"].max() < 6  # the noise is 5 basis points, and the trend up to 300


@pytest.mark.parametrize(
    "name",
    [
        *("1 year and a half", "1年半", "10 years or more", "at least 10 years", "within 1 year"),
        *("1年以上", "10Y>", "max 5Y", "1Y forward in 5", "BAA10Y"),
    ],
)
def test_a_name_that_says_more_than_its_number_is_no_maturity(name):
    with pytest.raises(jd.DataError, match="maturities="):
        from_names([name])


@pytest.mark.slow
def test_a_level_that_has_run_off_is_not_taken_for_percent(capsys, tmp_path):
    values = 0.01 * 1.02 ** np.arange(100) * (1 + 0.01 * np.random.default_rng(0).normal(size=100))
    dates = pd.date_range("2000-01-01", periods=100, freq="MS", name="date")
    for unit, warns in (1, False), (100, True):
        pd.Series(unit * values, dates, name="rate").to_csv(file := tmp_path / "rates.csv")
        _, _, said = run(capsys, "price", file, "--model=vasicek", "--maturity=1")
        assert ("like percent" in said) == warns
