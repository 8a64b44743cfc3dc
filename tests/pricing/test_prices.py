import json

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import optax
import pytest
import QuantLib as ql
from scipy import stats

import jaxdiff as jd
from tests.support import HandCIR, Merton, Wavy, run, vector

VASICEK, CIR = jd.Vasicek(0.26, 0.07, 0.022), jd.CIR(0.22, 0.072, 0.067)
CURVE = np.array([0.5, 1, 2, 5, 10, 30]), np.array([0.03, 0.032, 0.036, 0.04, 0.043, 0.041])
TERMS = {"expiry": 1.0, "maturity": 5.0, "strike": 0.8}
GRID = jd.FokkerPlanck()


@pytest.mark.parametrize(
    ("model", "r0", "maturity", "price"),
    [(VASICEK, 0.05, 5, 0.7484123879151475), (CIR, 0.05, 5, 0.7476250648628794),
     (jd.Vasicek(1e-7, 0.04, 0.012), 0.03, 20, 0.6649785543130556),
     (jd.CIR(0.2, 0.04, 1e-9), 0.02, 7, 0.8149245910067732),
     (jd.CIR(0, 0.04, 0), 0.02, 7, np.exp(-0.14))],
)  # fmt: skip
def test_bonds_even_as_kappa_or_sigma_vanish(model, r0, maturity, price):
    value, gradient = jax.value_and_grad(jd.bond_price)(model, r0, maturity)
    assert value == pytest.approx(price, abs=1e-10)
    assert np.isfinite(vector(gradient)).all()


@pytest.mark.parametrize(
    ("model", "call", "put"),
    [
        (VASICEK, 0.00975827416391395, 0.020564545806781964),
        (CIR, 0.0057051066466713984, 0.017376586565799323),
    ],
)
def test_options(model, call, put):
    got = [jd.bond_option(model, 0.05, **TERMS, kind=kind) for kind in ("call", "put")]
    np.testing.assert_allclose(got, [call, put], atol=1e-11, rtol=0)


@pytest.mark.parametrize("seed", range(10))
def test_against_quantlib(seed):
    kappa, theta, r0, expiry, rest = np.random.default_rng(seed).uniform(
        [0.1, 0.03, 0.01, 0.2, 0.5], [1, 0.1, 0.1, 5, 20]
    )
    flat = ql.YieldTermStructureHandle(
        ql.FlatForward(0, ql.NullCalendar(), r0, ql.Actual365Fixed())
    )
    for model, peer in [
        (jd.Vasicek(kappa, theta, 0.02), ql.Vasicek(r0, kappa, theta, 0.02)),
        (jd.CIR(kappa, theta, 0.07), ql.CoxIngersollRoss(r0, theta, kappa, 0.07)),
        (jd.HullWhite(kappa, 0.02, [1, 30], [r0, r0]), ql.HullWhite(flat, kappa, 0.02)),
    ]:
        assert jd.bond_price(model, theta, rest, t0=expiry) == pytest.approx(
            peer.discountBond(expiry, expiry + rest, theta)
        )
        strike = peer.discountBond(expiry, expiry + rest, r0)
        got = jd.bond_option(
            model, r0, expiry=expiry, maturity=expiry + rest, strike=strike, kind="put"
        )
        assert got == pytest.approx(
            peer.discountBondOption(ql.Option.Put, strike, expiry, expiry + rest), abs=1e-8
        )


def test_hull_white_reprices_its_curve():
    model = jd.HullWhite(0.1, 0.01, *CURVE)
    assert isinstance(model, jd.ExtendedVasicek)
    np.testing.assert_allclose(
        jd.bond_yield(model, model.short_rate, CURVE[0]), CURVE[1], rtol=1e-12
    )


