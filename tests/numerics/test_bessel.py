import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxdiff._numerics.bessel import SWITCH, log_ive
from jaxdiff._numerics.special import exprel


@jax.jit
def derivatives(point):
    def f(v):
        return log_ive(v[0], v[1])

    return jnp.concatenate([f(point)[None], jax.grad(f)(point), jax.hessian(f)(point).ravel()])


def check(order, log_z):
    def f(q, t):
        return mpmath.log(mpmath.besseli(q, mpmath.exp(t), maxterms=10**6)) - mpmath.exp(t)

    pairs = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (1, 1), (0, 2)]
    with mpmath.workdps(30):
        # The nudge keeps mpmath off the integer orders, where it is slow.
        want = [float(mpmath.diff(f, (mpmath.mpf(order) + 1e-25, log_z), n)) for n in pairs]
    got = derivatives(jnp.array([order, log_z]))
    np.testing.assert_allclose(got[0], want[0], rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(got[1:], want[1:], rtol=1e-9, atol=1e-10)


@given(st.floats(math.log(0.01), math.log(500)), st.floats(math.log(1e-8), math.log(1e3)))
def test_value_and_derivatives_match_mpmath(log_shape, log_z):
    check(math.exp(log_shape) - 1, log_z)


@given(st.floats(-0.04, 1.56), st.floats(-0.5, 0.5))
def test_across_the_switch_between_branches(angle, offset):
    radius = SWITCH + offset
    check(radius * math.sin(angle), math.log(radius * math.cos(angle)))


def test_third_derivatives_come_by_autodiff_of_the_rules():
    with mpmath.workdps(30):
        want = mpmath.diff(lambda q: mpmath.log(mpmath.besseli(q, mpmath.e)), 1.3, 3)
    third = jax.jit(jax.grad(jax.grad(jax.grad(log_ive))))(jnp.array(1.3), jnp.array(1.0))
    np.testing.assert_allclose(third, float(want), rtol=1e-13)


def test_exprel_keeps_its_derivative_near_zero():
    x = np.array([0.0, 1e-12, -0.099, 0.101, -30.0])
    with mpmath.workdps(40):
        want = [float(mpmath.hyp1f1(2, 3, v)) / 2 for v in x]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(exprel)))(x), want, rtol=1e-13)
