"""Models as users write them, rightly and wrongly."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiff as jd
from tests.support import MONTH, HandCIR, cir_path


@pytest.mark.parametrize(
    "body",
    [lambda x: np.sqrt(x), lambda x: math.sqrt(x), lambda x: x if x > 0 else 0.0],
    ids=["numpy", "math", "if"],
)
def test_code_that_jax_cannot_trace_points_at_the_method(body):
    class Wrong(HandCIR):
        def drift(self, x, t):
            return self.kappa * (self.theta - body(x))

    with pytest.raises(jd.ModelError, match=r"Wrong\.drift.*jax\.numpy"):
        jd.fit(Wrong, cir_path(), dt=MONTH)


def test_a_subclass_with_another_coefficient_loses_the_closed_form():
    class Renamed(jd.InverseCIR):
        pass

    class Changed(jd.InverseCIR):
        def diffusion(self, x, t):
            return self.sigma * x

    assert np.isfinite(jd.log_density(Renamed(0.5, 15, 0.8), 0.05, 0.05, 1, density=jd.Exact()))
    with pytest.raises(jd.ModelError, match="no transition law"):
        jd.log_density(Changed(0.5, 15, 0.8), 0.05, 0.05, 1, density=jd.Exact())


def test_inner_parameters_keep_their_names_and_constants_are_not_estimated():
    class Shifted(jd.Diffusion):
        inner: jd.Vasicek
        shift: float = 0.01

        def drift(self, x, t):
            return self.inner.drift(x + self.shift, t)

        def diffusion(self, x, t):
            return self.inner.sigma

    fit = jd.fit(Shifted, cir_path(), jd.MLE(jd.Euler()), dt=MONTH)
    slope, intercept = np.polyfit(cir_path()[:-1], np.diff(cir_path()) / MONTH, 1)
    assert list(fit.params.index) == ["kappa", "theta", "sigma"]
    np.testing.assert_allclose(fit.params[:2], [-slope, 0.01 - intercept / slope], rtol=1e-10)


def test_a_field_without_a_value_is_named():
    class Undeclared(HandCIR):
        floor: float

    with pytest.raises(jd.ModelError, match=r"Undeclared\.floor"):
        jd.fit(Undeclared, cir_path(), dt=MONTH)


def test_the_gradient_of_a_model_is_a_model():
    gradient = jax.grad(lambda m: m.drift(0.02, 0.0))(jd.CIR(1, 0.05, 0.1))
    assert isinstance(gradient, jd.CIR)
    np.testing.assert_allclose(
        [gradient.kappa, gradient.theta, gradient.sigma], [0.03, 1, 0], rtol=1e-13
    )


def test_single_precision_is_refused():
    model = jd.CIR(1, 0.05, 0.1)
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="64-bit"):
        jd.log_density(model, jnp.ones(()), 1.0, 1.0)