@pytest.mark.parametrize(
    ("p", "q", "sigma"), [(0.18, -2.1, 0.82), (0.04, 0.88, 2.07), (1.0, -20, 0.1)]
)
def test_three_halves_against_kummers_function(p, q, sigma):
    half = 0.5 - q / sigma**2
    a = -half + mpmath.sqrt(half**2 + 2 / sigma**2)
    b = 2 * (a + half + 0.5)
    for maturity in 0.01, 1.0, 30.0:
        z = 2 * p / (sigma**2 * 0.05 * np.expm1(p * maturity))
        want = mpmath.gammaprod([b - a], [b]) * z**a * mpmath.hyp1f1(a, b, -z, maxterms=10**6)
        assert jd.bond_price(jd.ThreeHalves(p, q, sigma), 0.05, maturity) == pytest.approx(
            float(want), abs=1e-10
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        VASICEK,
        jd.Vasicek(0.05, 0.05, 0.012),
        CIR,
        jd.CIR(0.2, 0.03, 0.4),
        jd.ThreeHalves(0.18, -2.1, 0.82),
        Wavy(0.02),
        jd.HullWhite(0.1, 0.01, *CURVE),
    ],
    ids=repr,
)
def test_the_grid_against_the_closed_forms(model):
    timed = isinstance(model, jd.ExtendedVasicek)  # each of their prices takes a second
    maturities = np.array([30.0] if timed else [0, 0.1, 5, 30])
    # Wavy's diffusion falls twentyfold, and the default grid then misses by 2e-6.
    fine = jd.FokkerPlanck(nodes=384) if isinstance(model, Wavy) else GRID
    got = jd.bond_price(model, 0.05, maturities, method=fine)
    np.testing.assert_allclose(got, jd.bond_price(model, 0.05, maturities), atol=1e-6, rtol=0)
    terms = TERMS | {"expiry": np.array([1.0] if timed else [0.02, 1, 3])}
    put = jd.bond_option(model, 0.05, **terms, kind="put", method=GRID)
    forward = jd.bond_price(model, 0.05, 5) - 0.8 * jd.bond_price(model, 0.05, terms["expiry"])
    call = jd.bond_option(model, 0.05, **terms)  # by put-call parity
    np.testing.assert_allclose(put + forward, call, atol=1e-5, rtol=0)


def test_the_grid_from_next_to_a_boundary_that_the_rate_reaches():
    model, rates = jd.CIR(0.2, 0.03, 0.4), np.array([1e-12, 1e-10, 1e-8, 1e-6])
    got = jd.bond_price(model, rates, 5.0, method=GRID)
    np.testing.assert_allclose(got, jd.bond_price(model, rates, 5.0), atol=2e-8, rtol=0)


