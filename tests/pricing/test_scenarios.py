"""Scenario sets, against the laws and prices that theory and QuantLib give."""

import json
import math
import types

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import jaxdiff as jd
from jaxdiff._experiments.scenarios import result
from tests.support import run

YEARS, RATES = [1, 5, 10, 30], [0.02, 0.028, 0.033, 0.035]
EQUITY = {"sigma": 0.2, "rho": -0.4, "premium": 0.04}
SIZE = {"horizon": 10, "dt": 0.5, "paths": 4096, "maturities": [2, 10]}
FEW = SIZE | {"paths": 512}  # where there are substeps


def curve():
    return jd.ZeroCurve(YEARS, RATES)


def hull_white(**changes):
    return jd.scenarios(jd.HullWhite(0.1, 0.01, curve()), **SIZE | {"equity": EQUITY} | changes)


def assert_mean(values, expected, bias=1e-12):
    pairs = np.reshape(np.asarray(values), (-1, 2)).mean(axis=1)
    assert abs(pairs.mean() - expected) < 4 * pairs.std() / pairs.size**0.5 + bias


def assert_prices(found, discount, date=10, maturity=10, bias=1e-12):
    deflator = found.deflator.loc[date]
    bond = np.exp(-maturity * found.yields[maturity].loc[date])
    assert_mean(deflator, float(discount(date)), bias)
    assert_mean(deflator * bond, float(discount(date + maturity)), bias)
    if found.equity is not None:
        assert_mean(deflator * found.equity.loc[date], 1)
    assert found.martingale_test().passed, found.martingale_test()


def test_hull_white_has_quantlibs_bonds_and_law():
    flat = ql.FlatForward(0, ql.NullCalendar(), 0.03, ql.Actual365Fixed())
    handle, model = ql.YieldTermStructureHandle(flat), jd.HullWhite(0.1, 0.01, YEARS, [0.03] * 4)
    found, theirs = jd.scenarios(model, **SIZE, equity=EQUITY), ql.HullWhite(handle, 0.1, 0.01)
    rates, process = found.short_rate.loc[5], ql.HullWhiteProcess(handle, 0.1, 0.01)
    bonds = [theirs.discountBond(5, 15, rate) for rate in rates[:20]]
    np.testing.assert_allclose(np.exp(-10 * found.yields[10].loc[5][:20]), bonds, rtol=1e-9)
    np.testing.assert_allclose(rates[:2].mean(), process.expectation(0, 0.03, 5), rtol=1e-9)
    assert_mean((rates - rates.mean()) ** 2, process.variance(0, 0.03, 5))
    assert_prices(found, flat.discount)


def test_one_long_step_has_the_exact_joint_law():
    found, duration = hull_white(dt=10), (1 - math.exp(-1)) / 0.1
    interest, rate = -np.log(found.deflator.loc[10]), found.short_rate.loc[10]
    shock = np.log(found.equity.loc[10]) - interest + 0.2**2 * 10 / 2
    interest, rate = interest - interest.mean(), rate - rate.mean()
    assert_mean(interest**2, 0.1**2 * (10 - duration - 0.1 * duration**2 / 2))
    assert_mean(interest * rate, (0.01 * duration) ** 2 / 2)
    assert_mean(shock * rate, -0.4 * 0.2 * 0.01 * duration)
    assert_prices(found, curve().discount)


def test_the_martingale_test_rejects_wrong_deflators():
    found = hull_white()
    test = found.martingale_test()
    pairs = found.deflator.loc[10].to_numpy().reshape(-1, 2).mean(axis=1) / math.exp(-0.33)
    assert list(test.ratios) == ["deflator", "bond_2", "bond_10", "equity"]
    assert test.ratios.loc[10, "deflator"] == pytest.approx(pairs.mean())
    assert test.errors.loc[10, "deflator"] == pytest.approx(pairs.std(ddof=1) / 2048**0.5)
    rolled = np.exp(-0.5 * found.short_rate.shift(fill_value=0).cumsum())
    one_point = found.deflator.mul(np.exp(-1e-4 * found.deflator.index), axis=0)
    for wrong in rolled, one_point, hull_white(seed=1).deflator:
        assert found.martingale_test(wrong).verdict.startswith("Rejected")
    found.deflator = rolled
    assert not found.martingale_test().passed


def test_the_verdict_allows_for_many_dates_and_long_tails():
    wild = {"equity": {"sigma": 0.35}, "dt": 2.5, "horizon": 50}
    tests = [hull_white(**wild, seed=seed).martingale_test() for seed in range(20)]
    assert sum(not test.passed for test in tests) <= 1  # two have a chance below 2%
    assert "says little" in tests[0].verdict


