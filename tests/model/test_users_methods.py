"""What a user writes is used by every result that depends on it, or is refused by its name."""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import Normal
from scipy import stats

import jaxdiff as jd
from jaxdiff._catalogue.curves.yields import under_pricing_measure
from jaxdiff._model.parameters import held_fixed

LINE = (-math.inf, math.inf)
CIR, VASICEK, HESTON = (0.5, 0.05, 0.1), (0.5, 0.05, 0.02), (0.05, 3.0, 0.04, 0.4, -0.6)
AFNS = [0.2, 0.4, 1.2], [0.06, -0.02, 0.0], [0.006, 0.01, 0.02], 0.6
KEY, VALUES = jax.random.key(0), np.array([0.05, 0.052, 0.047, 0.051, 0.055])
JUMPS = {"jump_intensity": lambda self, x, t: 2.0, "jump_size": lambda self, x, t: Normal(0, 0.1)}
Regimes = jd.switching(jd.Vasicek, "sigma")
REGIMES = 0.5, 0.05, [0.01, 0.03], [[0, 0.2], [1, 0]]


def subclass(*bases, **names):
    return type(bases[0])("Mine", bases, names | {"__module__": __name__})


def zero(*_):
    return 0.0


def seen(observed):
    return jd.StateSpace(jd.Vasicek(*VASICEK), observed)


def own_state_space(**names):
    return subclass(jd.StateSpace, **names)(jd.Vasicek(*VASICEK), jd.Noisy(0.01))


REFUSED = [
    ("jump_moments", lambda: subclass(jd.Bates, jump_moments=zero)(*HESTON, 1, 0, 0.1)),
    ("jump_intensity", lambda: subclass(jd.Heston, **JUMPS)(*HESTON)),
    ("jump_intensity", lambda: subclass(jd.Vasicek, **JUMPS)(*VASICEK)),
    ("jump_transform", lambda: subclass(jd.Vasicek, jump_transform=zero)(*VASICEK)),
    ("jump_intensity", lambda: jd.switching(subclass(jd.Vasicek, **JUMPS), "sigma")(*REGIMES)),
    ("jump_intensity", lambda: subclass(Regimes, jd.JumpDiffusion, **JUMPS)(*REGIMES)),
    ("drift", lambda: subclass(Regimes, drift=zero)(*REGIMES)),
    ("domain", lambda: subclass(Regimes, domain=(0, math.inf))(*REGIMES)),
    ("domain", lambda: subclass(jd.Heston, domain=(0, 1))(*HESTON)),
    ("states", lambda: subclass(jd.Vasicek, states={"rate": (0, 1)})(*VASICEK)),
    ("deviations", lambda: seen(subclass(jd.Averaged, deviations=zero)())),
    ("observe", lambda: seen(subclass(jd.Averaged, observe=zero)())),
    ("observe", lambda: seen(subclass(jd.Only, observe=zero)(0))),
    ("drift", lambda: own_state_space(drift=zero)),
    ("observe", lambda: own_state_space(observe=zero)),
]


@pytest.mark.parametrize(("name", "build"), REFUSED)
@pytest.mark.parametrize(
    "use",
    [
        lambda model: jd.fit(model, VALUES, dt=1.0),
        lambda model: jd.log_likelihood(model, jd.Observations(VALUES, 1.0)),
        lambda model: jd.simulate(model, KEY, n=2, dt=1.0),
        lambda model: jd.bond_price(model, 0.05, 1.0),
    ],
    ids=["fit", "likelihood", "simulate", "price"],
)
def test_what_would_be_ignored_is_refused(name, build, use):
    with pytest.raises(jd.ModelError, match=rf"Mine\.{name} would be ignored"):
        use(build())


Shifted = subclass(jd.CIR, discount_rate=lambda self, x, t: x - 0.02)


@pytest.mark.parametrize(
    ("method", "error"), [(None, 1e-8), (jd.FokkerPlanck(), 1e-6), (jd.MonteCarlo(4000, 32), 2e-4)]
)
def test_one_state_with_a_discount_rate(method, error):
    want = jd.bond_yield(jd.CIR(*CIR), 0.05, np.array([0.0, 5.0])) - 0.02
    assert want[1] == pytest.approx(0.029543, abs=1e-6)
    got = jd.bond_yield(Shifted(*CIR), 0.05, np.array([0.0, 5.0]), method=method)
    np.testing.assert_allclose(got, want, atol=error)


@pytest.mark.slow
def test_options_prices_of_risk_and_panels_use_the_discount_rate():
    terms = {"expiry": 1.0, "maturity": 5.0}
    plain = jd.bond_option(jd.CIR(*CIR), 0.05, strike=0.9 * math.exp(-0.08), **terms)
    got = jd.bond_option(Shifted(*CIR), 0.05, strike=0.9, **terms)
    assert got == pytest.approx(float(plain) * math.exp(0.1), abs=1e-6)

    models = subclass(jd.Vasicek, discount_rate=Shifted.discount_rate), jd.Vasicek
    low, high = (jd.bond_yield(jd.risk_neutral(m(*VASICEK), -0.2), 0.05, 5.0) for m in models)
    assert high - low == pytest.approx(0.02, abs=1e-9)
    panels = (jd.StateSpace(m(*VASICEK), jd.Yields([1, 5], price_of_risk=-0.2)) for m in models)
    low, high = (m.observed.observe(m.process, 0.05, 0.0) for m in panels)
    np.testing.assert_allclose(high - low, 0.02)


