import json

import jax
import numpy as np
import optax
import pytest
from scipy import stats

import jaxdiff as jd
from tests.reference import GMM_FITS, LEAST_SQUARES_FITS
from tests.support import MONTH, HandCIR, cir_path, data_file, run, series, slow, vector


@pytest.mark.slow
@pytest.mark.parametrize("row", GMM_FITS, ids=lambda row: row[0])
def test_zhous_table_3_in_any_units(row):
    name, estimates, errors, j = row
    method = None if name == "JumpCIR" else jd.GMM()
    fit = jd.fit(getattr(jd, name), series("tbill3m_weekly"), method, dt=1)
    assert np.abs((fit.params.to_numpy() - estimates) / errors).max() < 0.02
    np.testing.assert_allclose(fit.bse, errors, rtol=0.01)
    assert fit.j_test.statistic == pytest.approx(j, abs=0.05)
    assert fit.j_test.pvalue == pytest.approx(stats.chi2.sf(j, 14 - len(errors)), rel=0.01)
    assert np.isnan(fit.llf)
    rescaled = jd.fit(getattr(jd, name), 100 * series("tbill3m_weekly"), method)
    assert rescaled.j_test.statistic == pytest.approx(fit.j_test.statistic, abs=1e-5)


@pytest.mark.slow
def test_zhous_cev_column_settles_when_the_weights_follow_the_map():
    fit = jd.fit(jd.ReducibleCEV, series("tbill3m_weekly"), jd.GMM(), dt=1)
    assert fit.method.weighting == "continuous"
    assert fit.j_test.statistic <= 48.5714  # a minimum cannot be above the paper's value
    assert abs(fit.params["gamma"] - 0.4825) < fit.bse["gamma"]


def test_the_conditions_are_zhous():
    model, path = jd.CIR(0.5, 0.06, 0.15), cir_path()
    moments = jd.conditional_moments(model, path[:-1], MONTH)
    want = [
        (moments[:, j - 1] - path[1:] ** j) * path[:-1] ** i
        for j in range(1, 5)
        for i in range(j + 1)
    ]
    got = jd.moment_conditions(model, jd.Observations(path, MONTH))
    np.testing.assert_allclose(got, np.transpose(want), rtol=3e-10)
    mapped = jd.moment_conditions(jd.InverseCIR(0.5, 0.06, 0.15), jd.Observations(1 / path, MONTH))
    np.testing.assert_allclose(mapped, got, rtol=5e-10)


@pytest.mark.slow
def test_condition_statistics_by_the_textbook_formula():
    fit = jd.fit(jd.CIR, cir_path(), jd.GMM(2), dt=MONTH)
    data = jd.Observations(cir_path(), MONTH)
    rows = np.asarray(jd.moment_conditions(fit.model, data, moments=2))
    slopes = vector(
        jax.jacfwd(lambda m: jd.moment_conditions(m, data, moments=2).sum(0))(fit.model)
    ).T
    covariance = rows.T @ rows - slopes @ fit.cov_params().to_numpy() @ slopes.T
    np.testing.assert_allclose(fit.condition_t, rows.sum(0) / np.diag(covariance) ** 0.5, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        jd.GMM(2, "two-step"),
        jd.GMM(2, "continuous"),
        jd.GMM(2, optimizer=optax.lbfgs()),
        jd.LeastSquares("quasi"),
    ],
    ids=["two-step", "continuous", "lbfgs", "quasi"],
)
def test_a_users_model_at_irregular_steps(method):
    times = np.sort(np.random.default_rng(0).choice(3000, 1500, replace=False))
    data = jd.Observations(cir_path(n=3000)[times], times=times * MONTH)
    result = jd.estimate(HandCIR, data, method)
    errors = vector(result.model) - [0.5, 0.06, 0.15]
    assert errors @ np.linalg.solve(result.covariance, errors) < stats.chi2.ppf(0.999, 3)