def test_jumps_on_the_grid():
    u = np.linspace(0, 2, 2001)  # a jump J at u before the end costs the factor exp(−Ju)
    jumps = 3 * np.trapezoid(np.exp(0.05 * u + (0.02 * u) ** 2 / 2) - 1, u)
    want = np.exp(-0.05 * 2 - 0.1 * 2 + 0.03**2 * 8 / 6 + jumps)
    assert jd.bond_price(Merton(0.03, 3, 0.02), 0.05, 2.0) == pytest.approx(want, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("model", [CIR, jd.JumpCIR(0.5, 0.06, 0.1, 2, 0.3)], ids=repr)
def test_monte_carlo_within_its_stated_error(model):
    how = {"method": jd.MonteCarlo(8000, 128), "standard_error": True}
    price, error = jd.bond_price(model, 0.05, 5, **how)
    assert abs(price - jd.bond_price(model, 0.05, 5)) < 4 * error < 0.01
    terms = TERMS | {"kind": "put"}
    price, error = jd.bond_option(model, 0.05, **terms, **how)
    assert abs(price - jd.bond_option(model, 0.05, **terms)) < 4 * error < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("model", [jd.CIR, HandCIR])
def test_sensitivities_against_finite_differences(model):
    def price(v, model=jd.CIR):
        return jd.bond_option(model(*v[:3]), v[3], **TERMS)

    at = np.array([0.22, 0.072, 0.067, 0.05])
    differences = [(price(at + h) - price(at - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(
        jax.grad(price)(at, model), differences, rtol=1e-6 if model is jd.CIR else 1e-3
    )


def test_rates_coupons_caps_and_floors():
    dates = np.arange(1.0, 4.1, 0.5)
    zeros, decay = jd.bond_price(VASICEK, 0.05, dates), np.exp(-0.26 * dates)
    forwards = 0.07 - 0.02 * decay - (0.022 * (1 - decay) / 0.26) ** 2 / 2
    np.testing.assert_allclose(jd.forward_rate(VASICEK, 0.05, dates), forwards, rtol=1e-13)
    np.testing.assert_allclose(
        jd.forward_rate(VASICEK, 0.05, dates, method=GRID), forwards, atol=1e-6
    )
    bond = jd.coupon_bond_price(VASICEK, 0.05, dates=dates, coupon=0.06)
    np.testing.assert_allclose(bond, 0.03 * zeros[1:].sum() + zeros[-1])
    cap, floor = (
        jd.cap_price(VASICEK, 0.05, dates=dates, strike=0.06, kind=k) for k in ("cap", "floor")
    )
    np.testing.assert_allclose(cap - floor, zeros[0] - bond, rtol=1e-11)  # a swap


def test_impossible_terms_are_nan():
    assert np.isnan(jd.bond_price(CIR, np.array([0.05, -0.01]), np.array([-1, 1]))).all()
    assert np.isnan(jd.bond_option(CIR, 0.05, expiry=6.0, maturity=5.0, strike=0.8))


@pytest.mark.parametrize("density", [jd.Exact(), jd.Expansion(), GRID], ids=repr)
def test_black_and_scholes_as_an_expectation(density):
    d1 = (np.log(100 / 105) + 0.07 * 0.5) / (0.2 * 0.5**0.5)
    want = 100 * np.exp(0.025) * stats.norm.cdf(d1) - 105 * stats.norm.cdf(d1 - 0.2 * 0.5**0.5)
    got = jd.expectation(
        jd.GeometricBrownian(0.05, 0.2),
        lambda x: jnp.maximum(x - 105, 0),
        100.0,
        0.5,
        density=density,
    )
    assert got == pytest.approx(want, rel=1e-5)


def test_an_expectation_keeps_the_mass_next_to_a_boundary():
    got = jd.expectation(jd.CIR(0.2, 0.03, 0.4), lambda x: 1 + x, 0.03, 2.0)
    assert got == pytest.approx(1.03, rel=1e-6)


@pytest.mark.slow
def test_the_price_of_risk_lowers_the_drift_and_is_recovered_from_a_curve():
    for model, scale in (
        (VASICEK, 1),
        (CIR, 0.2),
        (jd.ThreeHalves(0.2, -2, 0.8), 0.2),
        (HandCIR(0.2, 0.06, 0.1), 1),
    ):
        pricing = jd.risk_neutral(model, -0.3)
        np.testing.assert_allclose(
            pricing.drift(0.04, 0.0),
            model.drift(0.04, 0.0) + 0.3 * scale * model.diffusion(0.04, 0.0),
        )
    for model, optimizer in (CIR, optax.lbfgs()), (HandCIR(0.2, 0.06, 0.1), None):
        yields = jd.bond_yield(jd.risk_neutral(model, -0.3), 0.04, CURVE[0])
        found = jd.calibrate_risk(model, 0.04, CURVE[0], yields, optimizer=optimizer)
        assert found.price_of_risk == pytest.approx(-0.3, abs=1e-6)


PARAMETERS = "price", "--model", "vasicek", "--param", "kappa=0.26,theta=0.07,sigma=0.022", "--r0"


def test_the_command_says_which_measure_it_used(capsys):
    result = json.loads(
        run(capsys, *PARAMETERS, 0.05, "--maturity", 5, "--expiry", 1, "--strike", 0.8, "--json")[1]
    )
    assert result["prices"][0]["call"] == pytest.approx(0.00975827416391395)
    assert "risk-neutral" in result["measure"]
    fitted = json.loads(run(capsys, "price", "--example", "--model", "vasicek", "--json")[1])
    assert "physical" in fitted["measure"]
    assert all(row["price_lower"] < row["price"] < row["price_upper"] for row in fitted["prices"])
    out = run(capsys, *PARAMETERS, 0.05, "--curve", "5=0.06", "--maturity", 5, "--json")[1]
    assert json.loads(out)["prices"][0]["yield"] == pytest.approx(0.06)


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [([5], 0, "looks like percent"), ([0.05, "--maturity", -1], 2, "must be positive"),
     ([0.05, "--maturity", 1, "--expiry", 2, "--strike", 0.9], 2, "expiry")],
)  # fmt: skip
def test_the_command_warns_and_refuses(capsys, arguments, status, words):
    got, _, err = run(capsys, *PARAMETERS, *arguments)
    assert got == status
    assert words in err
