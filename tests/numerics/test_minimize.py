import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff._optimize.minimize import Objective, minimize


class Rosenbrock(Objective):
    a: jax.Array

    def __call__(self, u):
        return (self.a - u[0]) ** 2 + 100 * (u[1] - u[0] ** 2) ** 2


class Walled(Objective):
    """u − log u, which is NaN where the first Newton step from u = 5 lands."""

    def __call__(self, u):
        return u[0] - jnp.log(u[0])


def solve(a):
    return minimize(Rosenbrock(a), jnp.array([-1.2, 1.0]), reach=(math.inf,) * 2)


def test_follows_a_curved_valley():
    found = jax.jit(solve)(1.5)
    assert found.arrived
    np.testing.assert_allclose(found.position, [1.5, 2.25], rtol=1e-9)


def test_steps_back_from_a_value_that_is_not_finite():
    found = minimize(Walled(), jnp.array([5.0]), reach=(math.inf,))
    np.testing.assert_allclose(found.position, [1.0], rtol=1e-9)


def test_the_minimum_is_differentiated_implicitly():
    def height(a):  # a²
        return solve(a).position[1]

    def variance(a):  # 2a² + 1/200
        return solve(a).inverse_hessian[1, 1]

    got = jax.jit(lambda a: (jax.grad(height)(a), jax.hessian(height)(a), jax.grad(variance)(a)))
    np.testing.assert_allclose(got(1.5), [3.0, 2.0, 6.0], rtol=1e-5)
