"""The expansion's error falls with the step and the order as theory says."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdiff as jd
from tests.reference import EXTENDED_VASICEK
from tests.support import MONTH, Wavy, around_the_mean


class ClockedCIR(jd.Diffusion):
    """CIR(0.5, 0.06, 0.15) on the clock e^t, and scaled by e^t. Its σ mixes x and t."""

    domain = (0, np.inf)

    def drift(self, x, t):
        return x + jnp.exp(t) * 0.5 * (0.06 * jnp.exp(t) - x)

    def diffusion(self, x, t):
        return 0.15 * jnp.exp(t) * jnp.sqrt(x)


def exact(model, x, x0, dt, t0):
    if not isinstance(model, ClockedCIR):
        return jd.log_density(model, x, x0, dt, t0=t0)
    start, end = np.exp(t0), np.exp(t0 + dt)
    return jd.log_density(jd.CIR(0.5, 0.06, 0.15), x / end, x0 / start, end - start) - np.log(end)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("model", [jd.CIR(0.5, 0.06, 0.15), Wavy(0.02), ClockedCIR()], ids=repr)
def test_the_error_is_of_the_next_order_in_the_step(model, order):
    dt, t0 = np.array([[0.005], [0.0025]]) * 2**order, 0.3  # short, but above rounding error
    x = 0.05 + np.array([[-1.0, 0.0, 1.0]]) * dt / 10
    got = jd.log_density(model, x, 0.05, dt, t0=t0, density=jd.Expansion(order))
    errors = np.abs(got - exact(model, x, 0.05, dt, t0)).max(axis=1)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order + 1, abs=0.5)


@pytest.mark.parametrize(
    ("model", "x0", "printed"),
    [(jd.Vasicek(0.261, 0.0717, 0.02237), 0.1, {1: 1e-3, 3: 1e-7}),
     (jd.CIR(0.219, 0.0721, 0.06665), 0.06, {2: 1e-5, 3: 1e-8})],
)  # fmt: skip
def test_uniform_errors_that_ait_sahalia_states(model, x0, printed):
    x = around_the_mean(model, x0, MONTH, 41)
    for order, size in printed.items():
        got = jd.log_density(model, x, x0, MONTH, density=jd.Expansion(order, "density"))
        error = np.abs(np.exp(got) - np.exp(jd.log_density(model, x, x0, MONTH))).max()
        assert size / 10 < error < size * 10


@pytest.mark.parametrize("row", EXTENDED_VASICEK)
def test_extended_vasiceks_exact_law(row):
    x0, x, t0, dt, log_density = row
    assert jd.log_density(Wavy(0.02), x, x0, dt, t0=t0) == pytest.approx(log_density, abs=1e-9)


def seasonal_law(x0, t0, dt):
    """SeasonalVasicek(0.8, 0.05, 0, 0.03, 0, 0.02), solved by hand."""

    def cycle(t):
        w = 2 * np.pi
        return 0.05 + 0.03 * 0.8 * (0.8 * np.sin(w * t) - w * np.cos(w * t)) / (0.64 + w**2)

    mean = cycle(t0 + dt) + (x0 - cycle(t0)) * np.exp(-0.8 * dt)
    return stats.norm(mean, 0.02 * np.sqrt(-np.expm1(-1.6 * dt) / 1.6))


@pytest.mark.parametrize("dt", [MONTH, 30.4])
def test_coefficients_are_taken_at_the_time_of_the_data(dt):
    values = np.array([0.05, 0.056, 0.049])
    times = 10.2 + dt * np.arange(3)
    model = jd.SeasonalVasicek(0.8, 0.05, 0, 0.03, 0, 0.02)
    want = seasonal_law(values[:-1], times[:-1], dt).logpdf(values[1:]).sum()
    assert jd.log_likelihood(model, jd.Observations(values, times=times)) == pytest.approx(want)


@pytest.mark.slow
def test_rujivans_claim():
    """Approximate estimates tend to the exact ones as the order grows and the step shrinks."""
    gaps = {}
    for dt in 1 / 12, 1 / 52:
        path, noise = [0.05], np.random.default_rng(0).normal(size=128)
        for i, z in enumerate(noise):
            law = seasonal_law(path[-1], i * dt, dt)
            path.append(law.mean() + law.std() * z)
        data, fixed = jd.Observations(path, dt), {"trend": 0.0, "cosine": 0.0}
        best = jd.estimate(jd.SeasonalVasicek(0.8, 0.05, 0, 0.03, 0, 0.02), data, fixed=fixed)
        for order in 1, 3:
            got = jd.estimate(best.model, data, jd.MLE(jd.Expansion(order)), fixed=fixed)
            gaps[dt, order] = abs(got.model.sine - best.model.sine) / best.covariance[2, 2] ** 0.5
    assert gaps[1 / 52, 3] < gaps[1 / 12, 3] < gaps[1 / 12, 1]
    assert gaps[1 / 52, 3] < gaps[1 / 52, 1] < gaps[1 / 12, 1]


def test_any_smooth_function_on_an_interval():
    class Awkward(jd.Diffusion):
        domain = (-np.pi / 2, np.pi / 2)

        def drift(self, x, t):
            return -2 * jnp.tan(x) + jnp.arctan(x)

        def diffusion(self, x, t):
            return 0.5 * jnp.logaddexp(x, 0.0)

    x = np.linspace(0.0, 0.6, 7)
    both = [
        jd.log_density(Awkward(), x, 0.3, 0.05, density=d)
        for d in (jd.Expansion(4), jd.FokkerPlanck())
    ]
    np.testing.assert_allclose(*both, atol=1e-5)