def test_a_price_of_risk_does_not_replace_a_models_own_drift():
    model = subclass(jd.Vasicek, risk_neutral_drift=lambda self, x, t: 0.3 * (0.08 - x))(*VASICEK)
    want = jd.bond_price(jd.Vasicek(0.3, 0.08, 0.02), 0.05, 5.0)
    assert jd.bond_price(model, 0.05, 5.0) == pytest.approx(float(want), rel=1e-9)
    with pytest.raises(jd.ModelError, match="risk_neutral_drift"):
        jd.risk_neutral(model, -0.2)
    priced = under_pricing_measure(jd.switching(type(model), "sigma")(*REGIMES)).regime(1)
    assert (priced.drift(0.05, 0.0), priced.diffusion(0.05, 0.0)) == pytest.approx((0.009, 0.03))


def test_a_field_in_the_place_of_a_method_loses_the_closed_forms():
    class Given(jd.Vasicek):
        diffusion: object = eqx.field(static=True)

    got = jd.conditional_statistics(Given(*VASICEK, lambda x, t: 0.04), 0.05, 1.0).variance
    assert got == pytest.approx(0.04**2 * -math.expm1(-1), rel=1e-9)


@pytest.mark.slow
def test_observe_of_yields():
    class Spread(jd.Yields):
        def observe(self, process, x, t):
            return super().observe(process, x, t) + 0.01

    values = np.column_stack([VALUES, VALUES + 0.002])
    got, want = (
        jd.log_likelihood(seen(kind([1, 5], noise=0.002)), jd.Observations(values + shift, 1.0))
        for kind, shift in ((Spread, 0.01), (jd.Yields, 0.0))
    )
    assert got == pytest.approx(float(want), abs=1e-6)


@pytest.mark.slow
def test_time_in_the_observe_of_noisy():
    class Trending(jd.Noisy):
        def observe(self, process, x, t):
            return x + 0.01 * t

    got, want = (
        jd.log_likelihood(seen(kind(0.002)), jd.Observations(VALUES + slope * np.arange(5), 1.0))
        for kind, slope in ((Trending, 0.01), (jd.Noisy, 0.0))
    )
    assert got == pytest.approx(float(want), abs=1e-4)


@pytest.mark.slow
def test_a_date_with_no_value_is_part_of_a_longer_step():
    model = jd.StateSpace(jd.CIR(*CIR), jd.Noisy(0.002))
    got = jd.log_likelihood(model, jd.Observations(np.insert(VALUES, [0, 2], np.nan), 1.0))
    want = jd.log_likelihood(model, jd.Observations(VALUES, times=[1, 2, 4, 5, 6]))
    assert got == pytest.approx(float(want))


def test_risk_neutral_drift_of_a_shadow_rate():
    def steeper(self, x, t):
        return 2 * jd.AFNS.risk_neutral_drift(self, x, t)

    Shadow, x = jd.shadow_rate(jd.AFNS), np.array([0.03, -0.035, 0.0])
    mine, twice = subclass(Shadow, risk_neutral_drift=steeper)(*AFNS), Shadow(*AFNS[:3], 1.2)
    got, want = (
        jax.jit(lambda m: jd.Yields([1, 5]).observe(m, x, 0.0))(model) for model in (mine, twice)
    )
    np.testing.assert_allclose(got, want, rtol=1e-9)
    with pytest.raises(jd.ModelError, match="discount_rate"):
        jd.Yields([1]).observe(
            subclass(Shadow, discount_rate=lambda s, x, t: x[0] ** 2)(*AFNS), x, 0
        )


def test_a_network_is_named_as_held_fixed():
    class Neural(jd.Vasicek):
        net: eqx.nn.MLP
        inner: tuple = ()

    net = eqx.nn.MLP(1, 1, 2, 1, key=KEY)
    assert held_fixed(jd.StateSpace(Neural(*VASICEK, net, (net,)), jd.Noisy())) == ["net", "inner"]
    assert held_fixed(jd.HullWhite(0.1, 0.01, [1, 5], [0.03, 0.04])) == []


def test_refusals_say_what_to_do():
    with pytest.raises(jd.ModelError, match="simulate"):
        jd.expectation(jd.Heston(*HESTON), lambda x: x[0], [100.0, 0.04], 1.0)
    with pytest.raises(jd.ModelError, match=r"maturities and rates.*Pass an instance"):
        jd.fit(jd.HullWhite, VALUES, dt=1.0)

    class Large(jd.VectorDiffusion):
        sigma: float = jd.parameter(lower=0)
        states: ClassVar = {f"x{i}": LINE for i in range(50)}

        def drift(self, x, t):
            return -x

        def diffusion(self, x, t):
            return self.sigma * jnp.eye(50)

    with pytest.raises(jd.ModelError, match="50 states; the limit is 16"):
        jd.fit(Large, stats.norm.rvs(size=(60, 50), random_state=0), dt=1.0)
