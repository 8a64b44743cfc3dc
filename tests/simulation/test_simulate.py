import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdiff as jd
from jaxdiff._numerics.variates import log_quantile, log_quantiles
from jaxdiff._simulation.schemes import diffuse
from tests.support import MONTH, HandCIR, HandOU, Wavy

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
REACHES_ZERO = jd.CIR(0.2, 0.03, 0.4)


@pytest.mark.parametrize("shape", [1.0, 2.7, 31.0, 1e4])
def test_gamma_quantiles(shape):
    z = np.linspace(-8, 8, 41)
    want = np.where(
        z < 0, stats.gamma.ppf(stats.norm.cdf(z), shape), stats.gamma.isf(stats.norm.sf(z), shape)
    )
    got = jax.jit(lambda a: log_quantile(log_quantiles(a), z))(shape)
    np.testing.assert_allclose(got, np.log(want), atol=1e-9)


@pytest.mark.parametrize(
    "model",
    [jd.CIR(0.5, 0.06, 0.15), jd.CIR(0.5, 0.06, 0.28), jd.CIR(0.5, 0.06, 0.34), REACHES_ZERO,
     jd.ThreeHalves(0.5, -7.0, 0.8), jd.Vasicek(0.5, 0.06, 0.02), Wavy(0.02)],
    ids=repr,
)  # fmt: skip
def test_exact_draws_follow_the_exact_cdf(model):
    dt = np.array([0.5, MONTH])
    paths = jd.simulate(model, KEY, n=2, dt=dt, x0=0.04, t0=10.0, paths=10_000)
    uniforms = jd.cdf(model, paths[:, 1:], paths[:, :-1], dt, t0=np.array([10.0, 10.5]))
    assert stats.kstest(uniforms.ravel(), "uniform").pvalue > 1e-3


def test_draws_where_zero_is_reached_keep_their_mean_and_variance():
    x = np.asarray(jd.simulate(REACHES_ZERO, KEY, n=12, dt=MONTH, x0=0.03, paths=50_000))
    assert x.min() > 0
    squares = (x[:, -1] - 0.03) ** 2
    variance = 0.03 * 0.16 * -np.expm1(-0.4) / 0.4
    assert abs(x[:, -1].mean() - 0.03) < 4 * stats.sem(x[:, -1])
    assert abs(squares.mean() - variance) < 4 * stats.sem(squares)


@pytest.mark.parametrize("scheme", ["euler", "milstein", "taylor1.5"])
def test_schemes_stay_in_the_domain_without_an_upward_bias(scheme):
    x = np.asarray(
        jd.simulate(REACHES_ZERO, KEY, n=24, dt=MONTH, x0=0.03, paths=8000, scheme=scheme)
    )
    assert x.min() >= 0
    assert abs(x[:, -1].mean() - 0.03) < 4 * stats.sem(x[:, -1])


class Nonlinear(jd.Diffusion):
    """X = sinh(W + sin t + c), so that each path has a known end."""

    def drift(self, x, t):
        return x / 2 + jnp.sqrt(1 + x**2) * jnp.cos(t)

    def diffusion(self, x, t):
        return jnp.sqrt(1 + x**2)


@pytest.mark.parametrize(("scheme", "order"), [("euler", 0.5), ("milstein", 1), ("taylor1.5", 1.5)])
def test_strong_order(scheme, order):
    def error(steps):
        h, z = 1 / steps, np.random.default_rng(0).normal(size=(2, steps, 4000))
        dw, dz = h**0.5 * z[0], h**1.5 * (z[0] + z[1] / 3**0.5) / 2

        def step(x, row):
            return diffuse(Nonlinear(), scheme, x, row[0] * jnp.ones(4000), h, *row[1:]), None

        end = jax.lax.scan(step, jnp.zeros(4000), (h * np.arange(steps), dw, dz))[0]
        return np.abs(end - np.sinh(dw.sum(0) + np.sin(1))).mean()

    assert np.log(error(32) / error(256)) / np.log(8) == pytest.approx(order, abs=0.1)