@pytest.mark.parametrize(
    "row",
    [LEAST_SQUARES_FITS[0], *map(slow, LEAST_SQUARES_FITS[1:])],
    ids=lambda row: "-".join(row[0]),
)
def test_least_squares(row):
    fit = jd.fit(jd.CIR, series("fedfunds_monthly"), jd.LeastSquares(*row[0]))
    np.testing.assert_allclose(fit.params, row[1], rtol=2e-7)


def test_continuous_least_squares_and_its_sandwich_are_ols_with_whites_errors():
    path = cir_path()
    fit = jd.fit(jd.CIR, path, jd.ContinuousLeastSquares(), dt=MONTH)
    design, rate = np.column_stack([np.ones(500), path[:-1]]), np.diff(path) / MONTH
    solver = np.linalg.pinv(design)
    a, b = solver @ rate
    sigma = np.sqrt(np.sum(np.diff(path) ** 2) / (path[:-1].sum() * MONTH))
    np.testing.assert_allclose(fit.params, [-b, -a / b, sigma], rtol=1e-11)
    assert fit.bse["kappa"] == pytest.approx(np.linalg.norm(solver[1] * (rate - design @ [a, b])))


@pytest.mark.slow
def test_one_step_is_a_newton_step_in_the_papers_coordinates():
    path = cir_path()
    kappa, theta, sigma = jd.fit(jd.CIR, path, jd.LeastSquares(), dt=MONTH).params

    def likelihood(v):
        return jd.log_likelihood(
            jd.CIR(-v[1], -v[0] / v[1], v[2] ** 0.5), jd.Observations(path, MONTH)
        )

    start = np.array([kappa * theta, -kappa, sigma**2])
    a, b, variance = start - np.linalg.solve(
        jax.hessian(likelihood)(start), jax.grad(likelihood)(start)
    )
    fit = jd.fit(jd.CIR, path, jd.OneStep(), dt=MONTH)
    np.testing.assert_allclose(fit.params, [-b, -a / b, variance**0.5], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jd.LeastSquares(), jd.OneStep()], ids=repr)
def test_a_slope_outside_the_unit_interval_is_a_status(method):
    noise, i = np.random.default_rng(0).normal(size=100), np.arange(100)
    with pytest.warns(jd.FitWarning, match="no mean reversion"):
        jd.fit(jd.CIR, 0.01 * 1.02**i * (1 + 0.01 * noise), method, dt=MONTH)
    with pytest.warns(jd.FitWarning, match="slope"):
        jd.fit(jd.CIR, 0.05 + 0.01 * (-1.0) ** i + 0.001 * noise, method, dt=MONTH)


def test_bibby_and_sorensen_warn_where_their_theory_fails():
    with pytest.warns(jd.FitWarning, match="above 2"):
        jd.fit(jd.CIR, cir_path(0.5, 0.06, 0.2), jd.LeastSquares("diffusion"), dt=MONTH)


@pytest.mark.parametrize(
    ("model", "method", "words"),
    [(jd.DoubleWell, jd.LeastSquares(), "linear"), (jd.CIR, jd.GMM(1), "2 conditions"),
     (jd.JumpCIR, jd.ContinuousLeastSquares(), "jumps")],
)  # fmt: skip
def test_a_method_that_cannot_serve_says_so(model, method, words):
    with pytest.raises(jd.ModelError, match=words):
        jd.fit(model, cir_path(), method, dt=MONTH)


def test_the_command_line_reaches_the_methods(capsys):
    file = data_file("series/fedfunds_monthly.csv")
    out = run(capsys, "fit", file, "--percent", "--json", "--method", "least-squares:quasi")[1]
    assert json.loads(out)["params"]["kappa"] == pytest.approx(0.146325111)
    status, _, err = run(capsys, "fit", file, "--method", "gmm:thrice")
    assert status == 2
    assert "two-step" in err
