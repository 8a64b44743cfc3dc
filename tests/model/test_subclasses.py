"""A subclass keeps its parent's closed forms only if it is the same process."""

import math
import runpy
import textwrap

import jax
import numpy as np
import pytest
from numpyro.distributions import Normal
from scipy import stats

import jaxdiff as jd
from tests.support import MONTH, cir_path

CURVE = [1, 5, 10], [0.033, 0.042, 0.047]


class Jumpy(jd.Vasicek, jd.JumpDiffusion):
    def jump_intensity(self, x, t):
        return 2.0

    def jump_size(self, x, t):
        return Normal(0.02, 0.005)


def test_added_jumps_count():
    model = Jumpy(0.5, 0.05, 0.01)
    mean = 0.05 + 2 * 0.02 / 0.5 * -np.expm1(-0.5)
    assert jd.conditional_moments(model, 0.05, 1.0)[0] == pytest.approx(mean, rel=1e-10)
    ends = jd.simulate(model, jax.random.key(0), n=1, dt=1.0, x0=0.05, paths=4000)[:, 1]
    assert abs(ends.mean() - mean) < 4 * stats.sem(ends)

    u = np.linspace(0, 5, 5001)
    duration = -np.expm1(-0.5 * u) / 0.5
    jumps = 2 * np.trapezoid(np.expm1(-0.02 * duration + (0.005 * duration) ** 2 / 2), u)
    want = jd.bond_price(jd.Vasicek(0.5, 0.05, 0.01), 0.05, 5.0) * np.exp(jumps)
    assert jd.bond_price(model, 0.05, 5.0) == pytest.approx(float(want), abs=1e-5)


def test_changing_what_a_coefficient_calls_changes_the_law():
    class Tripled(jd.HullWhite):
        def volatility(self, t):
            return 3 * self.sigma

    # The drift is the parent's, so the mean is too.
    parent = jd.conditional_statistics(jd.HullWhite(0.1, 0.01, *CURVE), 0.03, 2.0)
    law = stats.norm(parent.mean, 0.03 * np.sqrt(-np.expm1(-0.4) / 0.2))
    got = jd.log_density(Tripled(0.1, 0.01, *CURVE), 0.06, 0.03, 2.0)
    assert got == pytest.approx(law.logpdf(0.06), abs=1e-5)


def test_another_domain_is_another_process():
    class Positive(jd.Vasicek):
        domain = (0, math.inf)

    model = Positive(0.5, 0.0, 0.02)
    with pytest.raises(jd.ModelError, match="no transition law"):
        jd.log_density(model, 0.01, 0.01, 1.0, density=jd.Exact())
    got = jd.stationary_log_density(model, 0.01)
    assert got == pytest.approx(stats.halfnorm.logpdf(0.01, scale=0.02), abs=1e-8)


def test_moments_of_jumps_are_lost_with_what_they_were_written_for():
    class Small(Jumpy):
        size = 0.02

        def jump_size(self, x, t):
            return Normal(self.size, 0.005)

        def jump_moments(self, x, t, order):
            return [stats.norm(0.02, 0.005).moment(k + 1) for k in range(order)]

    class Large(Small):
        size = 0.04

    mean = jd.conditional_moments(Large(0.5, 0.05, 0.01), 0.05, 1.0, order=1)[0]
    assert mean == pytest.approx(0.05 + 2 * 0.04 / 0.5 * -np.expm1(-0.5), rel=1e-10)


HELPERS = "base map law start is_valid log_bond coefficients moving_domain mean curve panel"


@pytest.mark.parametrize("parent", [jd.Vasicek, jd.HullWhite, jd.ExponentialVasicek])
def test_helpers_of_any_name_leave_the_closed_forms_alone(parent):
    helpers = {f"_{name}": lambda self, a, b, c, d, e: 1 / 0 for name in HELPERS.split()}
    values = (0.1, 0.01, *CURVE) if parent is jd.HullWhite else (0.5, 0.05, 0.1)
    models = type(parent)("Mine", (parent,), helpers)(*values), parent(*values)
    assert len({float(jd.log_density(m, 0.06, 0.05, 1.0, density=jd.Exact())) for m in models}) == 1


def euler_estimates(shift):
    slope, intercept = np.polyfit(cir_path()[:-1], np.diff(cir_path()) / MONTH, 1)
    return [-slope, shift - intercept / slope]


def test_a_model_with_helpers_named_like_a_map():
    class Mine(jd.Diffusion):
        kappa: float = jd.parameter(lower=0)
        theta: float = jd.parameter()
        sigma: float = jd.parameter(lower=0)

        def _base(self, x):
            return self.theta - x

        def _map(self, gap):
            return self.kappa * gap

        def drift(self, x, t):
            return self._map(self._base(x))

        def diffusion(self, x, t):
            return self.sigma

    fit = jd.fit(Mine, cir_path(), jd.MLE(jd.Euler()), dt=MONTH)
    np.testing.assert_allclose(fit.params[:2], euler_estimates(0), rtol=1e-10)


SHIFTED = """
class Shifted(jd.Diffusion):
    inner: {}
    shift: float = 0.01

    def drift(self, x, t):
        return self.inner.drift(x + self.shift, t)

    def diffusion(self, x, t):
        return self.inner.sigma
"""
FUTURE = "from __future__ import annotations\n"
OWN = "class Own(jd.Vasicek): pass\n"


def in_function(code):
    return f"def make():\n{textwrap.indent(code, '    ')}    return Shifted\nShifted = make()"


@pytest.mark.parametrize(
    "script",
    [
        "import jaxdiff as jd" + SHIFTED.format('"jd.Vasicek"'),
        FUTURE + "import jaxdiff as jd\n" + OWN + SHIFTED.format("Own"),
        FUTURE + in_function("import jaxdiff as jd" + SHIFTED.format("jd.Vasicek")),
        FUTURE + in_function("import jaxdiff as jd\n" + OWN + SHIFTED.format("Own")),
    ],
    ids=["quoted", "postponed", "local import", "local class"],
)
def test_a_held_model_whose_annotation_is_text(script, tmp_path):
    (tmp_path / "script.py").write_text(script)
    model = runpy.run_path(str(tmp_path / "script.py"), run_name="__main__")["Shifted"]
    result = jd.estimate(model, jd.Observations(cir_path(), MONTH), jd.MLE(jd.Euler())).model.inner
    np.testing.assert_allclose([result.kappa, result.theta], euler_estimates(0.01), rtol=1e-10)
