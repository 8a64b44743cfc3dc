"""Affine, linear and free of time are taken only where a model's program shows them."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import Normal
from scipy import integrate, stats

import jaxdiff as jd
from jaxdiff._model.structure.facts import is_gaussian_in_time, is_smooth_in_time
from jaxdiff._model.structure.traits import traits
from jaxdiff._transitions.affine.coefficients import affine_form

LINE, KEY = (-math.inf, math.inf), jax.random.key(0)


def pair(pull=lambda x, t: -x[0], spread=lambda x, t: 1.0, first=LINE):
    """Two states, of which the second is always linear."""

    class Pair(jd.VectorDiffusion):
        sigma: float = jd.parameter(lower=0)
        states: ClassVar = {"u": first, "w": LINE}

        def drift(self, x, t):
            return jnp.array([pull(x, t), -x[1]])

        def diffusion(self, x, t):
            return self.sigma * jnp.diag(jnp.array([spread(x, t), 1.0]))

    return Pair(0.1)


SWITCHES = {
    "maximum": lambda v: jnp.maximum(v - 2000, 0),
    "where": lambda v: jnp.where((v > 4) & (v < 8), 1.0, 0.0),
    "clip": lambda v: jnp.clip(v, 4000, 5000),
    "abs": lambda v: jnp.abs(v - 2000) + v,
    "sign": lambda v: jnp.sign(v - 2000),
    "floor": lambda v: jnp.floor(v / 1e4 + 0.5),
    "interp": lambda v: jnp.interp(v, jnp.array([2e3, 3e3]), jnp.array([0.0, 1.0])),
    "cond": lambda v: jax.lax.cond(v > 2000, lambda: 1.0, lambda: 0.0),
    "lookup": lambda v: jnp.array([0.0, 1.0])[(v / 2000).astype(int)],
    "relu": lambda v: jax.nn.relu(v - 2000),
}


@pytest.mark.parametrize("switch", SWITCHES.values(), ids=SWITCHES)
def test_a_switch_that_no_probe_meets(switch):
    for model in pair(pull=lambda x, t: switch(x[0])), pair(spread=lambda x, t: 1 + switch(x[0])):
        assert affine_form(model) is None
        assert not is_gaussian_in_time(model)
    timed = pair(pull=lambda x, t: switch(t) - x[0])
    assert is_gaussian_in_time(timed)
    assert not is_smooth_in_time(timed)


def test_what_is_smooth_may_still_hide_from_probes():
    assert affine_form(pair(pull=lambda x, t: jnp.tanh(x[0] - 2000))) is None
    assert is_smooth_in_time(pair(pull=lambda x, t: jnp.sin(t) - jnp.abs(x[0])))

    class Clipped(jd.CKLS):
        def diffusion(self, x, t):
            return self.sigma * x ** jnp.maximum(self.gamma - 1, 0.5)

    class Wider(jd.Vasicek, jd.JumpDiffusion):
        def jump_intensity(self, x, t):
            return 1.0

        def jump_size(self, x, t):
            return Normal(0.0, jnp.where(x > 2000, 3.0, 1.0))

    assert affine_form(Clipped(0.5, 0.05, 0.1, 2.0)) is None
    assert affine_form(Wider(0.5, 0.05, 0.1)) is None


@pytest.mark.parametrize(
    "guard", [lambda v: jnp.clip(v, 1e-12), lambda v: jnp.where(v > 0, jnp.abs(v), 0.0)]
)
def test_a_guard_that_never_acts_keeps_a_model_affine(guard):
    assert affine_form(pair(spread=lambda x, t: jnp.sqrt(guard(x[0])), first=(0, math.inf)))


def test_entries_keep_apart_through_indexing_and_products():
    class Indexed(jd.cir_factors(2)):
        def diffusion(self, x, t):
            guarded = jnp.maximum(x[jnp.array([0, 1])], 0)
            return jnp.zeros((2, 2)).at[jnp.arange(2), jnp.arange(2)].set(jnp.sqrt(guarded))

    class Mixed(jd.Heston):
        def diffusion(self, x, t):
            scales = jnp.array([x[0] * jnp.minimum(x[1], 9.0), self.sigma])
            return jnp.diag(scales) @ jnp.array([[1.0, 0.0], [0.6, 0.8]])

    assert affine_form(Indexed([1, 1], [1, 1], [1, 1]))
    assert traits(Mixed(0.05, 3.0, 0.04, 0.4, 0.0)).variance_sparsity == (
        (False, True),
        (False, False),
    )


def test_a_state_that_acts_only_beyond_a_switch():
    found = traits(pair(lambda x, t: (t > 5) * x[1] - x[0], lambda x, t: 1 + (x[1] > 50)))
    assert found.drift_sparsity == ((True, True), (False, True))
    assert found.variance_sparsity == ((False, True), (False, False))


@pytest.mark.slow
def test_paths_follow_a_kinked_drift_and_diffusion():
    def ends(model, start, dt):
        return jd.simulate(model, KEY, n=1, dt=dt, x0=[start, 0.0], paths=2000)[:, 1, 0]

    pulled = ends(pair(pull=lambda x, t: -2 * jnp.maximum(x[0] - 2000, 0)), 3000.0, 1.0)
    assert pulled.mean() == pytest.approx(2000 + 1000 * math.exp(-2), abs=1)
    tripled = pair(lambda x, t: 0.0, lambda x, t: jnp.where((x[0] > 4) & (x[0] < 8), 3.0, 1.0))
    assert ends(tripled, 6.0, 1.0).std() == pytest.approx(0.3, rel=4 / math.sqrt(4000))


@pytest.mark.slow
def test_a_discount_rate_that_reads_the_time():
    t0 = np.array([0.0, 5.0])
    want = np.exp(-0.6 - 0.001 * (450 + 30 * t0))
    Two = jd.from_formulas(
        {"u": "-u", "w": "-w"}, {"u": "s", "w": "s"}, discount_rate="u + w + 0.02 + 0.001*t"
    )
    np.testing.assert_allclose(jd.bond_price(Two(1e-8), [0.0, 0.0], 30.0, t0=t0), want, rtol=1e-6)


class Stepped(jd.ExtendedVasicek):
    def intercept(self, t):
        return jnp.where(t < 3.3, 0.01, 0.04)

    def speed(self, t):
        return 0.5

    def volatility(self, t):
        return 0.02


class Surcharged(jd.Vasicek):
    def discount_rate(self, x, t):
        return x + jnp.where(t < 3.3, 0.0, 0.03)


@pytest.mark.slow
def test_prices_across_a_switch_in_time():
    plain = jd.Vasicek(0.5, 0.02, 0.02)
    bond, forward = (float(f(plain, 0.03, 9.0)) for f in (jd.bond_price, jd.forward_rate))
    extra = 0.03 * integrate.quad(lambda u: -math.expm1(-0.5 * u) / 0.5, 0, 10 - 3.3)[0]
    got = jd.bond_price(Stepped(), 0.03, 9.0, t0=1.0)
    assert got == pytest.approx(bond * math.exp(-extra), rel=1e-5)
    got = jd.forward_rate(Surcharged(0.5, 0.02, 0.02), 0.03, 9.0, t0=1.0)
    assert got == pytest.approx(forward + 0.03, abs=1e-6)


class Ordered(jd.VectorDiffusion):
    """The first state is Brownian, and the gap between the two is CIR(1, 0.1, sigma)."""

    sigma: float = jd.parameter(lower=0)
    states: ClassVar = {"high": LINE, "low": LINE}

    def drift(self, x, t):
        return jnp.array([0.0, x[0] - x[1] - 0.1])

    def diffusion(self, x, t):
        return jnp.array([[0.1, 0.0], [0.1, self.sigma * jnp.sqrt(x[0] - x[1])]])


@pytest.mark.slow
def test_a_domain_that_is_no_box():
    paths = jd.simulate(Ordered(1.0), KEY, n=2, dt=0.5, x0=[0.1, 0.0], paths=4000)
    gaps = paths[..., 0] - paths[..., 1]
    assert np.all(gaps >= 0)
    assert abs(gaps[:, -1].mean() - 0.1) < 4 * stats.sem(gaps[:, -1])

    want = stats.norm.logpdf(0.01, scale=0.1 * 0.02**0.5)
    want += jd.log_density(jd.CIR(1.0, 0.1, 0.4), 0.06, 0.05, 0.02)
    got = jd.log_density(Ordered(0.4), [0.06, 0.0], [0.05, 0.0], 0.02)
    assert got == pytest.approx(float(want), abs=1e-2)
