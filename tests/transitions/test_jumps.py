import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as d
from scipy import stats

import jaxdiff as jd
from jaxdiff._model.jump_sizes import quadrature
from tests.support import MONTH, Merton


@pytest.mark.slow
@pytest.mark.parametrize("dt", [1 / 252, MONTH, 1.0])
def test_mertons_poisson_mixture(dt):
    x, jumps = np.linspace(-0.5, 0.4, 10), np.arange(40)[:, None]
    weights = stats.poisson.pmf(jumps, 3 * dt)
    given = stats.norm(0.1 * dt - 0.05 * jumps, np.sqrt(0.04 * dt + 0.0225 * jumps))
    model, grid = Merton(0.2, 3, 0.15), jd.FokkerPlanck()
    np.testing.assert_allclose(
        jd.log_density(model, x, 0.0, dt, density=grid),
        np.log((weights * given.pdf(x)).sum(0)),
        atol=4e-3,
    )
    np.testing.assert_allclose(
        jd.cdf(model, x, 0.0, dt, density=grid), (weights * given.cdf(x)).sum(0), atol=2e-4
    )


@pytest.mark.parametrize(
    ("distribution", "law"),
    [
        (d.Uniform(-1, 2), stats.uniform(-1, 3)),
        (d.Laplace(0.3, 2), stats.laplace(0.3, 2)),
        (d.Exponential(2), stats.expon(0, 0.5)),
        (d.Gamma(3.0, 2.0), stats.gamma(3, 0, 0.5)),
        (d.Beta(2.0, 3.0), stats.beta(2, 3)),
        (d.LogNormal(0, 0.3), stats.lognorm(0.3)),
        (d.Bernoulli(0.3), stats.bernoulli(0.3)),
        (d.Delta(1.0), stats.bernoulli(1)),
        (
            d.MixtureSameFamily(
                d.Categorical(jnp.array([0.25, 0.75])),
                d.Normal(jnp.ones(2), 2.0),
            ),
            stats.norm(1, 2),
        ),
    ],
    ids=lambda v: type(v).__name__,
)
def test_jump_moments_by_quadrature(distribution, law):
    points, weights = quadrature(distribution, 64)
    got = [weights @ points**k for k in range(1, 5)]
    np.testing.assert_allclose(got, [law.moment(k) for k in range(1, 5)], rtol=1e-6)


@pytest.mark.slow
def test_intensity_and_size_may_depend_on_the_state():
    class Excited(jd.JumpCIR):
        def jump_intensity(self, x, t):
            return self.intensity * x

        def jump_size(self, x, t):
            return d.Exponential(1 / self.size)

    # The mean reverts at the speed κ − intensity·size.
    model = Excited(1.0, 0.05, 0.1, 40.0, 0.01)
    mean = 0.05 / 0.6 + (0.03 - 0.05 / 0.6) * np.exp(-0.6 * 0.5)
    assert jd.conditional_moments(model, 0.03, 0.5)[0] == pytest.approx(mean, rel=1e-9)
    x = np.linspace(0, 0.4, 101)[1:]
    assert np.exp(jd.log_density(model, x, 0.03, 0.5)) @ x * x[0] == pytest.approx(mean, rel=2e-3)


@pytest.mark.slow
def test_the_stationary_law_allows_for_jumps():
    model, x = jd.JumpCIR(0.5, 0.06, 0.1, 2, 0.3), np.linspace(0, 1, 2001)[1:]
    second = (0.06 + 0.01) * 0.06 / (1 - 2 * 0.09 / 3)  # where the generator sends x² to 0
    mass = np.exp(jd.stationary_log_density(model, x)) * x[0]
    np.testing.assert_allclose([mass.sum(), mass @ x, mass @ x**2], [1, 0.06, second], rtol=1e-3)


@pytest.mark.parametrize(
    "density", [jd.Euler(), jd.Expansion(), jd.Exact(), jd.Kessler()], ids=repr
)
def test_a_density_that_ignores_jumps_refuses_them(density):
    with pytest.raises(jd.ModelError, match="ignores jumps"):
        jd.log_density(Merton(0.2, 3, 0.15), 0.0, 0.0, 1.0, density=density)


@pytest.mark.slow
def test_a_users_jump_model_by_likelihood():
    random = np.random.default_rng(0)
    jumps = random.poisson(3 * MONTH, 400)
    moves = random.normal(0.1 * MONTH - 0.05 * jumps, np.sqrt(0.04 * MONTH + 0.0225 * jumps))
    data = jd.Observations(np.append(0, moves.cumsum()), MONTH)
    result = jd.estimate(Merton, data, jd.MLE(jd.FokkerPlanck()))
    errors = np.array(
        [result.model.sigma - 0.2, result.model.intensity - 3, result.model.spread - 0.15]
    )
    assert errors @ np.linalg.solve(result.covariance, errors) < stats.chi2.ppf(0.999, 3)


@pytest.mark.slow
def test_the_grid_with_jumps_at_unequal_steps():
    model, dt = Merton(0.2, 3, 0.15), MONTH * np.tile([1, 1, 2, 3], 10)
    path = jd.simulate(model, jax.random.key(0), n=40, dt=dt, x0=0.0, scheme="exact")
    data = jd.Observations(np.asarray(path), dt)
    totals = (jd.log_likelihood(model, data, density=each) for each in (jd.FokkerPlanck(), None))
    np.testing.assert_allclose(*totals, atol=0.01)