def test_milsteins_step_is_that_of_diffrax():
    model = jd.CKLS(0.5, 0.06, 0.5, 1.2)
    noise = diffrax.UnsafeBrownianPath((), KEY)
    terms = diffrax.MultiTerm(
        diffrax.ODETerm(lambda t, x, _: model.drift(x, t)),
        diffrax.ControlTerm(lambda t, x, _: model.diffusion(x, t), noise),
    )
    x = jnp.array(0.05)
    theirs = diffrax.ItoMilstein().step(terms, 0.0, 0.1, x, None, None, False)[0]
    ours = diffuse(model, "milstein", x, jnp.zeros(()), 0.1, noise.evaluate(0.0, 0.1), 0.0)
    np.testing.assert_allclose(ours, theirs, rtol=1e-12)


def test_scheme_paths_are_differentiable():
    def mean(model):
        return jd.simulate(model, KEY, n=2, dt=0.5, x0=0.05, paths=2000)[:, -1].mean()

    assert jax.grad(mean)(HandCIR(0.5, 0.06, 0.05)).theta == pytest.approx(
        1 - np.exp(-0.5), rel=0.01
    )


@pytest.mark.parametrize("model", [jd.CIR(0.5, 0.06, 0.15), HandCIR(0.5, 0.06, 0.15)], ids=repr)
def test_paths_start_from_the_stationary_law(model):
    starts = jd.simulate(model, KEY, n=1, dt=MONTH, paths=10_000)[:, 0]
    assert stats.kstest(starts, stats.gamma(0.06 / 0.0225, scale=0.0225).cdf).pvalue > 1e-3


@pytest.mark.slow
def test_paths_with_jumps_are_stationary_too():
    squares = jd.simulate(jd.JumpCIR(0.5, 0.06, 0.1, 2, 0.3), KEY, n=2, dt=1.0, paths=20_000) ** 2
    assert np.all(np.abs(squares.mean(0) - 0.07 * 0.06 / 0.94) < 4 * stats.sem(squares))


@pytest.mark.parametrize(
    ("model", "arguments", "words"),
    [(jd.GeometricBrownian(0.1, 0.2), {}, "Give x0"), (Wavy(0.02), {}, "Give x0"),
     (HandCIR(1, 1, 1), {"scheme": "exact"}, "no exact"), (REACHES_ZERO, {"paths": 0}, "paths"),
     (REACHES_ZERO, {"scheme": "heun"}, "one of"), (jd.CIR, {}, "not the class")],
)  # fmt: skip
def test_what_cannot_be_simulated_says_why(model, arguments, words):
    with pytest.raises(jd.ModelError, match=words):
        jd.simulate(model, KEY, n=1, dt=MONTH, **arguments)


@pytest.mark.parametrize("scheme", [None, "milstein", "exact"])
def test_a_pull_that_is_strong_for_the_step_keeps_the_stationary_law(scheme):
    for b in 30.0, 70.0, 1e4:
        model = HandOU(2 * b, b, (2 * b) ** 0.5)
        last = jd.simulate(model, KEY, n=1, dt=1.0, x0=0.0, paths=20_000, scheme=scheme)[:, -1]
        assert stats.kstest(last, stats.norm(2, 1).cdf).pvalue > 0.001


def test_so_does_a_variance_beside_a_price():
    for kappa in 8.0, 100.0:
        model, x0 = jd.Heston(0.05, kappa, 0.04, 0.5, -0.7), np.array([1.0, 0.04])
        price, variance = jd.simulate(model, KEY, n=1, dt=1.0, x0=x0, paths=40_000)[:, -1].T
        assert variance.var() == pytest.approx(0.5**2 * 0.04 / (2 * kappa), rel=0.04)
        assert price.mean() == pytest.approx(np.exp(0.05), abs=0.004)
