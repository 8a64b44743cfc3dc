"""Regimes and jumps, with what hides the state and with several states."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, stats

import jaxdiff as jd
from tests.crosscheck.models import SpikyHeston
from tests.support import data_file, series

Regimes = jd.switching(jd.Vasicek, "sigma")
BATES = jd.Bates(0.08, 4.0, 0.028, 0.35, -0.65, 3.0, -0.015, 0.02)


class Oscillator(jd.VectorDiffusion):
    stiffness: float = jd.parameter(lower=0)
    damping: float = jd.parameter(lower=0)
    sigma: float = jd.parameter(lower=0)
    states: ClassVar = dict.fromkeys(["position", "velocity"], (-math.inf, math.inf))

    def drift(self, x, t):
        return jnp.array([x[1], -self.stiffness * x[0] - self.damping * x[1]])

    def diffusion(self, x, t):
        return jnp.array([[0.0], [self.sigma]])


@pytest.mark.slow
@pytest.mark.parametrize("density", [None, jd.GridFilter()], ids=repr)
def test_regimes_with_noise_have_the_likelihood_of_a_fine_grid(density):
    """The value was computed without jaxdiff."""
    process = Regimes(0.3, 0.06, [0.008, 0.04], rates=[[0, 0.4], [1.2, 0]])
    model = jd.StateSpace(process, jd.Noisy(0.001), initial="diffuse")
    data = jd.Observations(series("fedfunds_monthly")["1963":"1998"])
    assert jd.log_likelihood(model, data, density=density) == pytest.approx(1771.410182, abs=1e-4)


@pytest.mark.slow
def test_the_mixture_and_the_grid_agree_on_the_states():
    """One smooths by the likelihood's slopes, and the other by sums over nodes."""
    rates, held = jd.example()[:"2007"], {"kappa": 0.3, "theta": 0.05, "noise": 0.003}
    start = jd.StateSpace(Regimes(0.3, 0.05, [0.008, 0.04], [[0, 0.1], [0.5, 0]]), jd.Noisy(0.003))
    held |= {"sigma[1]": 0.04, "rates[0,1]": 0.1, "rates[1,0]": 0.5}
    mixture, grid = (
        jd.fit(start, rates, jd.MLE(each), fixed=held) for each in (jd.Kalman(), jd.GridFilter())
    )
    for spread in False, True:
        found, expected = (each.states(spread=spread) for each in (mixture, grid))
        np.testing.assert_allclose(found["state"], expected["state"], atol=3e-5)
        np.testing.assert_allclose(found["regime[1]"], expected["regime[1]"], atol=3e-3)
    np.testing.assert_allclose(mixture.pit, grid.pit, atol=5e-3)


@pytest.mark.slow
def test_hidden_bates_has_the_likelihood_of_a_fine_grid():
    """The value was computed without jaxdiff."""
    prices = jd.read(data_file("markets/sp500_vix_1990_2022.csv"), column="sp500", end="1999-12-31")
    found = jd.log_likelihood(BATES, jd.Observations(prices.to_numpy(), 1 / 252))
    assert found == pytest.approx(-7431.302347, abs=0.01)


@pytest.mark.slow
def test_batess_prices_grow_by_their_drift_and_their_jumps():
    model = jd.Bates(0.08, 4.0, 0.028, 0.35, -0.65, 3.0, -0.05, 0.04)
    ends = jd.simulate(model, jax.random.key(0), n=1, dt=1.0, x0=[1.0, 0.028], paths=20_000)[
        :, 1, 0
    ]
    expected = math.exp(0.08 + 3.0 * math.expm1(-0.05 + 0.04**2 / 2))
    assert ends.mean() == pytest.approx(expected, abs=4 * float(ends.std()) / 20_000**0.5)


