"""A loop that is compiled in one piece computes what it did, whatever XLA makes of its inputs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdiff._runtime.tracing.compiled import compiled, jitted

VALUES = np.random.default_rng(0).normal(size=40)


def smoothed(decay, values):
    def step(state, value):
        level, idle = state  # XLA drops what is idle, and moves constants inside
        return (decay * level + value * jnp.eye(2)[0], idle), level[0]

    return jax.lax.scan(step, (jnp.zeros(2), 3 * values), values)[0][0][0]


@pytest.mark.parametrize("compile_", [compiled, jitted])
def test_a_value_and_its_gradient(compile_):
    value, slope = compile_(jax.value_and_grad(smoothed))(np.array(0.9), VALUES)
    assert value == pytest.approx(np.polyval(VALUES, 0.9))
    assert slope == pytest.approx(np.polyval(np.polyder(VALUES), 0.9))


def test_a_loop_that_calls_lapack_or_sorts_is_left_as_it_is():
    def product(values):
        def step(matrix, value):
            return jnp.linalg.inv(matrix) * jnp.sort(jnp.array([value, 9.0]))[1], None

        return jax.lax.scan(step, 2 * jnp.eye(2), values)[0]

    np.testing.assert_allclose(compiled(product)(VALUES), 2 * np.eye(2))


def test_a_pure_function_sees_numbers_when_jit_is_disabled():
    with jax.disable_jit():
        assert jitted(lambda x: x * float(x))(np.array(3.0)) == 9
