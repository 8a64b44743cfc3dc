"""What a fit says when the model or the data is not what the user thinks."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from tests.support import MONTH, cir_path


class Networked(jd.Diffusion):
    net: eqx.nn.MLP
    sigma: float = jd.parameter(lower=0)

    def drift(self, x, t):
        return 0.01 * self.net(x)

    def diffusion(self, x, t):
        return self.sigma


@pytest.mark.slow
def test_a_fit_says_that_it_holds_a_network_fixed():
    net = eqx.nn.MLP("scalar", "scalar", 2, 1, jax.nn.tanh, key=jax.random.key(0))
    with pytest.warns(jd.FitWarning, match="holds net fixed"):
        fit = jd.fit(Networked(net, 0.02), cir_path(), jd.MLE(jd.Euler()), dt=MONTH)
    assert list(fit.params.index) == ["sigma"]


@pytest.mark.slow
def test_a_price_in_the_wrong_unit_is_named_by_its_date():
    prices = 50 * np.exp(np.random.default_rng(0).normal(0, 0.01, 400).cumsum())
    prices = pd.Series(prices, pd.bdate_range("2020-01-01", periods=400))
    prices["2020-10-07"] *= 100
    with pytest.warns(jd.FitWarning, match="on 2020-10-07"):
        assert not jd.fit(jd.Merton, prices).converged


def test_a_speed_that_is_held_is_not_blamed_on_the_series():
    values = 0.05 + 0.01 * (-1.0) ** np.arange(60) * np.linspace(0.5, 1.5, 60)
    fit = jd.fit(jd.Vasicek, values, dt=1.0, fixed={"kappa": 30.0})  # so the values are independent
    assert fit.params["sigma"] == pytest.approx(values[1:].std() * 60**0.5, rel=1e-6)
