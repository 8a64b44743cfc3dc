"""Options by the transform, against QuantLib and against theory."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose
from scipy import stats

import jaxdiff as jd
from jaxdiff._pricing.options import out_of_the_money
from jaxdiff._pricing.volatility import undiscounted

pytestmark = pytest.mark.slow

DAYS = np.array([[7], [365], [10950]])
YEARS, RATE, DIVIDEND = DAYS / 365, 0.03, 0.01
FORWARDS = 100 * np.exp((RATE - DIVIDEND) * YEARS)
STRIKES = FORWARDS * np.exp(0.2 * YEARS**0.5 * np.array([[-4, -1, 0.01, 1, 3]]))
TERMS = {"expiry": YEARS, "strike": STRIKES, "rate": RATE, "dividend": DIVIDEND}
HESTON, JUMPS = (2.0, 0.04, 0.5, -0.6), (0.3, -0.2, 0.25)


def by_quantlib(variance, heston, jumps=None, kind=ql.Option.Call):
    ql.Settings.instance().evaluationDate = today = ql.Date(1, 1, 2020)
    curves = (ql.FlatForward(today, v, ql.Actual365Fixed()) for v in (RATE, DIVIDEND))
    market = *map(ql.YieldTermStructureHandle, curves), ql.QuoteHandle(ql.SimpleQuote(100.0))
    if jumps:
        model = ql.BatesModel(ql.BatesProcess(*market, variance, *heston, *jumps))
        engine = ql.BatesEngine(model, 1e-13, 10**6)
    else:
        model = ql.HestonModel(ql.HestonProcess(*market, variance, *heston))
        engine = ql.AnalyticHestonEngine(model, 1e-13, 10**6)

    def price(days, strike):
        exercise = ql.EuropeanExercise(today + int(days))
        option = ql.VanillaOption(ql.PlainVanillaPayoff(kind, strike), exercise)
        option.setPricingEngine(engine)
        return option.NPV()

    return np.vectorize(price)(DAYS, STRIKES)


@pytest.mark.parametrize("heston", [HESTON, (15.7, 0.075, 3.4, -0.5), (0.3, 0.04, 1.0, 0.6)])
def test_heston(heston):
    found = jd.option_price(jd.Heston(0.1, *heston), [100, 0.05], **TERMS)
    assert_allclose(found, by_quantlib(0.05, heston), rtol=1e-8, atol=1e-11)


def test_bates_with_a_transform_for_each_expiry():
    model = jd.Bates(0.1, *HESTON, *JUMPS)
    sides = (by_quantlib(0.05, HESTON, JUMPS, kind) for kind in (ql.Option.Call, ql.Option.Put))
    found = out_of_the_money(model, [100, 0.05], YEARS, STRIKES, RATE, DIVIDEND)
    assert_allclose(found, np.minimum(*sides), rtol=1e-6)


def test_merton_is_a_mixture_of_black_prices_far_into_the_tail():
    sigma, (intensity, mean, spread), n = 0.15, (1.0, -0.1, 0.1), np.arange(300)[:, None]
    strikes, growth = np.array([0.01, 0.2, 0.8, 1.0, 3.0]), mean + spread**2 / 2
    forwards = np.exp(n * growth - 0.1 * intensity * np.expm1(growth))
    width = np.sqrt(0.1 * sigma**2 + n * spread**2)
    d = np.log(strikes / forwards) / width + width / 2
    puts = strikes * stats.norm.cdf(d) - forwards * stats.norm.cdf(d - width)
    expected = (stats.poisson.pmf(n, 0.1 * intensity) * puts).sum(axis=0)
    model = jd.Merton(0.1, sigma, intensity, mean, spread)
    found = jd.option_price(model, 1.0, expiry=0.1, strike=strikes, rate=0, kind="put")
    assert expected[0] < 1e-20
    assert_allclose(found, expected, rtol=1e-8)


def test_gradients_and_edges_are_black_and_scholes():
    def price(sigma, spot, expiry=1.0, strike=100.0):
        model = jd.GeometricBrownian(0.1, sigma)
        return jd.option_price(model, spot, expiry=expiry, strike=strike, rate=0.0)

    expected = 100 * stats.norm.pdf(0.1), stats.norm.cdf(0.1)
    assert_allclose(jax.grad(price, (0, 1))(0.2, 100.0), expected, rtol=1e-9)
    edges = price(0.2, np.array([110, 110, 110, -1]), [0, 1, -1, 1], [100, 0, 100, 100])
    assert_allclose(edges, [10, 110, np.nan, np.nan])


class Shifted(jd.VectorDiffusion):
    """Heston's model with the variance above 1, which takes it past the closed form."""

    speed: float = jd.parameter(lower=0)
    premium: float = jd.parameter()
    states: ClassVar = {"price": (0, math.inf), "level": (1, math.inf)}

    def drift(self, x, t):
        return jnp.array([jnp.sin(t * x[0]), self.speed * (1.04 - x[1])])

    def risk_neutral_drift(self, x, t):
        return jnp.array([jnp.sin(t * x[0]), (self.speed + self.premium) * (1.04 - x[1])])

    def diffusion(self, x, t):
        return jnp.sqrt(x[1] - 1) * jnp.array([[x[0], 0.0], [-0.3, 0.4]])


