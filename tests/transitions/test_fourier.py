"""The affine transform: densities, distribution functions, draws and bonds."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as d
from scipy import integrate, stats

import jaxdiff as jd
from jaxdiff._transitions.affine.coefficients import affine_form
from tests.support import MONTH, HandCIR, slow

DAY = 1 / 252
# By SciPy's quadrature along the line through each saddle point: x0, dt, x and the log-densities.
REFERENCE = [
    (jd.Merton(0.1, 0.12, 30.0, -0.004, 0.018), 100.0, DAY,
     [77.0, 93.0, 99.5, 100.0, 102.0, 111.0],
     [-34.3740501879, -9.186814028, -0.9464357037, -0.7130920156, -3.5854419012, -15.6138689554]),
    (jd.JumpVasicek(0.8, 0.05, 0.01, 6.0, 0.001, 0.008), 0.04, MONTH,
     [-0.03, 0.02, 0.04, 0.045, 0.07, 0.13],
     [-13.6222354605, -0.0746550873, 4.6228841439, 3.743080599, -1.3909573561, -16.3676820711]),
    (jd.JumpVasicek(0.2, 0.05, 0.003, 40.0, 0.0, 0.002), 0.05, DAY,
     [0.035, 0.048, 0.05, 0.0503, 0.06],
     [-11.600380852, 2.8691590879, 7.5122714604, 6.2893053978, -5.4660208627]),
    (jd.ExponentialJumpCIR(0.5, 0.04, 0.08, 3.0, 0.01), 0.04, MONTH,
     [0.018, 0.035, 0.04, 0.05, 0.09, 0.2],
     [-12.1914888037, 3.7335506314, 4.334245079, 2.7009269495, -1.4181559045, -11.4846134008]),
]  # fmt: skip


def poisson_mixture(mu, sigma, intensity, mean, spread, dt):
    count = np.arange(150)[:, None]
    given = stats.norm(mu * dt + mean * count, np.sqrt(sigma**2 * dt + spread**2 * count))
    return stats.poisson.pmf(count, intensity * dt), given


LogPrice = jd.from_formulas("mu", "sigma", jump_size="normal(mean, spread)")
WRITTEN = {
    jd.Merton: ("mu*x", "sigma*x", "log-normal(mean, spread)"),
    jd.JumpVasicek: ("kappa*(theta - x)", "sigma", "normal(mean, spread)"),
    jd.ExponentialJumpCIR: ("kappa*(theta - x)", "sigma*sqrt(x)", "exponential(size)"),
}


@pytest.mark.parametrize("is_written", [False, slow(True)])
@pytest.mark.parametrize(("model", "x0", "dt", "x", "want"), REFERENCE)
def test_densities_far_into_the_tails(model, x0, dt, x, want, is_written):
    if is_written:
        drift, diffusion, size = WRITTEN[type(model)]
        model = jd.from_formulas(drift, diffusion, jump_size=size)(*jax.tree.leaves(model))
    np.testing.assert_allclose(jd.log_density(model, x, x0, dt), want, atol=1e-9)


def test_both_tails_of_the_cdf_at_unequal_steps():
    x, dt = np.array([-1.5, -0.3, 0.0, 0.01, 0.2]), np.array([DAY, MONTH, DAY, 1.0, MONTH])
    weights, given = poisson_mixture(0.1, 0.2, 3, -0.05, 0.15, dt)
    got = jd.cdf(LogPrice(0.1, 0.2, 3, -0.05, 0.15), x, 0.0, dt)
    np.testing.assert_allclose(got, (weights * given.cdf(x)).sum(0), rtol=1e-9)


@pytest.mark.slow
def test_a_likelihood_of_many_small_jumps_is_right():
    values, random = (0.153, 0.123, 168, -0.00058, 0.0143), np.random.default_rng(0)
    dt = DAY * random.choice([1, 3], 1000, p=[0.8, 0.2])
    count = random.poisson(168 * dt)
    moves = random.normal(0.153 * dt - 0.00058 * count, np.sqrt(0.123**2 * dt + 0.0143**2 * count))
    coarse, fine = jd.FokkerPlanck(), jd.FokkerPlanck(nodes=512)
    for steps, density, slack in (dt, None, 1e-5), (DAY, fine, 0.1), (DAY, coarse, 0.1):
        weights, given = poisson_mixture(*values, steps)
        data = jd.Observations(np.append(0, moves.cumsum()), steps)
        got = jd.log_likelihood(LogPrice(*values), data, density=density)
        error = got - np.log((weights * given.pdf(moves)).sum(0)).sum()
        # Only the grid that is too coarse for this range may give no number.
        assert abs(error) < slack or (density is coarse and np.isnan(got))


@pytest.mark.slow
def test_an_option_under_many_tiny_jumps():
    model = LogPrice(-50 * math.expm1(0.005**2 / 2), 0.2, 50, 0.0, 0.005)
    call = jd.expectation(model, lambda x: jnp.maximum(jnp.exp(x) - 100, 0), math.log(120), 1.0)
    assert float(call) * math.exp(-0.03) == pytest.approx(23.585715, rel=1e-5)


def jumping(law, **more):
    """Brownian motion with jumps of this law."""
    methods = {"drift": lambda *_: 0.0, "diffusion": lambda *_: 0.3}
    methods |= {"jump_intensity": lambda *_: 2.0, "jump_size": lambda *_: law}
    return type(jd.JumpDiffusion)("Mine", (jd.JumpDiffusion,), methods | more)()


HALVES = d.Categorical(np.array([0.3, 0.7]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "transform"),
    [
        (jumping(d.Uniform(-0.2, 0.5)), lambda u: (np.exp(0.5 * u) - np.exp(-0.2 * u)) / (0.7 * u)),
        (jumping(d.Gamma(2.5, 10.0)), lambda u: (1 - u / 10) ** -2.5),
        (jumping(d.Laplace(0.1, 0.2)), lambda u: np.exp(0.1 * u) / (1 - 0.04 * u**2)),
        (
            jumping(d.MixtureSameFamily(HALVES, d.Exponential(np.array([4.0, 9.0])))),
            lambda u: 0.3 / (1 - u / 4) + 0.7 / (1 - u / 9),
        ),
        (
            jumping(d.Weibull(2.0, 1.0), jump_transform=lambda _, u: 1 / (1 - 2 * u)),
            lambda u: 1 / (1 - 2 * u),
        ),
    ],
    ids=["uniform", "gamma", "laplace", "mixture", "own"],
)
def test_each_law_of_jumps_against_quadrature(model, transform):
    def density(x):
        def integrand(w):
            return np.exp(-0.045 * w**2 + 2 * (transform(1j * w) - 1) - 1j * w * x).real

        return integrate.quad(integrand, 0, 40, limit=400, epsabs=1e-13)[0] / np.pi

    x = np.array([-0.8, 0.0, 0.4, 2.0])
    got = jd.log_density(model, x, 0.0, 1.0, density=jd.Fourier())
    np.testing.assert_allclose(got, np.log(list(map(density, x))), atol=1e-7)


def test_what_is_not_affine_is_refused():
    class Floored(jd.Vasicek):
        domain = (0, math.inf)

    kinked = jd.from_formulas("k*abs(x - 3)", "s")(0.1, 0.1)
    for model in jd.JumpCIR(0.5, 0.06, 0.1, 2, 0.3), Floored(0.5, 0.05, 0.02), kinked:
        with pytest.raises(jd.ModelError, match="no transform"):
            jd.log_density(model, 0.05, 0.05, 1.0, density=jd.Fourier())
    assert affine_form(jumping(d.StudentT(5.0))) is None
    assert affine_form(jd.ExponentialVasicek(0.5, -3.0, 0.3)).logs == (True,)


@pytest.mark.parametrize("values", [(0.5, 0.06, 0.1), (0.2, 0.03, 0.4)])
def test_without_jumps_it_is_the_exact_law(values):
    x = np.array([0.01, 0.02, 0.05, 0.2])
    got = jd.log_density(HandCIR(*values), x, 0.04, 1.0, density=jd.Fourier())
    want = jd.log_density(jd.CIR(*values), x, 0.04, 1.0)
    # Next to a boundary that is reached it may give no number, but never a wrong one.
    may_lack = (2 * values[0] * values[1] < values[2] ** 2) & (x < 0.02)
    np.testing.assert_allclose(np.where(may_lack & np.isnan(got), want, got), want, atol=1e-6)


@pytest.mark.parametrize("values", [(0.5, 0.06, 0.1), (1e-9, 0.06, 0.3), (40.0, 0.06, 0.5)])
def test_bonds_of_a_users_model_are_the_closed_forms(values):
    maturities = np.array([0.0, 0.25, 5.0, 30.0])
    written = jd.from_formulas("kappa*(theta - x)", "sigma/10")
    pairs = (
        (HandCIR(*values), jd.CIR(*values)),
        (written(*values), jd.Vasicek(*values[:2], values[2] / 10)),
    )
    for mine, known in pairs:
        prices = (jd.bond_price(model, 0.03, maturities) for model in (mine, known))
        np.testing.assert_allclose(*prices, rtol=1e-9)


@pytest.mark.slow
def test_bonds_with_jumps_agree_with_the_grid():
    model = jd.ExponentialJumpCIR(0.5, 0.04, 0.08, 3.0, 0.01)
    prices = (jd.bond_price(model, 0.03, 5.0, method=m) for m in (jd.Fourier(), jd.FokkerPlanck()))
    np.testing.assert_allclose(*prices, rtol=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        slow(jd.Kou(0.1, 0.1, 30.0, 0.3, 0.02, 0.04)),
        slow(jd.JumpVasicek(3.0, 0.05, 0.01, 6.0, 0.003, 0.008)),
        jd.ExponentialJumpCIR(3.0, 0.04, 0.3, 6.0, 0.03),
    ],
    ids=repr,
)
def test_exact_draws_over_a_long_step(model):
    draws = jd.simulate(model, jax.random.key(0), n=1, dt=1.0, x0=0.05, paths=50_000)[:, 1]
    levels = np.array([0.01, 0.1, 0.5, 0.9, 0.99])
    got = jd.cdf(model, np.quantile(draws, levels), 0.05, 1.0)
    assert np.all(np.abs(got - levels) < 4 * np.sqrt(levels * (1 - levels) / draws.size))
