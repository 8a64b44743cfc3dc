"""Results show only what can be, and claim only what was tested."""

import numpy as np
import optax
import pytest
from scipy import stats

import jaxdiff as jd
from tests.support import MONTH, cir_path, slow

SHORT = [4.07, 3.86, 3.88, 3.74, 3.63, 3.59, 3.75, 3.89, 3.75, 3.78, 4.05, 4.23, 4.25, 4.39, 4.46]


@pytest.fixture(scope="module")
def slow_cir():
    with pytest.warns(jd.FitWarning, match="Feller"):
        return jd.fit(jd.CIR, jd.example())


def test_a_summarys_intervals_stop_at_the_bounds(slow_cir):
    table, wald = slow_cir.summary().tables[0], slow_cir.conf_int()
    assert wald.loc["theta", "lower"] < 0
    assert table.loc[["kappa", "theta", "long-run mean"], "95% lower"].tolist() == [0, 0, 0]
    ends = table.loc["half-life", ["95% lower", "95% upper"]].tolist()
    assert ends == pytest.approx([np.log(2) / wald.loc["kappa", "upper"], np.inf])


@pytest.mark.slow
def test_a_bias_correction_stays_inside_the_model_and_says_how(slow_cir):
    bootstrap = slow_cir.bootstrap(64)
    assert (bootstrap.params - bootstrap.bias)["kappa"] < 0
    assert 0 < bootstrap.corrected["kappa"] < slow_cir.params["kappa"]
    assert "logarithm" in " ".join(bootstrap.summary().notes)


def test_a_failed_fit_shows_no_likelihood():
    alternating = 0.01 * (-1.0) ** np.arange(100) + np.random.default_rng(0).normal(0, 0.001, 100)
    with pytest.warns(jd.FitWarning, match="negative"):
        fit = jd.fit(jd.Vasicek, alternating, dt=MONTH)
    assert np.isnan([fit.llf, fit.aic, fit.bic]).all()
    assert "Log-likelihood" not in str(fit.summary())


@pytest.mark.slow
def test_a_likelihood_ratio_compares_one_density_with_itself():
    rates = jd.example()[:"2007"]
    euler, exact = (
        jd.fit(jd.CIR, rates, jd.MLE(jd.Euler())),
        jd.fit(jd.CIR, rates, fixed={"theta": 0.055}),
    )
    assert euler.lr_test(exact).pvalue == pytest.approx(0.99, abs=0.01)


def test_a_report_gives_no_verdict_of_a_test_without_degrees_of_freedom(tmp_path):
    fit = jd.fit(jd.Vasicek, jd.example()[:"2007"], jd.GMM(1), fixed={"sigma": 0.02})
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "there is no J test" in page
    assert "does not reject" not in page


@pytest.mark.parametrize("written", [False, slow(True)])
@pytest.mark.parametrize("last", [4.46, 4.45, 4.462])
def test_a_maximum_next_to_no_mean_reversion_is_found(written, last):
    values = np.append(SHORT[:-1], last)
    formulas = jd.from_formulas("kappa*(theta - x)", "sigma", positive=["kappa", "sigma"])
    fit = jd.fit(formulas if written else jd.Vasicek, values, dt=1 / 252)
    want = -252 * np.log(stats.linregress(values[:-1], values[1:]).slope)
    assert fit.params["kappa"] == pytest.approx(want, abs=0.01 if written else 1e-8)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adam(optax.linear_schedule(0.0, 0.1, 50)),
        optax.rprop(0.1),
        slow(optax.lion(0.1)),
        slow(optax.sgd(5.0)),
        slow(optax.MultiSteps(optax.adam(0.1), 3).gradient_transformation()),
        slow(optax.polyak_sgd()),
    ],
    ids=["warm-up", "rprop", "lion", "too long steps", "every third step", "polyak"],
)
def test_any_optimiser_converges(optimizer):
    start = jd.Vasicek(1.0, 0.05, 0.05)
    fit, want = (
        jd.fit(start, cir_path(), jd.MLE(optimizer=each), dt=MONTH) for each in (optimizer, None)
    )
    assert ((fit.params - want.params) / want.bse).abs().max() < 2e-3