@pytest.mark.slow
def test_the_yields_of_a_switching_level_allow_for_later_switches():
    """The bonds' constant factors follow a linear equation, which SciPy solves here."""
    kappa, levels, sigma, years = 0.5, np.array([0.03, 0.08]), 0.015, np.array([1.0, 5.0, 20.0])
    generator = np.array([[-0.3, 0.3], [0.6, -0.6]])

    def slopes(tau, factors):
        loading = -np.expm1(-kappa * tau) / kappa
        return (
            generator @ factors - (kappa * levels * loading - (sigma * loading) ** 2 / 2) * factors
        )

    factors = integrate.solve_ivp(slopes, (0, 20), [1, 1], t_eval=years, rtol=1e-10, atol=1e-12).y
    expected = (-np.log(factors) - np.expm1(-kappa * years) / kappa * 0.05) / years
    process = jd.switching(jd.Vasicek, "theta")(kappa, levels, sigma, rates=generator.clip(0))
    model = jd.StateSpace(process, jd.Yields(years, noise=0.0, price_of_risk=0.0))
    firsts = jd.simulate(model, jax.random.key(0), n=1, dt=0.1, x0=0.05, paths=32)[:, 0]
    np.testing.assert_allclose(np.unique(firsts.round(12), axis=0), expected, atol=1e-5)


@pytest.mark.slow
def test_risk_neutral_scenarios_of_regimes_take_the_price_of_risk():
    """With the short rate as a series, its mean tends to theta − price·sigma/kappa."""
    process = Regimes(2.0, 0.05, [0.01, 0.01], rates=[[0, 1], [1, 0]])
    model = jd.StateSpace(process, jd.Yields([0, 2], noise=0.001, price_of_risk=-4.0))
    data = jd.simulate(model, jax.random.key(0), n=20, dt=0.25)
    held = {"kappa": 2.0, "theta": 0.05, "sigma": 0.01, "rates": 1.0, "price_of_risk": -4.0}
    paths = jd.fit(model, data, dt=0.25, fixed=held).simulate(5, measure="risk-neutral")
    assert paths.iloc[-1].to_numpy()[:1000].mean() == pytest.approx(0.07, abs=1e-3)


@pytest.mark.slow
def test_an_oscillator_with_noise_in_its_velocity_is_recovered_from_all_or_part_of_it():
    """The law of a step is Van Loan's."""
    path = np.asarray(jd.simulate(Oscillator(4.0, 0.5, 1.0), jax.random.key(2), n=500, dt=0.1))
    whole, part = jd.fit(Oscillator, path, dt=0.1), jd.fit(Oscillator, path[:, 0], dt=0.1)
    for fit in whole, part:
        assert np.all(np.abs(fit.params - [4.0, 0.5, 1.0]) < 3 * fit.bse)
    stiffness, damping, sigma = whole.params
    speed = np.array([[0, 1], [-stiffness, -damping]])
    block = linalg.expm(0.1 * np.block([[-speed, np.diag([0, sigma**2])], [0 * speed, speed.T]]))
    slope = block[2:, 2:].T
    law = stats.multivariate_normal(cov=slope @ block[:2, 2:])
    assert whole.llf == pytest.approx(law.logpdf(path[1:] - path[:-1] @ slope.T).sum(), abs=1e-5)


@pytest.mark.parametrize(
    ("job", "words"),
    [
        (lambda: jd.conditional_moments(BATES, [100, 0.04], 1.0), "jumps"),
        (lambda: jd.bridge(BATES, jax.random.key(0), [1, 0.04], [1, 0.04], n=2, dt=1), "jumps"),
        (lambda: jd.fit(SpikyHeston, np.arange(1.0, 40), dt=1), "jump_states"),
        (lambda: jd.risk_neutral(BATES, 0.1), "jumps"),
        (lambda: jd.fit(jd.switching(jd.Heston, "theta"), np.arange(1.0, 40), dt=1), "one regime"),
    ],
)
def test_what_would_leave_a_part_out_is_refused(job, words):
    with pytest.raises(jd.ModelError, match=words):
        job()


@pytest.mark.slow
def test_yields_are_refused_where_regimes_change_their_slopes():
    model, data = jd.switching(jd.CIR, "sigma"), np.linspace([0.03, 0.04], [0.04, 0.06], 30)
    with pytest.raises(jd.ModelError, match="Let a level switch"):
        jd.fit(model, data, dt=1, observed=jd.Yields([1, 5]))
