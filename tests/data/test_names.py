"""Columns go to states and maturities by name, wherever data meets a model."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from tests.support import MONTH, compilations

LINE = (-math.inf, math.inf)


class Two(jd.VectorDiffusion):
    kappa: jax.Array = jd.parameter(lower=0, shape=2)
    sigma: jax.Array = jd.parameter(lower=0, shape=2)
    theta: float = jd.parameter()
    states = dict.fromkeys(["rate", "target"], LINE)

    def drift(self, x, t):
        return self.kappa * jnp.array([x[1] - x[0], self.theta - x[1]])

    def diffusion(self, x, t):
        return jnp.diag(self.sigma)


TRUTH = Two([2.0, 0.5], [0.01, 0.02], 0.05)
SPEEDS = {"kappa": [2.0, 0.5], "theta": 0.05}
BACKWARDS = ["target", "rate"]


@functools.cache
def frame():
    values = jd.simulate(TRUTH, jax.random.key(0), n=119, dt=MONTH)
    dates = pd.date_range("2000-01-01", periods=120, freq="MS")
    return pd.DataFrame(np.asarray(values), dates, ["rate", "target"])


def llf(model, data):
    return float(jd.log_likelihood(model, jd.Observations(data, MONTH)))


def test_a_likelihood_takes_states_by_name():
    expected = llf(TRUTH, frame().to_numpy())
    assert llf(TRUTH, frame()[BACKWARDS]) == pytest.approx(expected)
    under_jit = jax.jit(lambda data: jd.log_likelihood(TRUTH, data))
    for table in frame(), frame()[BACKWARDS]:
        assert under_jit(jd.Observations(table)) == pytest.approx(expected)
    with pytest.raises(jd.DataError, match="only some are states"):
        llf(TRUTH, frame().rename(columns={"target": "other"}))


@pytest.mark.slow
def test_one_series_is_the_state_of_its_name():
    alone, target = jd.Vasicek(0.5, 0.05, 0.02), frame()["target"]  # it moves by itself
    for call in lambda: llf(TRUTH, target), lambda: jd.fit(Two, target):
        with pytest.raises(jd.ModelError, match="cannot find rate"):
            call()
    noisy = jd.StateSpace(TRUTH, jd.Noisy([0.001, 0.004]))
    assert llf(noisy, target) == pytest.approx(llf(jd.StateSpace(alone, jd.Noisy(0.004)), target))
    assert llf(noisy, frame()[BACKWARDS]) == pytest.approx(llf(noisy, frame().to_numpy()))


def test_names_that_mean_nothing_neither_recompile_nor_stop_a_batch():
    model, values = jd.Vasicek(0.5, 0.05, 0.02), frame()["rate"]
    llf(model, values.rename("one"))
    with compilations() as seen:
        llf(model, values.rename("other")), llf(model, values)
    assert not seen
    each = [jd.Observations(values.rename(name)) for name in ("AAPL", "DGS10", None)]
    assert jax.tree.map(lambda *leaves: np.stack(leaves), *each).values.shape == (3, 120)


@pytest.mark.slow
def test_estimates_take_states_by_name_and_batches_take_each_table_as_fit_does():
    fit = jd.fit(Two, frame(), fixed=SPEEDS)
    backwards = jd.Observations(frame()[BACKWARDS])
    assert jd.fit(Two, backwards, fixed=SPEEDS).llf == pytest.approx(fit.llf)
    found = jd.estimate(Two, backwards, fixed=SPEEDS).model.sigma
    np.testing.assert_allclose(found, fit.params, rtol=1e-4)

    ragged = frame().assign(target=frame()["target"][::3])
    fits = jd.fit_each(Two, [frame(), ragged, frame()[BACKWARDS]], fixed=SPEEDS)
    alone = jd.fit(Two, ragged, fixed=SPEEDS)
    assert alone.nobs == 119
    np.testing.assert_allclose(fits.llf, [fit.llf, alone.llf, fit.llf], atol=1e-4)
    np.testing.assert_allclose(fits.params.loc[1], alone.params, rtol=1e-3)


@pytest.mark.slow
def test_a_backtest_scores_the_series_that_are_seen():
    settings = {"start": 117, "refit": 9, "observed": jd.Only("rate")}
    both, one = (jd.backtest([TRUTH], v, **settings) for v in (frame()[BACKWARDS], frame()["rate"]))
    assert both.table()["forecasts"]["random walk"] == 3
    pd.testing.assert_frame_equal(both.table(), one.table())


@pytest.mark.slow
def test_a_fitted_curve_finds_its_maturities_by_name():
    seen = jd.StateSpace(jd.Vasicek(0.3, 0.05, 0.02), jd.Yields([1, 5, 10], noise=[0.001] * 3))
    values = np.asarray(jd.simulate(seen, jax.random.key(0), n=119, dt=MONTH))
    panel = pd.DataFrame(values, frame().index, ["1Y", "5Y", "10Y"])
    fit, shuffled = jd.fit(seen, panel), panel[["10Y", "1Y", "5Y"]]
    np.testing.assert_allclose(jd.fit(fit.model, shuffled).params, fit.params, rtol=1e-3)
    assert llf(seen, shuffled) == pytest.approx(llf(seen, values))
    assert llf(fit.model, shuffled.rename(columns={"1Y": "12M"})) == pytest.approx(fit.llf)
    gone = panel.assign(**{"5Y": np.nan})
    assert llf(fit.model, panel[["10Y", "1Y"]]) == pytest.approx(llf(fit.model, gone))
    with pytest.raises(jd.DataError, match="a noise for each of 1Y, 5Y, 10Y"):
        jd.fit(fit.model, panel.rename(columns={"10Y": "30Y"}))


@pytest.mark.parametrize("lengths", [(50, 50), (50, 40)])
@pytest.mark.parametrize("kind", [list, tuple])
def test_several_series_are_sent_to_fit_each(lengths, kind):
    each = [pd.Series(np.linspace(1, 2, n)) for n in lengths]
    with pytest.raises(jd.DataError, match=r"fit_each.*pandas\.concat"):
        jd.fit(jd.Vasicek, kind(each), dt=1)