def test_paths_do_not_depend_on_the_chunks_the_count_or_the_equity(monkeypatch):
    whole = hull_white()
    rates, equity = whole.short_rate, whole.equity
    monkeypatch.setattr(result, "CHUNK", 1000)
    np.testing.assert_allclose(hull_white(paths=101).equity, equity.iloc[:, :101], rtol=1e-13)
    alone = hull_white(paths=101, equity=None)
    np.testing.assert_allclose(alone.short_rate, rates.iloc[:, :101], atol=1e-15)


@pytest.mark.parametrize(("name", "read"), [("a.csv", pd.read_csv), ("a.parquet", pd.read_parquet)])
def test_a_file_holds_the_tables_or_stays_as_it_was(name, read, tmp_path, monkeypatch):
    monkeypatch.setattr(result, "CHUNK", 1000)
    found = hull_white(paths=101)
    found.write(file := tmp_path / name)
    table, before = read(file).pivot(index="time", columns="path"), file.read_bytes()
    for column in "short_rate", "deflator", "equity":
        np.testing.assert_allclose(table[column], getattr(found, column), rtol=1e-11)
    np.testing.assert_allclose(table["yield_10"], found.yields[10], rtol=1e-11)

    def interrupted(plan, count, pieces=result.Plan.pieces):
        yield next(pieces(plan, count))
        raise KeyboardInterrupt

    monkeypatch.setattr(result.Plan, "pieces", interrupted)
    with pytest.raises(KeyboardInterrupt):
        found.write(file)
    assert (list(tmp_path.iterdir()), file.read_bytes()) == ([file], before)


class Pair(jd.VectorDiffusion):
    """Its price of risk moves with the state."""

    speeds: jnp.ndarray = jd.parameter(lower=0, shape=2)
    spread: float = 0.01
    states = dict.fromkeys(["fast", "slow"], (-math.inf, math.inf))

    def drift(self, x, t):
        return -self.speeds * x

    def risk_neutral_drift(self, x, t):
        return -0.8 * self.speeds * x + 0.001

    def diffusion(self, x, t):
        return jnp.array([[0.01, 0.0], [-0.004, 0.007]])

    def discount_rate(self, x, t):
        return self.spread + x[0] + x[1]


@pytest.mark.slow
def test_a_physical_deflator_holds_the_change_of_measure():
    model, x0 = Pair(jnp.array([0.5, 0.1])), [0.01, 0.02]
    found = jd.scenarios(model, x0, **SIZE, equity=EQUITY, measure="physical")
    mean = 0.01 + 0.01 * math.exp(-5) + 0.02 * math.exp(-1)
    interest = 0.1 - 0.02 * math.expm1(-5) - 0.2 * math.expm1(-1)
    assert found.short_rate.loc[10].mean() == pytest.approx(mean)
    assert np.log(found.equity.loc[10]).mean() == pytest.approx(interest + 10 * (0.04 - 0.02))
    assert_prices(found, lambda t: jd.bond_price(model, x0, t))


@pytest.mark.slow
def test_g2_at_the_edge_of_its_correlation_reprices_the_curve():
    model = jd.anchored(jd.G2(0.5, 0.01, 0.05, 0.008, -1.0), [0, 0], curve())
    found = jd.scenarios(types.SimpleNamespace(model=model, x0=model.x0), **SIZE, equity=EQUITY)
    np.testing.assert_allclose(found.yields[10].loc[0], 0.033, rtol=1e-10)
    assert_prices(found, curve().discount)


@pytest.mark.slow
def test_cir_plus_plus_without_fellers_condition_under_the_physical_measure():
    model = jd.StateSpace(jd.CIR(0.3, 0.03, 0.15), jd.Yields([1], price_of_risk=-0.5))
    found = jd.scenarios(model, 0.02, **FEW, curve=curve(), equity=EQUITY, measure="physical")
    assert_prices(found, curve().discount, bias=1e-4)
    rates, decay = found.short_rate.loc[10], math.exp(-3)
    variance = 0.15**2 / 0.3 * (0.02 * (decay - decay**2) + 0.03 / 2 * (1 - decay) ** 2)
    assert_mean((rates - rates.mean()) ** 2, variance, bias=0.01 * variance)


class Reciprocal(jd.Diffusion):
    """The inverse of a square-root process, which no formula is declared for."""

    pull: float = jd.parameter(lower=0)
    domain = (0, math.inf)

    def drift(self, x, t):
        return 2 * self.pull * (0.05 - x) * x

    def diffusion(self, x, t):
        return 0.8 * x**1.5


@pytest.mark.slow
def test_a_model_that_is_not_affine_takes_its_bonds_from_a_grid():
    from mpmath import gamma, hyp1f1

    def bond(t, r=0.04):  # Ahn and Gao (1999), with the drift (p − qr)r
        p, q, v = 0.1 * 3.0, 2 * 3.0, 0.64
        a = -(0.5 + q / v) + math.sqrt((0.5 + q / v) ** 2 + 2 / v)
        b, z = 2 * (a + 1 + q / v), 2 * p / (v * r * math.expm1(p * t))
        return float(gamma(b - a) / gamma(b) * z**a * hyp1f1(a, b, -z))

    found = jd.scenarios(Reciprocal(3.0), 0.04, **FEW)
    rates = found.short_rate.loc[5][:9]
    expected = [-math.log(bond(2, rate)) / 2 for rate in rates]
    np.testing.assert_allclose(found.yields[2].loc[5][:9], expected, atol=1e-5)
    assert_prices(found, bond, bias=1e-4)


