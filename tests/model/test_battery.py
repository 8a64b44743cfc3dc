"""One battery over every model, and over models that a user wrote."""

import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdiff as jd
from jaxdiff._model.closed_forms import closed_forms
from jaxdiff._model.diffusion import domain
from jaxdiff._model.structure.facts import uses_time
from tests.support import MONTH, Cubic, slow, vector

KEY = jax.random.key(1)
# Each model with a state that it visits.
CASES = [
    (jd.Vasicek(0.5, 0.06, 0.02), 0.05),
    (jd.CIR(0.5, 0.06, 0.1), 0.05),
    (jd.InverseCIR(0.5, 15.0, 0.8), 0.05),
    (jd.ThreeHalves(0.5, -7.0, 0.8), 0.05),
    (jd.ReducibleCEV(0.5, 0.25, 0.2, 0.75), 0.05),
    (jd.ReducibleCEV(-0.5, 9.0, 0.6, 1.4), 0.05),
    (jd.CKLS(0.5, 0.06, 0.5, 1.2), 0.05),
    (jd.BrennanSchwartz(0.5, 0.06, 0.3), 0.05),
    (jd.NonlinearDrift(0.001, -0.02, 0.6, -9.0, 0.8, 1.5), 0.05),
    (jd.DoubleWell(1.0, 1.0, 0.7), 0.5),
    (jd.GeometricBrownian(0.03, 0.1), 0.05),
    (jd.ExponentialVasicek(0.5, -3.0, 0.3), 0.05),
    (jd.Jacobi(0.5, 0.4, 0.25), 0.3),
    (jd.SeasonalVasicek(0.5, 0.06, 1e-4, 0.02, 0.01, 0.02), 0.05),
    (jd.QuadraticVariance(0.5, 0.06, 4e-4, -0.005, 0.05), 0.05),
    (jd.JumpCIR(0.5, 0.06, 0.08, 2.0, 0.4), 0.05),
    (jd.Merton(0.02, 0.1, 2.0, -0.01, 0.05), 0.05),
    (jd.Kou(0.02, 0.1, 3.0, 0.4, 0.03, 0.04), 0.05),
    (jd.JumpVasicek(0.5, 0.06, 0.01, 2.0, 0.001, 0.006), 0.05),
    (jd.ExponentialJumpCIR(0.8, 0.04, 0.08, 2.0, 0.01), 0.05),
    (Cubic(900.0, 0.06, 0.2), 0.05),
]


# One for each way to a likelihood and to a start. The others would repeat these.
RESCALED = {jd.Vasicek, jd.CIR, jd.ReducibleCEV, jd.CKLS, jd.Jacobi, jd.SeasonalVasicek}
RESCALED |= {jd.JumpCIR, jd.JumpVasicek, Cubic}


SLOW = jd.JumpCIR, jd.Kou, jd.JumpVasicek, jd.ExponentialJumpCIR, jd.NonlinearDrift


@pytest.fixture(
    params=[slow(i) if type(model) in SLOW else i for i, (model, _) in enumerate(CASES)],
    ids=[repr(model) for model, _ in CASES],
    scope="module",
)
def case(request):
    return request.param


@functools.cache
def law(case):
    """Quadrature points, their masses, and the score at each."""
    model, x0 = CASES[case]
    states = domain(model)
    centre = states.unconstrain(jnp.array(x0))
    spread = model.diffusion(x0, 0.0) * MONTH**0.5 / states.stretch(centre)
    line = centre + spread * jnp.linspace(-1, 1, 257) * (
        18 if isinstance(model, jd.JumpDiffusion) else 9
    )
    x = states.constrain(line)

    def both(model):
        return (jd.log_density(model, x, x0, MONTH),) * 2

    score, log_density = jax.jit(jax.jacfwd(both, has_aux=True))(model)
    mass = np.exp(log_density) * states.stretch(line) * (line[1] - line[0])
    return np.asarray(x), np.asarray(mass), vector(score)


def tolerance(case):
    """An expansion of order 2 is off by a term in dt³, which is 6e-4."""
    return 1e-8 if closed_forms(CASES[case][0]).law else MONTH**3


def test_density_integrates_to_one(case):
    assert law(case)[1].sum() == pytest.approx(1, abs=tolerance(case))


def test_score_has_mean_zero(case):
    _, mass, score = law(case)
    assert np.all(np.abs(score @ mass) < 100 * tolerance(case) * np.sqrt(score**2 @ mass))


def test_density_agrees_with_draws_from_the_coefficients_alone(case):
    (model, x0), (x, mass, _) = CASES[case], law(case)
    draws = jd.simulate(model, KEY, n=1, dt=MONTH, x0=x0, paths=20_000, scheme="milstein")[:, 1]
    assert stats.kstest(draws, lambda v: np.interp(v, x, np.cumsum(mass) - mass / 2)).pvalue > 1e-3


