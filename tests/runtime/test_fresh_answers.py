"""Users of the labelled layer do not know of `jit`: when their code changes, so does the answer."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiff as jd
from tests.support import MONTH, cir_path, compilations

SETTINGS = {}


class Scaled(jd.Diffusion):
    mu: float = jd.parameter()
    sigma: float = jd.parameter(lower=0)

    def drift(self, x, t):
        return self.mu + (0.3 * t if SETTINGS["trend"] else 0.0)

    def diffusion(self, x, t):
        return SETTINGS["scales"].sum() * self.sigma


class Widened(jd.Density):
    def log_density(self, model, x, x0, dt, t0):
        variance = SETTINGS["factor"] * model.sigma**2 * dt
        mean = x0 + model.kappa * (model.theta - x0) * dt
        return -((x - mean) ** 2 / variance + jnp.log(2 * jnp.pi * variance)) / 2


@pytest.fixture(autouse=True)
def _settings():
    SETTINGS.update(trend=False, scales=np.ones(1), factor=1.0)


def test_the_delta_method_follows_a_variable_that_its_function_reads():
    fit, horizon = jd.fit(jd.CIR, cir_path(), dt=MONTH), 1

    def price(model):
        return jd.bond_price(model, 0.03, horizon)

    for years in 1, 10, 1:
        horizon = years
        np.testing.assert_allclose(fit.delta(price)["estimate"], price(fit.model), rtol=1e-12)
    with compilations() as seen:
        fit.delta(lambda model: jd.bond_price(model, 0.03, 10))
    assert not seen  # another function, but the same program


def test_a_fit_follows_an_array_that_a_coefficient_reads_and_compiles_only_then():
    def sigma():
        return jd.fit(Scaled, cir_path(), jd.MLE(jd.Euler()), dt=MONTH).params["sigma"]

    want = np.diff(cir_path()).std() / MONTH**0.5
    assert sigma() == pytest.approx(want)
    with compilations() as seen:
        sigma()
    assert not seen
    SETTINGS["scales"][0] = 4
    assert sigma() == pytest.approx(want / 4)


def test_what_is_known_of_a_models_structure_follows_too():
    def mean():
        return jd.conditional_moments(Scaled(0.1, 0.2), 0.0, 1.0, order=1)[0]

    assert mean() == pytest.approx(0.1)
    SETTINGS["trend"] = True
    assert mean() == pytest.approx(0.25, rel=1e-4)


def test_a_users_density_follows():
    def sigma():
        return jd.fit(jd.Vasicek, cir_path(), jd.MLE(Widened()), dt=MONTH).params["sigma"]

    before = sigma()
    SETTINGS["factor"] = 4.0
    assert sigma() == pytest.approx(before / 2)


def test_a_study_and_its_derived_values_follow():
    derived = {"scaled": lambda model: SETTINGS["factor"] * model.sigma}

    def means():
        settings = {"n": 50, "dt": MONTH, "replications": 2, "derived": derived}
        return jd.study(jd.Vasicek(2, 0.05, 0.01), jd.MLE(), **settings).table()["mean"]["MLE()"]

    for factor in 1.0, 3.0:
        SETTINGS["factor"] = factor
        found = means()
        assert found["scaled"] == pytest.approx(factor * found["sigma"])
