import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdiff._numerics.optimize.minimize import Objective, minimize


class Rosenbrock(Objective):
    a: jax.Array

    def __call__(self, u):
        return (self.a - u[0]) ** 2 + 100 * (u[1] - u[0] ** 2) ** 2


class Walled(Objective):
    """u − log u, which is NaN where the first Newton step from u = 5 lands."""

    def __call__(self, u):
        return u[0] - jnp.log(u[0])


def solve(a):
    return minimize(Rosenbrock(a), jnp.array([-1.2, 1.0]), max_step=(math.inf,) * 2)


def test_follows_a_curved_valley():
    found = jax.jit(solve)(1.5)
    assert found.arrived
    np.testing.assert_allclose(found.position, [1.5, 2.25], rtol=1e-9)


def test_steps_back_from_a_value_that_is_not_finite():
    found = minimize(Walled(), jnp.array([5.0]), max_step=(math.inf,))
    np.testing.assert_allclose(found.position, [1.0], rtol=1e-9)


def test_the_minimum_is_differentiated_implicitly():
    def height(a):  # a²
        return solve(a).position[1]

    def variance(a):  # 2a² + 1/200
        return solve(a).inverse_hessian[1, 1]

    got = jax.jit(lambda a: (jax.grad(height)(a), jax.hessian(height)(a), jax.grad(variance)(a)))
    np.testing.assert_allclose(got(1.5), [3.0, 2.0, 6.0], rtol=1e-5)


def test_gradients_alone_give_the_minimum_its_curvature_and_its_derivative():
    def found(a):
        end = minimize(
            Rosenbrock(a), jnp.array([-1.2, 1.0]), max_step=(math.inf,) * 2, is_costly=True
        )
        return end.position[1], end.inverse_hessian[1, 1]

    a = np.array([0.5, 1.5])
    (height, variance), slope = jax.jit(jax.vmap(jax.value_and_grad(found, has_aux=True)))(a)
    assert height == pytest.approx(a**2, abs=1e-5)
    assert variance == pytest.approx(2 * a**2 + 1 / 200, rel=0.01)
    assert slope == pytest.approx(2 * a, rel=0.01)