def test_density_agrees_with_the_moments(case):
    (model, x0), (x, mass, _) = CASES[case], law(case)
    moments = mass @ x[:, None] ** np.array([1, 2])
    np.testing.assert_allclose(
        jd.conditional_moments(model, x0, MONTH, order=2), moments, rtol=MONTH**3
    )


@pytest.mark.slow
def test_fit_recovers_the_truth_in_any_units(case):
    model, x0 = CASES[case]
    path = np.asarray(jd.simulate(model, KEY, n=2000, dt=MONTH, x0=x0))
    method = jd.MLE(jd.FokkerPlanck(nodes=96)) if isinstance(model, jd.JumpCIR) else None
    fit = jd.fit(type(model), path, method, dt=MONTH)
    ratio = 2 * (fit.llf - jd.log_likelihood(model, jd.Observations(path, MONTH)))
    assert 0 < ratio < stats.chi2.ppf(0.999, len(fit.params))

    if type(model) not in RESCALED:
        return
    # Every family but Jacobi's is closed under a change of scale, and the Jacobian is known.
    scale = 1 if isinstance(model, jd.Jacobi) else 1e4
    rescaled = jd.fit(
        type(model), path * scale, method, dt=MONTH * (1 if uses_time(model) else 365)
    )
    assert rescaled.llf + fit.nobs * np.log(scale) == pytest.approx(
        fit.llf, abs=1e-3 if isinstance(model, jd.JumpDiffusion) else 1e-6
    )


AFNS = [0.1, 0.3, 1.0], [0.06, -0.02, 0.0], [0.005, 0.01, 0.02], 0.6
LINEAR = [[0.9, -0.3], [0.5, 0.2]], [0.05, 0.04], [[0.02, 0.0], [-0.012, 0.009]]
SEVERAL = {
    "Heston": (jd.Heston(0.05, 3.0, 0.04, 0.4, -0.6), [100, 0.04]),
    "CEVVolatility": (jd.CEVVolatility(0.05, 3.0, 0.04, 1.0, -0.6, 0.8), [100, 0.04]),
    "AndersenLund": (jd.AndersenLund(0.2, 0.05, 0.5, 1.0, -6.0, 1.2), [0.04, -6.5]),
    "AFNS": (jd.AFNS(*AFNS), [0.05, -0.01, 0.01]),
    "shadow_rate": (jd.shadow_rate(jd.AFNS)(*AFNS), [0.05, -0.06, 0.01]),
    "G2": (jd.G2(0.6, 0.012, 0.05, 0.009, -0.75), [0.01, -0.02]),
    "vector_ou": (jd.vector_ou(2)(*LINEAR), [0.03, 0.05]),
    "gaussian_factors": (jd.gaussian_factors(2)(*LINEAR, [0.05, 0.7], 0.002), [0.03, 0.05]),
    "cir_factors": (jd.cir_factors(2)([0.1, 0.8], [0.03, 0.02], [0.05, 0.1]), [0.03, 0.01]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SEVERAL)
def test_a_density_of_several_states_agrees_with_draws_from_the_coefficients_alone(name):
    """Over draws from p, any other density q has a mean q/p of 1."""
    (model, x0), dt, random = SEVERAL[name], 1 / 52, np.random.default_rng(0)
    coefficients = jax.jit(jax.vmap(lambda x: (model.drift(x, 0.0), model.diffusion(x, 0.0))))
    x = np.tile(x0, (8000, 1))
    for _ in range(50):
        drift, root = map(np.asarray, coefficients(x))
        shocks = random.normal(size=x.shape) * (dt / 50) ** 0.5
        x = x + drift * dt / 50 + np.einsum("nij,nj->ni", root, shocks)
    narrower = stats.multivariate_normal(x.mean(axis=0), 0.6 * np.cov(x.T))
    ratios = np.exp(narrower.logpdf(x) - jd.log_density(model, x, np.array(x0), dt))
    assert ratios.mean() == pytest.approx(1, abs=4 * stats.sem(ratios))
    assert stats.sem(ratios) < 0.01


def test_every_built_in_model_is_covered():
    def is_model(member):
        if inspect.isclass(member):
            return issubclass(member, jd.Diffusion) and not inspect.isabstract(member)
        return inspect.isfunction(member) and "type[" in str(member.__annotations__.get("return"))

    public = {name for name in jd.__all__ if is_model(getattr(jd, name))}
    covered = {type(model).__name__ for model, _ in CASES} | set(SEVERAL)
    # These make a model of the user's parts, and `HullWhite` one of a curve. The draws above have
    # no jumps, and the scores no arrays, so `Bates` and `splines` are left to the cross-checks.
    elsewhere = {"Bates", "HullWhite", "StateSpace", "from_formulas", "splines", "switching"}
    assert public - covered == elsewhere