@pytest.mark.slow
def test_jumps():
    model = jd.JumpVasicek(0.5, 0.04, 0.01, 2.0, 0.002, 0.01)
    assert_prices(jd.scenarios(model, 0.03, **FEW), lambda t: jd.bond_price(model, 0.03, t), 5, 2)


class Rising(jd.Diffusion):
    slope: float = jd.parameter()

    def drift(self, x, t):
        return self.slope * t

    def diffusion(self, x, t):
        return 0.005


@pytest.mark.slow
def test_a_gaussian_model_that_reads_the_time():
    def log_bond(m, r=0.02, t=0):  # Ho and Lee's
        return -r * m - 2e-4 * (t * m**2 / 2 + m**3 / 6) + 0.005**2 * m**3 / 6

    found = jd.scenarios(Rising(2e-4), 0.02, **SIZE | {"maturities": [0.7, 10]})
    expected = -log_bond(0.7, found.short_rate.loc[5], 5) / 0.7
    np.testing.assert_allclose(found.yields[0.7].loc[5], expected, atol=1e-10)
    assert_prices(found, lambda t: math.exp(log_bond(t)))


@pytest.mark.slow
def test_a_fit_goes_on_from_its_last_date():
    rates = jd.example()[:"2007"]
    fit = jd.fit(jd.Vasicek, rates)
    found, (kappa, theta, _) = jd.scenarios(fit, **SIZE), fit.params
    mean = theta + (rates.iloc[-1] - theta) * np.exp(-kappa * found.short_rate.index)
    np.testing.assert_allclose(found.short_rate.mean(axis=1), mean)
    assert "no price of risk" in str(found.summary())


VASICEK = jd.Vasicek(0.5, 0.05, 0.02)
SHADOW = jd.shadow_rate(jd.AFNS)([0.2, 0.4, 1.2], [0.06, -0.02, 0.0], [0.006, 0.01, 0.02], 0.6)


@pytest.mark.parametrize(
    ("source", "changes", "message"),
    [
        (VASICEK, {"x0": None}, "Give x0"),
        (VASICEK, {"x0": 3.0}, "looks like percent"),
        (VASICEK, {"paths": 10**9}, "paths must be"),
        (VASICEK, {"dt": 1e-9}, "20,000 steps"),
        (VASICEK, {"horizon": math.nan}, "horizon must be"),
        (VASICEK, {"maturities": [-1]}, "maturities"),
        (VASICEK, {"equity": {"vol": 0.2}}, "needs sigma"),
        (VASICEK, {"equity": {"sigma": 20}}, "one decimal"),
        (VASICEK, {"curve": [0.03]}, "ZeroCurve"),
        (VASICEK, {"paths": 10**7}, "write"),
        (jd.Vasicek, {}, "not the class"),
        (
            types.SimpleNamespace(model=jd.Heston(0, 2, 0.04, 0.3, -0.5), x0=[1, 0.04]),
            {},
            "no short",
        ),
        (types.SimpleNamespace(model=jd.GeometricBrownian(0, 0.2), x0=1.0), {}, "no short rate"),
        (SHADOW, {"x0": [0.03, 0, 0]}, "ShadowAFNS has no exact"),
    ],
)
def test_refusals(source, changes, message):
    with pytest.raises((jd.DataError, jd.ModelError), match=message):
        jd.scenarios(source, **SIZE | {"x0": 0.03} | changes).short_rate.mean()


def test_the_command(capsys, tmp_path):
    pd.DataFrame({"maturity": YEARS, "rate": RATES}).to_csv(file := tmp_path / "c.csv", index=False)
    command = "scenarios", "--model=hull-white", "--param=kappa=0.1,sigma=0.01", "--curve", file
    command += "--horizon=10", "--step=1/2", "--yields=2,10", "--equity=sigma=0.2,rho=-0.4"
    output, page = tmp_path / "set.parquet", tmp_path / "set.html"
    status, out, error = run(capsys, *command, "--paths=4096", "-o", output, "--report", page)
    assert (status, "Passed" in out) == (0, True), error
    assert page.read_text(encoding="utf-8").count("<img") == 7
    np.testing.assert_allclose(pd.read_parquet(output).query("time == 0")["yield_10"], 0.033)
    assert json.loads(run(capsys, *command, "--paths=4096", "--json")[1])["passed"]
    assert run(capsys, *command, "-o", file)[0] == run(capsys, *command, "-o", "a.txt")[0] == 2