@pytest.mark.slow
def test_a_users_affine_class():
    found = jd.option_price(Shifted(3.0, -1.0), [100, 1.05], **TERMS, method=jd.Fourier())
    assert_allclose(found, by_quantlib(0.05, HESTON), rtol=1e-6, atol=1e-11)


@pytest.mark.slow
def test_other_models_are_simulated():
    model = jd.CEVVolatility(0.1, *HESTON, 0.5)
    terms = TERMS | {"expiry": 1.0, "strike": STRIKES[1, 1:4]}
    with pytest.raises(jd.ModelError, match="affine"):
        jd.option_price(model, [100, 0.05], **terms, method=jd.Fourier())
    method = jd.MonteCarlo(paths=8000, steps=64)
    found, error = jd.option_price(model, [100, 0.05], **terms, method=method, standard_error=True)
    assert np.all(np.abs(found - by_quantlib(0.05, HESTON)[1, 1:4]) < 4 * error)


def test_regimes_are_refused():
    model = jd.switching(jd.GeometricBrownian, "sigma")(0.1, [0.1, 0.3], [1.0, 1.0])
    with pytest.raises(jd.ModelError, match="regimes"):
        jd.option_price(model, 100.0, **TERMS)


@pytest.mark.parametrize(
    ("quote", "peer"), [("black", ql.blackFormula), ("normal", ql.bachelierBlackFormula)]
)
def test_implied_volatilities(quote, peer):
    widths = np.array([[1e-3], [0.2], [3.0]])
    strikes = 1 + widths * np.array([[0, 1e-4, 1, 5, 20]])
    prices = np.asarray(undiscounted(1.0, strikes, widths, 1, quote))
    expected = np.vectorize(lambda k, s: peer(ql.Option.Call, k, 1.0, s))(strikes, widths)
    assert_allclose(prices, expected, rtol=1e-8, atol=1e-15)
    found = jd.implied_volatility(2 * prices, 1.0, strikes, 4.0, annuity=2.0, quote=quote)
    assert_allclose(found, widths / 2 + 0 * strikes, rtol=1e-10)


def test_implied_volatility_has_a_gradient_and_bounds():
    price = ql.blackFormula(ql.Option.Put, 1.0, 1.0, 0.2)
    slope = jax.grad(lambda p: jd.implied_volatility(p, 1.0, 1.0, 1.0, kind="receiver"))(price)
    assert_allclose(slope, 1 / stats.norm.pdf(0.1), rtol=1e-10)
    found = jd.implied_volatility([0.4, 0.5, 1.0, 0.1], [1, 1, 1, -1], 0.5, 1.0)
    assert_allclose(found, [np.nan, 0.0, np.nan, np.nan])


class TwoRoots(jd.VectorDiffusion):
    kappa: float = jd.parameter(lower=0)
    sigma: float = jd.parameter(lower=0)
    states: ClassVar = {"quick": (0, math.inf), "slow": (0, math.inf)}

    def drift(self, x, t):
        return jnp.array([self.kappa, 0.05]) * (0.03 - x)

    def diffusion(self, x, t):
        return jnp.diag(jnp.array([self.sigma, 0.04]) * jnp.sqrt(x))

    def discount_rate(self, x, t):
        return x.sum()


def square_root(kappa, sigma, dates):
    """From 0.03: later bonds' A and B, today's bonds, and the law under each forward measure."""
    h, shape = math.sqrt(kappa**2 + 2 * sigma**2), 0.06 * kappa / sigma**2

    def bond(t):
        below = 2 * h + (kappa + h) * np.expm1(h * t)
        return shape * (np.log(2 * h / below) + (kappa + h) * t / 2), 2 * np.expm1(h * t) / below

    (a, b), now = bond(dates - dates[0]), bond(dates)
    rho = 2 * h / sigma**2 / np.expm1(h * dates[0])
    total = rho + (kappa + h) / sigma**2 + b
    law = stats.ncx2(2 * shape, 0.06 * rho**2 * np.exp(h * dates[0]) / total, scale=0.5 / total)
    return a, b, np.exp(now[0] - 0.03 * now[1]), law


def exact_payer(kappa, sigma, dates, strike):
    """Over the slow factor by quadrature, with the true boundary in the quick one."""
    a, b, today, quick = square_root(kappa, sigma, dates)
    c, d, also, slow = square_root(0.05, 0.04, dates)
    amounts = np.append(1.0, -strike * np.diff(dates)) - (dates == dates[-1])
    y, edge = np.linspace(0, 0.4, 20001)[1:, None], 0.0
    for _ in range(12):
        outlays = -(amounts * np.exp(a + c - b * edge - d * y))[:, 1:]
        total = outlays.sum(axis=1, keepdims=True)
        edge += np.log(total) * total / (outlays @ b[1:])[:, None]
    return (slow.pdf(y) * quick.sf(edge)).sum(axis=0) * y[0, 0] @ (amounts * today * also)


def test_two_factors_lose_little_by_a_half_space():
    dates, strikes = np.arange(2.0, 8), [0.045, 0.06, 0.09]
    found = jd.swaption_price(TwoRoots(1.0, 0.2), [0.03, 0.03], dates=dates, strike=strikes)
    assert_allclose(found, [exact_payer(1.0, 0.2, dates, k) for k in strikes], rtol=1e-4)


@pytest.mark.parametrize(("kappa", "sigma"), [(0.5, 0.1), (0.1, 0.3)])
def test_one_factor_is_exact_whether_or_not_it_reaches_zero(kappa, sigma):
    a, b, today, law = square_root(kappa, sigma, np.array([1.0, 5.0]))
    strikes = np.array([0.6, 0.85, 0.9, 1.1])
    chances = law.cdf((a[1] - np.log(strikes[:, None])) / b[1]) * today
    terms = {"expiry": 1, "maturity": 5, "strike": strikes, "method": jd.Fourier()}
    found = jd.bond_option(jd.CIR(kappa, 0.03, sigma), 0.03, **terms)
    assert_allclose(found, chances[:, 1] - strikes * chances[:, 0], rtol=1e-7, atol=1e-14)


@pytest.mark.slow
def test_a_rate_with_jumps_agrees_with_simulation():
    model = jd.ExponentialJumpCIR(0.8, 0.04, 0.08, 2.0, 0.01)
    terms = {"dates": [1.0, 2, 3], "strike": 0.065}
    method = jd.MonteCarlo(paths=8000, steps=32)
    mean, error = jd.swaption_price(model, 0.05, **terms, method=method, standard_error=True)
    assert abs(jd.swaption_price(model, 0.05, **terms) - mean) < 4 * error


@pytest.mark.slow
def test_deep_in_the_money_a_price_needs_few_digits_of_the_other_side():
    found = jd.option_price(
        jd.Merton(0.1, 0.02, 1, -0.3, 0.01), 100.0, expiry=0.01, strike=50.0, rate=0.0
    )
    # It takes three jumps to reach the strike, whose chance is 0.01³/6.
    np.testing.assert_allclose(found, 50, atol=50 * 0.01**3 / 6)
